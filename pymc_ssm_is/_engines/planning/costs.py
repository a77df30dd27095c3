"""The work of each engine, in multiplications and to within a factor of a few.

No clock is read, so a seed gives one result.
"""

from ..._kernels.numerics.lanes import WIDTH
from ..._methods import is_auto
from ..._recognition.partition import Partition
from ..._recognition.sparse_space import INDEXED, SparseSpace
from ..._recognition.state_space import (
    JOINT_GRADIENTS,
    PASSES_PER_EIS,
    PASSES_PER_GRADIENT,
    PASSES_PER_SEARCH,
    PER_SITE,
    StateSpace,
)
from ..interface.plan import Purpose, Task
from ..interface.protocol import MOST_FOR_POLYNOMIAL

#: NUTS over more hyperparameters than a polynomial can take needs this many gradients for a draw,
#: with its tuning. If random effects are among them, it needs the second number.
_GRADIENTS, _GRADIENTS_WITH_EFFECTS = 20, 200
#: A search for a maximum, or a user's own, evaluates the likelihood about this often.
_EVALUATIONS = 50
#: A path at one point takes this share of a pass for its density, and there are so many of them.
_PATH_SHARE, _PATHS = 0.2, 2000
#: Paths of more sites than this have uneven weights, and the work of a filter grows in proportion.
_EVEN_SITES = 2000
#: With less work than this for a draw, the Kalman filter samples in a second or two. It is then the
#: choice, since it fits its approximation anew at each point, and so bears the most.
_SMALL_FOR_A_DRAW = 1_000_000
#: With less than this it takes a few minutes at most, and is safer than NUTS on a funnel.
_BEARABLE_FOR_A_DRAW = 100_000_000
#: The draws of a usual run, by which those two bounds carry over to the other tasks.
_USUAL_DRAWS = 2000
#: With one signal more in a term than this, the general form is about three times as fast.
_FEW_SIGNALS = 2
#: Recognising the sparse form takes as long as this much work, and this much more for each site.
_RECOGNITION, _RECOGNITION_PER_SITE = 200_000_000, 20_000


def _sampling_passes(space: Partition, has_effects: bool) -> int:
    """Return the passes over the model that the chains of the hyperparameters take for a draw."""
    if space.size <= MOST_FOR_POLYNOMIAL:
        return 0
    return (_GRADIENTS_WITH_EFFECTS if has_effects else _GRADIENTS) * PASSES_PER_GRADIENT


def _has_fixed_sites(task: Task) -> bool:
    """Return whether the sparse engine would sample without a search at each point."""
    return is_auto(task.method) and task.correct and task.allows_surrogate


def _with_searches(
    space: StateSpace, task: Task, one_pass: float, has_effects: bool = False
) -> float:
    """Return the work of a task that seeks the mode at each point."""
    if task.purpose is Purpose.SAMPLING:
        passes = _sampling_passes(space, has_effects)
        if space.gaussian:  # whose draws are not weighted if that can be afforded
            return _USUAL_DRAWS * one_pass * max(passes, _GRADIENTS * PASSES_PER_GRADIENT)
        return _USUAL_DRAWS * one_pass * (PASSES_PER_SEARCH + passes)
    if task.purpose in (Purpose.FITTING, Purpose.LIKELIHOOD):
        return one_pass * PASSES_PER_SEARCH * _EVALUATIONS
    return one_pass * (PASSES_PER_SEARCH + PASSES_PER_EIS) * task.points


def kalman_work(space: StateSpace, task: Task, has_effects: bool = False) -> float:
    """Return the work for a form that may leave random effects among its hyperparameters."""
    groups = space.packed.program.sizes
    work = _with_searches(space, task, space.pass_work, has_effects)
    if task.purpose is Purpose.SMOOTHING and task.points == 1:
        for x in groups:
            unevenness = 1 if space.gaussian else 1 + x.sites / _EVEN_SITES
            work += _PATHS * (x.shocks * x.m + _PATH_SHARE * PER_SITE * x.sites) * unevenness
    return work


def _sparse_work(space: StateSpace, task: Task, operations: float, terms: int) -> float:
    """Return the work for a factor of so many operations, and so many distinct terms."""
    in_lanes = operations / WIDTH + PER_SITE * terms
    if task.purpose is Purpose.SAMPLING and _has_fixed_sites(task):
        # A surrogate of many dimensions takes more to fit than the paths take to draw.
        share = 1 / WIDTH if space.size <= MOST_FOR_POLYNOMIAL else INDEXED
        return _USUAL_DRAWS * operations * share
    if task.purpose is Purpose.SMOOTHING:
        return in_lanes * (_PATH_SHARE * _PATHS if task.points == 1 else task.points)
    if task.purpose is Purpose.LEAVING_OUT and task.points > 1:
        return in_lanes * PASSES_PER_GRADIENT * task.points
    return _with_searches(space, task, INDEXED * operations + PER_SITE * space.term_order.size)


def sparse_work(space: SparseSpace, task: Task) -> float:
    return _sparse_work(space, task, space.in_lanes.operations, space.in_lanes.tables.repeats.size)


def joint_work(space: StateSpace) -> float:
    return _USUAL_DRAWS * JOINT_GRADIENTS * space.plain_work


def kalman_is_bearable(space: StateSpace, task: Task) -> bool:
    """Return whether the Kalman filter ends in good time, or sooner than plain NUTS."""
    bound = max(_USUAL_DRAWS * _BEARABLE_FOR_A_DRAW, joint_work(space))
    return space.fits_in_memory and kalman_work(space, task) < bound


def is_dense(space: StateSpace) -> bool:
    """Return whether one pass costs more than an effective draw of NUTS on the joint model.

    So it is for a basis of many hundred functions, all of which each observation reads.
    """
    return space.pass_work > JOINT_GRADIENTS * space.plain_work


def _fewest_operations(space: StateSpace) -> float:
    """Return a bound for the sparse form, in which each row adds the square of its entries."""
    return sum(
        (x.a_entries + x.r_entries) ** 2 / max(x.rows, 1) + x.z_entries**2 / max(x.sites, 1)
        for x in space.packed.program.sizes
    )


def is_small(space: StateSpace, task: Task) -> bool:
    """Return whether the sparse form could not save the Kalman filter's time, once it is built."""
    if not space.fits_in_memory:
        return False
    work = kalman_work(space, task)
    if task.purpose is Purpose.SAMPLING:
        searches_often = space.size > MOST_FOR_POLYNOMIAL and not space.gaussian
        return work < _USUAL_DRAWS * _SMALL_FOR_A_DRAW and not searches_often
    recognition = _RECOGNITION + _RECOGNITION_PER_SITE * space.term_order.size
    return work < recognition + _sparse_work(space, task, _fewest_operations(space), 0)


def has_many_signals(space: StateSpace) -> bool:
    """Return whether the terms of a linear model are so wide that the general form is the sooner.

    A linear form has a site for each pair of a term's signals, and compiles code for each pair of
    sites. Only a large state outweighs that.
    """
    signals = space.density.signals
    return signals > _FEW_SIGNALS and space.pass_work < signals**2 * space.plain_work

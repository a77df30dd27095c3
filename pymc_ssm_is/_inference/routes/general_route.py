"""On the general route, run the chains and weigh their paths, or find that this does not serve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._errors import ModelError, collecting
from ..._ops.job import Job
from ..._recognition.general_space import GeneralSpace
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..diagnostics.precision import check_recomputable
from ..diagnostics.soundness import doubt
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.objective import Objective
from ..mcmc import correction
from ..mcmc.chains import Chains
from ..mcmc.choose_sampler import run_chains, survey, usable_point
from ..mcmc.correction import Corrected
from ..mcmc.nutpie_sampler import can_interpolate
from ..mcmc.options import Options
from ..mcmc.starts import Start
from ..precision.parabolic import Unsuited
from .precision_route import POOR_WEIGHTS, are_good, stand_in_chains

#: Divergences in more of the draws than this may mark values at which the search for the mode
#: fails. The chains would take those for impossible.
_MOST_DIVERGING = 0.02
#: Where a mode is about to split, the Laplace value has a spike, at which tuning takes tiny steps.
#: A few whitened hyperparameters need no deeper trees than this.
_MOST_DEPTH = 6


class _Searched:
    """The log posterior for one job and one thread. Each value takes a search for the mode."""

    def __init__(self, objective: Objective, job: Job) -> None:
        self.objective = objective.taped()
        self._job = job

    def likelihoods(self, inputs: Array) -> tuple[Array, Array]:
        program = self.objective.space.program
        outcomes = [program.run(x, self._job, gradient=True) for x in np.ascontiguousarray(inputs)]
        return np.array([x.value for x in outcomes]), np.array([x.gradient for x in outcomes])

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.objective(self._job, x)

    def many(self, xs: Array) -> list[tuple[float, Array]]:
        return [self(x) for x in xs]


def _judged(
    target: Estimator,
    chains: Chains,
    derived: DerivedVariables,
    rng: np.random.Generator,
    options: Options,
) -> Corrected | None:
    """Return the corrected draws, if nothing speaks against them."""
    stats = chains.groups["sample_stats"]
    if "diverging" in stats and stats["diverging"].mean() > _MOST_DIVERGING:
        return None
    try:
        with collecting() as warnings:
            corrected = correction.with_paths(target, chains, derived, True, rng, options)
    except ModelError:  # there is no mode at some draw
        return None
    is_good = not warnings and are_good(corrected.importance["log_weight"].to_numpy())
    return corrected if is_good else None


def _tries(
    space: GeneralSpace,
    other_form: StateSpace,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> list[Callable[[], tuple[Estimator, Chains]]]:
    """Return the ways to run the chains, the fastest first, or raise `Unsuited`."""
    start = starts[0]
    point = start.point if start.named else usable_point(space, start.point)
    target, found = survey(Estimator.of(space, "auto"), point)
    if found is not None:
        point = found.objective.natural(found.centre)
    if reason := doubt(target.space, point, other_form):
        raise Unsuited(reason)
    if found is None or len(starts) > 1 or not options.suit_nutpie:
        return [partial(run_chains, space, "auto", True, starts, rng, options)]

    method = auto_method.target_for_sampling(target.space, found, True, rng)
    target = Estimator(target.space, method)
    if target.has_particles:
        raise Unsuited(POOR_WEIGHTS)
    new_exact = partial(_Searched, Objective.for_sampling(target.space), target.job(rng))

    if can_interpolate(found) and options.max_treedepth is None:
        options = replace(options, max_treedepth=_MOST_DEPTH)

    def run(may_interpolate: bool) -> tuple[Estimator, Chains]:
        return target, stand_in_chains(found, new_exact, start, may_interpolate, rng, options)

    return [partial(run, True), partial(run, False)]


def with_sound_weights(
    space: GeneralSpace,
    other_form: StateSpace,
    derived: DerivedVariables,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> tuple[Chains, Corrected]:
    """Return the chains and their exact draws, or raise `Unsuited`."""
    for run in _tries(space, other_form, starts, rng, options):
        target, chains = run()
        if reason := doubt(target.space, take_draws(chains.draws, -1), other_form):
            raise Unsuited(reason)
        if corrected := _judged(target, chains, derived, rng, options):
            check_recomputable(target.space, take_draws(chains.draws, -1))
            return chains, corrected
        if not chains.interpolated:
            break
    raise Unsuited(POOR_WEIGHTS)

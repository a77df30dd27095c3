"""What method="auto" means: short pilot runs find the cheapest method that is good enough."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._methods import EIS, FixedSites, Laplace, Method, Twisted, is_auto
from ..._objective.normal_approximation import NormalApproximation
from ..._ops.fixed_seed_estimator import Passes
from ..._recognition.state_space import (
    PASSES_PER_EIS,
    PASSES_PER_GRADIENT,
    PASSES_PER_SEARCH,
    StateSpace,
)
from ..._runtime.seeds import generator
from .estimator import Estimator

#: The paths or particles of a pilot: enough to tell a variance to within a half or so.
_PILOT_PATHS, _PILOT_SIZE = 64, 128
#: Whole paths serve while their log weights have a variance below this, an efficiency of about 37%.
_PATH_VARIANCE = 1.0
#: Stands for that variance if some path has no weight at all.
_UNDEFINED_VARIANCE = 10
#: The variance of a twisted filter's log estimate is about twice that of a path, over the
#: particles.
#: So a batch of particles for each so much variance keeps it near 0.1, up to the most batches.
_BATCH, _VARIANCE_PER_BATCH, _MOST_BATCHES = 256, 12, 32
#: Sizes are multiples of this, which the kernels work on side by side.
_SIZE_STEP = 16
#: Particles times sites in one run, about 20 ms.
_MOST_VALUES = 4_000_000

#: The variance of the log of an estimate costs the correction about that share of its efficiency.
CORRECTION_VARIANCE = 0.1
#: More particles than this cost more than the rounds of EIS that would spare them.
_CHEAPER_THAN_ROUNDS = 32
#: More particles than the first number are most of a run's cost. Up to the second number of times
#: that variance is then the better trade.
_PLENTY, _MOST_THRIFT = 64, 3
#: The correction repairs a likelihood whose error has a variance below this over the posterior.
REPAIRABLE = 0.2
#: Above this it leaves under a quarter of the draws, and PMMH is the better way.
_HOPELESS = 1.5
#: The points of the posterior at which a likelihood's error is measured, and how many of them set
#: the size of the yardstick.
_POINTS, _SIZING_POINTS = 16, 4
#: PMMH bears far more noise than the yardstick has, so it takes this share of the particles, but
#: no fewer than this.
_PMMH_DIVISOR, _PMMH_FEWEST = 8, 64


def path_variance(estimator: Estimator, inputs: Array) -> float:
    """Return the variance of a whole path's log weight in the worst group, or 0 without a mode."""
    pilot = estimator.with_paths(_PILOT_PATHS)
    outcome = pilot.run(inputs, pilot.seeded(generator(0)))
    if outcome.status:  # the caller will meet that too, and explain it
        return 0.0
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(outcome.log_weights.var(axis=1).max(), nan=_UNDEFINED_VARIANCE))


def degenerates(space: StateSpace, method: Method | str, inputs: Array) -> bool:
    """Return whether the method is "auto", and whole paths from EIS have weights too uneven."""
    if not is_auto(method):
        return False
    estimator = Estimator.of(space, method).tuned(inputs)
    return isinstance(estimator.method, EIS) and path_variance(estimator, inputs) >= _PATH_VARIANCE


def at_point(space: StateSpace, method: Method | str, inputs: Array) -> Estimator:
    """Return the estimator for one point. "auto" is EIS, or Twisted if EIS degenerates."""
    estimator = Estimator.of(space, method).tuned(inputs)
    if not is_auto(method) or not isinstance(estimator.method, EIS) or not space.offers(Twisted()):
        return estimator
    variance = path_variance(estimator, inputs)
    if variance < _PATH_VARIANCE:
        return estimator
    batches = int(np.clip(variance / _VARIANCE_PER_BATCH, 1, _MOST_BATCHES))
    return replace(estimator, method=Twisted(_BATCH * batches))


def for_maximising(space: StateSpace, method: Method | str, inputs: Array) -> Estimator:
    """Return the estimator whose likelihood `fit` maximises.

    In a large model, paths whose weights degenerate are not worth their gradient. Where nodes are
    very skewed, Laplace's may stay even although those of EIS do not.
    """
    estimator = Estimator.of(space, method)
    is_large = space.program.passes in (Passes.DENSE, Passes.CHOLESKY)
    if is_large and degenerates(space, method, inputs):
        estimator = Estimator(space, EIS(0, n_rounds=1))
    elif space.program.passes is Passes.GENERAL and degenerates(space, method, inputs):
        plain = Estimator(space, Laplace()).with_paths(estimator.size)
        estimator = plain if path_variance(plain, inputs) < _PATH_VARIANCE else estimator
    return estimator.tuned(inputs)


def with_enough(
    estimator: Estimator, inputs: list[Array], variance: float, rng: np.random.Generator
) -> Estimator:
    """Return the estimator with enough paths or particles for this variance of its log."""
    if estimator.space.gaussian and not estimator.has_particles:
        return estimator.with_paths(1)
    pilot = estimator.tuned(inputs[-1]).with_size(_PILOT_SIZE)
    outcomes = [pilot.run(x, pilot.seeded(rng)) for x in inputs]
    found = [pilot.weights(x).variance for x in outcomes if not x.status] or [0.0]
    affordable = _MOST_VALUES / estimator.space.program.total.sites
    wanted = min(_PILOT_SIZE * np.mean(found) / variance, affordable)
    return pilot.with_size(_SIZE_STEP * max(1, math.ceil(wanted / _SIZE_STEP)))


def _thrifty(estimator: Estimator) -> Estimator:
    """Return it with fewer particles, if those are most of its cost."""
    fewest = _SIZE_STEP * math.ceil(estimator.size / _MOST_THRIFT / _SIZE_STEP)
    return estimator.with_size(max(fewest, min(estimator.size, _PLENTY)))


def for_correction(
    space: StateSpace, inputs: list[Array], rng: np.random.Generator, refitted: Method
) -> tuple[Estimator, Estimator]:
    """Return two unbiased estimators that could weight a chain's draws, given the inputs at a few.

    The first has Laplace's proposal. The second has the method `refitted`, unless that cannot pay.
    """
    method = Laplace() if space.gaussian else Twisted(n_rounds=0)
    plain = with_enough(Estimator(space, method), inputs, CORRECTION_VARIANCE / 2, rng)
    if plain.size <= _CHEAPER_THAN_ROUNDS:
        return plain, plain
    with_rounds = with_enough(Estimator(space, refitted), inputs, CORRECTION_VARIANCE, rng)
    return _thrifty(plain), _thrifty(with_rounds)


def passes(method: Method) -> int:
    """Return the passes over the model in one gradient by a method without paths."""
    if isinstance(method, FixedSites):
        return PASSES_PER_GRADIENT
    return PASSES_PER_SEARCH + (PASSES_PER_EIS if isinstance(method, EIS) else 0)


class _Yardstick:
    """A twisted filter at points of the posterior, with which a likelihood is compared.

    A constant error is harmless, so what counts is its variance.
    """

    def __init__(
        self, space: StateSpace, found: NormalApproximation, rng: np.random.Generator
    ) -> None:
        inputs = [found.inputs(x) for x in found.points(_POINTS, rng)]
        twisted = Estimator(space, Twisted())
        self.filter = with_enough(twisted, inputs[:_SIZING_POINTS], REPAIRABLE / 4, rng)
        outcomes = [(x, self.filter.run(x, self.filter.seeded(rng))) for x in inputs]
        self._valid = [(x, outcome) for x, outcome in outcomes if not outcome.status]
        self._rng = rng
        #: Whether it has a value at enough of the points.
        self.serves = len(self._valid) >= _POINTS // 2
        variances = [self.filter.weights(outcome).variance for _, outcome in self._valid]
        self.noise = float(np.mean(variances or [0.0]))

    def error_variance(self, method: Method) -> float:
        estimator = Estimator(self.filter.space, method, self.filter.laws)
        seeded = estimator.seeded(self._rng)
        errors = [estimator.run(x, seeded).value - outcome.value for x, outcome in self._valid]
        return float(np.var(errors, ddof=1) - self.noise if np.isfinite(errors).all() else np.inf)

    def is_below(self, variance: float, bound: float) -> bool:
        """With a noisy yardstick, only an error well above that noise shows."""
        return variance < bound + 0.5 * self.noise


def first_repairable(
    space: StateSpace,
    found: NormalApproximation | None,
    candidates: Sequence[Method],
    repairable: float,
    rng: np.random.Generator,
) -> Method | None:
    """Return the first of some likelihoods that the correction can repair, if there is one."""
    if space.gaussian:
        return Laplace()
    if found is None or not (yardstick := _Yardstick(space, found, rng)).serves:
        return None
    return next(
        (x for x in candidates if yardstick.is_below(yardstick.error_variance(x), repairable)), None
    )


def target_for_sampling(
    space: StateSpace,
    found: NormalApproximation | None,
    candidates: Sequence[Method],
    repairable: float,
    rng: np.random.Generator,
) -> Method:
    """Do the same, but return the best of them if none is that good, or Twisted if none is near."""
    if space.gaussian:
        return Laplace()
    if found is None or not (yardstick := _Yardstick(space, found, rng)).serves:
        return EIS(0)
    variances: dict[Method, float] = {}
    for method in candidates:
        variances[method] = yardstick.error_variance(method)
        if yardstick.is_below(variances[method], repairable):
            return method

    best = min(variances, key=variances.__getitem__)
    filter_would_serve = yardstick.noise < 1
    if variances[best] > _HOPELESS + yardstick.noise and filter_would_serve:
        return Twisted(max(_PMMH_FEWEST, yardstick.filter.size // _PMMH_DIVISOR))
    return best

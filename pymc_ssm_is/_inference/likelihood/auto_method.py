"""What method="auto" means: short pilot runs find the cheapest method that is good enough."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._methods import EIS, Laplace, Method, Twisted, is_auto
from ..._ops.job import Passes
from ..._recognition.state_space import StateSpace
from .estimator import Estimator, generator
from .objective import Objective
from .optimise import climb, positive_inverse

#: Whole paths serve while their log weights have a variance below this, an efficiency of about 37%.
_PATH_VARIANCE = 1.0
#: The correction repairs a likelihood whose error has a variance below this over the posterior.
_REPAIRABLE, _HOPELESS = 0.2, 1.5
#: The variance of the log of an estimate costs the correction about that share of its efficiency.
_CORRECTION_VARIANCE = 0.1
#: Beyond this many hyperparameters a search for the mode would cost as much as the sampling.
_MOST_HYPERPARAMETERS = 40
_POINTS = 16
#: Operations in a filter pass below which such a search takes a fraction of a second.
_SMALL = 100_000
#: Particles times sites in one run, about 20 ms.
_MOST_VALUES = 4_000_000


def at_point(space: StateSpace, method: Method | str, inputs: Array) -> Estimator:
    """Return the estimator for one point. "auto" is EIS, or Twisted if EIS degenerates."""
    estimator = Estimator.of(space, method).tuned(inputs)
    if not is_auto(method) or not isinstance(estimator.method, EIS):
        return estimator
    pilot = estimator.with_paths(64)
    outcome = pilot.run(inputs, pilot.job(generator(0)))
    with np.errstate(invalid="ignore"):
        variance = (
            0.0 if outcome.status else np.nan_to_num(outcome.log_weights.var(axis=1).max(), nan=10)
        )
    if variance < _PATH_VARIANCE:
        return estimator
    # The variance of the filter's log estimate is about twice that of a path over the particles.
    return replace(estimator, method=Twisted(256 * int(np.clip(variance / 12, 1, 32))))


def for_maximising(space: StateSpace, method: Method | str, inputs: Array) -> Estimator:
    """In a large dense state, paths whose weights degenerate are not worth their gradient."""
    if (
        is_auto(method)
        and space.program.passes == Passes.DENSE
        and at_point(space, method, inputs).has_particles
    ):
        method = EIS(0, n_rounds=1)
    return Estimator.of(space, method).tuned(inputs)


def with_enough(
    estimator: Estimator, inputs: list[Array], variance: float, rng: np.random.Generator
) -> Estimator:
    """Return the estimator with enough paths or particles for this variance of its log."""
    if estimator.space.gaussian and not estimator.has_particles:
        return estimator.with_paths(1)
    pilot = estimator.tuned(inputs[-1]).with_size(128)
    outcomes = [pilot.run(x, pilot.job(rng)) for x in inputs]
    found = [pilot.weights(x).variance for x in outcomes if not x.status] or [0.0]
    wanted = min(
        128 * np.mean(found) / variance, _MOST_VALUES / estimator.space.program.total.sites
    )
    return pilot.with_size(16 * max(1, int(np.ceil(wanted / 16))))


def for_correction(space: StateSpace, inputs: list[Array], rng: np.random.Generator) -> Estimator:
    """Return the unbiased estimator that weights a chain's draws, given the inputs at a few."""
    method = Laplace() if space.gaussian else Twisted(n_rounds=0)
    plain = with_enough(Estimator(space, method), inputs, _CORRECTION_VARIANCE / 2, rng)
    if plain.size <= 32:  # more particles cost more than the rounds of EIS
        return plain
    return with_enough(Estimator(space, Twisted()), inputs, _CORRECTION_VARIANCE, rng)


class NormalApproximation(NamedTuple):
    """A normal approximation to the posterior, on the unconstrained scale."""

    objective: Objective
    centre: Array
    covariance: Array

    def points(self, count: int, rng: np.random.Generator) -> Array:
        return rng.multivariate_normal(self.centre, self.covariance, count, method="eigh")

    def inputs(self, x: Array) -> Array:
        return self.objective.space.inputs_at(self.objective.natural(x))


def approximate_posterior(
    objective: Objective, start: Array, rough: bool = False
) -> NormalApproximation | None:
    """Approximate the posterior at its mode, or return None if that is not to be had cheaply."""
    space = objective.space
    if space.nonlinear or start.size > _MOST_HYPERPARAMETERS:
        return None
    job = Estimator(space, Laplace() if rough else EIS(0)).job_for(0)
    if not np.isfinite(objective(job, start)[0]):
        return None
    top = climb(partial(objective.warm(), job), start, objective.transformed)
    if not top.converged or top.boundary.any():
        return None
    return NormalApproximation(objective, top.x, positive_inverse(top.information))


def centred(space: StateSpace) -> StateSpace:
    """Return a small model with its searches starting from the mode at the posterior's centre."""
    size = sum(np.size(x) for x in space.initial_point().values())
    small = 0 < size <= 10 and sum(x.shocks * x.m**2 for x in space.program.sizes) < _SMALL
    if space.gaussian or not small or not space.is_continuous:
        return space
    objective = Objective(space, with_priors=True, jacobian=True)
    found = approximate_posterior(
        objective, objective.unconstrain(space.initial_point()), rough=True
    )
    return space if found is None else space.starting_from(found.inputs(found.centre))


def target_for_sampling(
    space: StateSpace, found: NormalApproximation | None, is_free: bool, rng: np.random.Generator
) -> Method:
    """Return the cheapest likelihood that the correction can repair, or else Twisted.

    If it `is_free`, being interpolated, Laplace has no advantage.
    """
    if space.gaussian:
        return Laplace()
    if found is None:
        return EIS(0)
    inputs = [found.inputs(x) for x in found.points(_POINTS, rng)]
    exact = with_enough(Estimator(space, Twisted()), inputs[:4], _REPAIRABLE / 4, rng)
    outcomes = [exact.run(x, exact.job(rng)) for x in inputs]
    valid = [
        (x, outcome) for x, outcome in zip(inputs, outcomes, strict=True) if not outcome.status
    ]
    if len(valid) < _POINTS // 2:
        return EIS(0)
    noise = np.mean([exact.weights(outcome).variance for _, outcome in valid])
    variances: dict[Method, float] = {}
    for method in (Laplace(), EIS(0), EIS(64))[is_free:]:
        estimator = Estimator(space, method, exact.laws)
        job = estimator.job(rng)
        errors = np.array([estimator.run(x, job).value - outcome.value for x, outcome in valid])
        variances[method] = np.var(errors, ddof=1) - noise if np.isfinite(errors).all() else np.inf
        # With a noisy yardstick, only an error well above that noise shows.
        if variances[method] < _REPAIRABLE + 0.5 * noise:
            return method
    best = min(variances, key=variances.__getitem__)
    hopeless = variances[best] > _HOPELESS + noise and noise < 1
    return Twisted(max(64, exact.size // 8)) if hopeless else best

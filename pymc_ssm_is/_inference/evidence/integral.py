"""The integral of the prior times the likelihood over the hyperparameters.

A proposal is fitted to the draws of the posterior. Its own draws are weighted with unbiased
estimates of the likelihood, so their mean weight is an unbiased estimate of the evidence (Tran,
Scharth, Pitt and Kohn 2013). With many hyperparameters those weights are uneven, and `annealing`
takes over. Where that has no gradient or no Gaussian variables to go by, half of the posterior's
draws fit the proposal, and the other half serve for bridge sampling.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._compat import groups_of
from ..._engines.interface.estimate import Estimate
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import POOR_WEIGHTS, Engine, UnbiasedLikelihood
from ..._engines.planning.planner import Planner
from ..._errors import ModelError, NotMarginalised, Unsuited, collecting, listed, warn
from ..._methods import Method
from ..._objective.proposal import Proposal
from ..._objective.transported import TransportedPosterior
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._recognition.precision.fields import is_field
from ..._results.arviz_groups import is_drawn_for
from ..._results.bridge import bridge
from ..._results.derived import is_one_point
from ..._results.user_params import UserParams
from ..._results.weights import Weights
from ..._types import Advance, Draws, Layout, Result
from .annealing import Annealing
from .proper_priors import check_proper, log_normaliser

#: The proposal's draws: at first, enough to judge the tail of their weights, and at most.
_FIRST_DRAWS, _MOST_DRAWS = 1000, 32_000
#: The same for annealed particles, each of which costs hundreds of gradients.
_FIRST_PARTICLES, _MOST_PARTICLES = 200, 2000
#: The share of the variance that they may take. The rest is for the constant of the likelihood.
_OWN_SHARE = 0.8
#: The inputs of this many are held at once.
_CHUNK = 250
#: Below this share of effective draws, bridge sampling has the smaller error and the safer one.
_LEAST_EFFICIENCY = 0.1
#: Draws without an estimate count as 0. Beyond this share of them, that would show.
_MOST_FAILURES = 0.02
#: An error below this changes a Bayes factor by about a tenth, and is not worth another engine.
_GOOD_ENOUGH = 0.1
#: An error above this rests on a handful of draws, and can be too small by a factor of 50.
_DOUBTFUL = 0.3
#: A proposal is fitted to no fewer draws than this, nor to fewer than it has coordinates.
_FEWEST_DRAWS = 50
#: A mismatch of this many standard errors is no chance, although those are estimates themselves.
_BY_CHANCE = 5.0
_NOT_A_POSTERIOR = (
    "The draws in the result do not cover the posterior of this model on these data. Sample that, "
    "with chains that are long enough to agree."
)


class _Integrand:
    """The prior times an estimate of the likelihood, as a function of unconstrained vectors."""

    def __init__(self, form: Partition, likelihood: UnbiasedLikelihood, advance: Advance) -> None:
        self.likelihood = likelihood
        self._advance = advance
        self._objective = Unconstrained(form, True, True, standardised=True, rounds=True).taped()
        free = dict(zip(form.hyperparameters, self._objective.free, strict=True))
        transforms = np.array(
            [getattr(free[x].transform, "name", "") for x in self._objective.owners]
        )
        self._is_whole, self._is_angle = self._objective.is_whole, transforms == "circular"

    def vectors(self, draws: Draws, layout: Layout, rng: np.random.Generator) -> Array:
        """Return the draws of a posterior (chains, draws, coordinates)."""
        xs = self._objective.vectors(draws, layout.total)
        xs[:, self._is_whole] += rng.uniform(-0.5, 0.5, xs[:, self._is_whole].shape)
        if not np.isfinite(xs).all():
            names = self._objective.named(np.asarray(~np.isfinite(xs).all(axis=0)))
            raise NotMarginalised(f"Some draws of {names} are not within the range of the prior.")
        return xs.reshape(*layout, xs.shape[1])

    def _priors(self, x: Array) -> tuple[Array | None, float]:
        """Return the kernel's inputs if x is possible, and the density of priors and other data."""
        try:
            inputs, rest = self._objective.forward(x)
        except (IndexError, ValueError, ArithmeticError):  # as for a category that is out of range
            return None, -np.inf
        is_turned = (abs(x[self._is_angle]) > np.pi).any()  # and so counted already
        is_possible = math.isfinite(rest) and np.isfinite(inputs).all() and not is_turned
        return (inputs, rest) if is_possible else (None, -np.inf)

    def log_weights(self, xs: Array, proposal: Proposal) -> Array:
        values = np.empty(len(xs))
        for first in range(0, len(xs), _CHUNK):
            inputs, rests = zip(*map(self._priors, xs[first : first + _CHUNK]), strict=True)
            own = values[first : first + _CHUNK]
            own[:] = rests
            if possible := [x for x in inputs if x is not None]:
                own[own > -np.inf] += self.likelihood(np.array(possible))
            self._advance(len(own))
        if np.isnan(values).mean() > _MOST_FAILURES:
            raise Unsuited("the likelihood fails at too many values of the hyperparameters")
        return np.where(np.isnan(values), -np.inf, values) - proposal.log_density(xs)


def _is_even(weights: Weights) -> bool:
    has_any = np.isfinite(weights.log.max())
    return bool(has_any and weights.efficiency > _LEAST_EFFICIENCY and not weights.has_heavy_tail)


def _until_precise(draw: Callable[[int], Array], first: int, most: int, wanted: float) -> Weights:
    """Return the log weights that `draw` gives: enough for this variance, unless they are poor."""
    weights = Weights(draw(first)[None])
    while _is_even(weights) and weights.variance > wanted and (count := weights.log.size) < most:
        more = max(math.ceil(count * (weights.variance / wanted - 1)), first // 4)
        weights = Weights(np.append(weights.log, draw(min(more, most - count)))[None])
    return weights


def _by_importance(
    integrand: _Integrand, xs: Array, wanted: float, rng: np.random.Generator
) -> Weights:
    proposal = Proposal(np.concatenate(xs))

    def draw(count: int) -> Array:
        return integrand.log_weights(proposal.draw(count, rng), proposal)

    return _until_precise(draw, _FIRST_DRAWS, _MOST_DRAWS, wanted)


def _by_annealing(
    form: Partition,
    likelihood: UnbiasedLikelihood,
    draws: Draws,
    count: int,
    wanted: float,
    rng: np.random.Generator,
    advance: Advance,
) -> Weights | None:
    """Return the weights of annealed particles, if the hyperparameters hold a Gaussian series."""
    new_exact, free = likelihood.new_exact(), form.snapshot.free
    if new_exact is None or not form.is_smooth:
        return None
    posterior = TransportedPosterior.of(
        form, [x for x in free if is_field(free[x].dist)], new_exact
    )
    if posterior is None:
        return None
    annealing = Annealing(posterior, posterior.outer.vectors(draws, count), rng)
    draw = partial(annealing.log_weights, advance=advance)
    return _until_precise(draw, _FIRST_PARTICLES, _MOST_PARTICLES, wanted)


def _by_bridge(
    integrand: _Integrand, xs: Array, rng: np.random.Generator
) -> tuple[float, float, Weights]:
    """Return the log of the integral, its variance, and the weights of the proposal's draws."""
    early, late = (np.concatenate(x) for x in np.array_split(xs, 2, axis=1))
    proposal = Proposal(early)
    own = proposal.draw(max(_FIRST_DRAWS, 2 * len(late)), rng)
    proposed, drawn = (integrand.log_weights(x, proposal) for x in (own, late))
    again = integrand.log_weights(own, proposal) if integrand.likelihood.is_random else proposed
    value, variance, mismatch = bridge(proposed, drawn, again)
    if not variance < _DOUBTFUL**2:
        raise Unsuited(POOR_WEIGHTS)
    if not abs(mismatch) < _BY_CHANCE:
        raise NotMarginalised(_NOT_A_POSTERIOR)
    return float(value), float(variance), Weights(again[None])


def _posterior(form: Partition, result: Result) -> tuple[Draws, Layout]:
    """Return the draws of a form's hyperparameters, or refuse a result that has too few."""
    if not form.hyperparameters:
        return {}, Layout(1, 2)
    posterior = (groups_of(result) or {})["posterior"]
    if missing := [x for x in form.hyperparameters if x not in posterior]:
        raise NotMarginalised(
            f"The result has no draws of {listed(missing)}. Keep them in `var_names`."
        )
    draws, layout = UserParams(form).in_posterior(posterior)
    if layout.total < 2 * max(_FEWEST_DRAWS, form.size):
        raise NotMarginalised(
            f"{layout.total} draws are too few for the evidence over {form.size} values of "
            f"{listed(form.hyperparameters)}. Sample at least {2 * max(_FEWEST_DRAWS, form.size)}."
        )
    return draws, layout


def _by_engine(
    result: Result,
    is_own: bool,
    wanted: float,
    rng: np.random.Generator,
    advance: Advance,
    engine: Engine,
) -> Estimate:
    """Return the log evidence from one engine's likelihood, with about the `wanted` variance.

    It tries importance sampling, annealed importance sampling and bridge sampling in turn. The
    last is exact only if the draws are of this model's posterior, which `is_own` says.
    """
    draws, layout = _posterior(engine.form, result)
    constant, variance = log_normaliser(engine.form, rng)
    likelihood = engine.unbiased(draws, layout.total, rng)
    integrand = _Integrand(engine.form, likelihood, advance)
    xs = integrand.vectors(draws, layout, rng)

    weights = _by_importance(integrand, xs, _OWN_SHARE * wanted, rng)
    if not _is_even(weights):
        annealed = _by_annealing(engine.form, likelihood, draws, layout.total, wanted, rng, advance)
        weights = weights if annealed is None else annealed
    if _is_even(weights):
        own_variance = weights.variance
        value = float(weights.log_means[0]) + own_variance / 2  # the bias of the log of a mean
    elif is_own and xs.size:
        value, own_variance, weights = _by_bridge(integrand, xs, rng)
    elif xs.size:
        raise ModelError(_NOT_A_POSTERIOR)
    else:
        raise Unsuited(POOR_WEIGHTS)
    offset, offset_variance = likelihood.offset(
        max(wanted - own_variance, (1 - _OWN_SHARE) * wanted)
    )
    mcse = math.sqrt(variance + own_variance + offset_variance)
    if not mcse < _DOUBTFUL:
        raise Unsuited(POOR_WEIGHTS)
    weights = Weights(weights.log + constant + offset)
    return Estimate(value + constant + offset, mcse, True, likelihood.method, weights)


def log_evidence(
    planner: Planner,
    result: Result,
    method: Method | str,
    mcse: float,
    rng: np.random.Generator,
    advance: Advance,
) -> Estimate:
    """Return the estimate of the first engine that comes near this error, or else the best."""
    form = planner.form
    check_proper(form.snapshot)
    found = UserParams(form).draws(result) if form.hyperparameters else None
    if form.hyperparameters and (found is None or is_one_point(found[0])):
        raise ModelError(
            "The evidence needs draws of the hyperparameters. Pass a result of ssm.sample."
        )
    is_own = found is not None and is_drawn_for(form, result)
    wanted = min(mcse, _GOOD_ENOUGH) ** 2
    estimates: list[tuple[Estimate, list[str]]] = []

    def work(engine: Engine) -> Estimate:
        with collecting() as warnings:
            estimates.append((_by_engine(result, is_own, wanted, rng, advance, engine), warnings))
        return estimates[-1][0]

    plan = planner.plan(Task(Purpose.SAMPLING, method, log=lambda message: None))
    try:
        plan.run(work, lambda x: x.mcse < _GOOD_ENOUGH)
    except NotMarginalised as error:
        if not isinstance(error.__cause__, Unsuited):
            raise
        raise ModelError(
            f"The evidence cannot be estimated, since {error.__cause__}. Sample more draws, or "
            "compare the models by ssm.compute_log_likelihood or ssm.backtest."
        ) from None
    best, warnings = min(estimates, key=lambda x: x[0].mcse)
    for message in dict.fromkeys(warnings):
        warn(message)
    return best

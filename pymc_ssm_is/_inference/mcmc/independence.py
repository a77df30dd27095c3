"""Metropolis-Hastings with independent proposals, for a costly likelihood that has no surrogate.

NUTS takes a dozen gradients for a draw, and this takes two values. It serves where the posterior
has few dimensions and one mode, but bends too much for a polynomial. The proposal is tuned by
importance resampling, and the same weights tell whether it covers the posterior.
"""

import itertools
import time
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy import stats

from ..._arrays import Array, Ints
from ..._engines.interface.chains import Chains
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.proposal import Proposal
from ..._results import arviz_groups
from ..._results.weights import Weights, are_good, systematic
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._types import Layout
from .options import Options

#: With more hyperparameters than this, too few proposals are accepted.
MOST_HYPERPARAMETERS = 12
#: The rounds of tuning, and the points of each. The proposal's outer quantiles need a few hundred.
_ROUNDS, _POINTS = 2, 500
#: The first proposal is this much wider than the normal approximation.
_WIDTH = 1.5
#: A later one is fitted to this power of the weights, so that it leans towards being too wide.
_TEMPERING = 0.8
#: About half of the proposals are accepted, so a chain keeps one step in this many.
_THINNING = 2
#: While the weights have a heavy tail, up to so many components are added to the proposal.
#: Below this efficiency the heaviest points are too few to place one.
_MOST_COMPONENTS, _LEAST_EFFICIENCY = 2, 0.1
#: Each is a kernel density of so many of the heaviest points, with this share of the draws.
_HEAVIEST, _COMPONENT_SHARE = 50, 0.25
#: The points between two looks at Ctrl-C.
_CHUNK = 250


class _Mixture:
    """A proposal mixed with a kernel density of the points at which its weights were largest."""

    def __init__(self, proposal: "Proposal | _Mixture", zs: Array, log_weights: Array) -> None:
        heaviest = np.argsort(log_weights)[-_HEAVIEST:]
        weights = np.exp(log_weights[heaviest] - log_weights.max())
        self._proposal, self._kernels = (
            proposal,
            stats.gaussian_kde(zs[heaviest].T, weights=weights),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        is_new = rng.random((count, 1)) < _COMPONENT_SHARE
        return np.where(
            is_new, self._kernels.resample(count, rng).T, self._proposal.draw(count, rng)
        )

    def log_density(self, zs: Array) -> Array:
        plain = np.log1p(-_COMPONENT_SHARE) + self._proposal.log_density(zs)
        return np.asarray(
            np.logaddexp(plain, np.log(_COMPONENT_SHARE) + self._kernels.logpdf(zs.T))
        )


def _walk(log_weights: Array, rng: np.random.Generator) -> Ints:
    """Return the proposal at which a chain is after each. It starts at one drawn by weight."""
    current = rng.choice(log_weights.size, p=Weights(log_weights[None]).normalised[0])
    places = np.empty(log_weights.size, dtype=np.int64)
    for i, threshold in enumerate(-rng.exponential(size=log_weights.size)):
        if log_weights[i] - log_weights[current] > threshold:
            current = i
        places[i] = current
    return places


def run(
    found: NormalApproximation,
    log_likelihood: Callable[[Array], float],
    rng: np.random.Generator,
    options: Options,
) -> Chains | None:
    """Return the chains, or None if the proposal does not cover the posterior."""
    began = time.perf_counter()
    objective, centre, root = found.objective, found.centre, found.root
    layout = Layout(options.chains, options.draws)
    steps = max(_THINNING * layout.total, _POINTS)

    def log_likelihoods(inputs: Sequence[Array]) -> list[float]:
        return threads.each(lambda i: log_likelihood(inputs[i]), range(len(inputs)), options.cores)

    def evaluated(zs: Array) -> tuple[Array, Array]:
        """Return the log posterior and the log-likelihood at whitened points."""
        priors: list[float] = []
        likelihoods: list[float] = []
        for first in range(0, len(zs), _CHUNK):
            points = centre + zs[first : first + _CHUNK] @ root.T
            inputs, rests = zip(*map(objective.forward, points), strict=True)
            priors += rests
            likelihoods += log_likelihoods(inputs)
            advance(len(points))
        return np.fmax(np.add(priors, likelihoods), -np.inf), np.array(likelihoods)

    with progress(bool(options.progressbar), "Sampling", _ROUNDS * _POINTS + steps) as advance:
        proposal: Proposal | _Mixture = Proposal(
            _WIDTH * rng.standard_normal((_POINTS, centre.size))
        )
        for _ in range(_ROUNDS):
            zs = proposal.draw(_POINTS, rng)
            log_weights = evaluated(zs)[0] - proposal.log_density(zs)
            if not np.isfinite(log_weights.max()):
                return None
            (weights,) = Weights(_TEMPERING * log_weights[None]).normalised
            proposal = Proposal(rng.permutation(zs[systematic(weights, _POINTS, rng)]))
        for added in itertools.count():
            zs = proposal.draw(steps, rng)
            posteriors, likelihoods = evaluated(zs)
            log_weights = posteriors - proposal.log_density(zs)
            if are_good(log_weights):
                break
            is_close = Weights(log_weights[None]).efficiency > _LEAST_EFFICIENCY
            if added == _MOST_COMPONENTS or not is_close:
                return None
            proposal = _Mixture(proposal, zs, log_weights)

    own = np.array_split(np.arange(steps), layout.chains)
    walks = [x[_walk(log_weights[x], rng)][_THINNING - 1 :: _THINNING] for x in own]
    kept = np.array([x[: layout.draws] for x in walks])
    columns = {"lp": posteriors[kept], "diverging": np.zeros(layout, dtype=bool)}
    by_draw = {name: (("chain", "draw"), x) for name, x in columns.items()}
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": _ROUNDS * _POINTS}
    groups = {
        "posterior": xr.Dataset(attrs=attrs),
        "sample_stats": xr.Dataset(by_draw, arviz_groups.sample_dims(layout)),
    }
    draws = objective.naturals(centre + zs[kept.ravel()] @ root.T)
    return Chains(draws, layout, groups, likelihoods[kept.ravel()])

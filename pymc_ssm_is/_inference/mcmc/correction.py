"""The importance correction, which turns draws for an approximate likelihood into exact ones.

The chains have sampled prior(theta) L_a(theta), where L_a is an approximation. At each draw, one
independent run of an unbiased estimator gives an estimate U of the true likelihood, and a path of
the latents chosen by weight. With the weight

    w = U / L_a(theta),

the pairs of draw and path are a weighted sample of the exact joint posterior, however noisy U is
(Vihola, Helske and Franks 2020). Noise in U, and an error in L_a that varies over the posterior,
only make the weights less even.

ArviZ expects equal weights, so each chain is then resampled by w. That is done systematically and
in order, which keeps the chains apart and leaves their autocorrelation for ArviZ to see.

There is nothing to correct after PMMH, which samples the exact posterior, or for a Gaussian model,
where L_a is exact. The paths are still drawn in the same way.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array, Ints
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables
from ..._results.weights import Weights, systematic
from ..._runtime import threads
from ..._types import Draws
from ..diagnostics import degeneracy
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..smoothing.per_draw import draw_paths, pilot_inputs
from .chains import Chains
from .options import Options

#: Below this share of effective draws, most of the posterior is copies of a few.
_LEAST_EFFICIENCY = 0.1
#: Bytes from which a loop over the rows of an array is faster than fresh memory for a copy.
_LARGE = 2**21


class Corrected(NamedTuple):
    """The joint posterior, and the group `importance` that says how it was weighted."""

    draws: Draws
    importance: xr.Dataset


def _unbiased_estimator(target: Estimator, chains: Chains, rng: np.random.Generator) -> Estimator:
    """Return what gives U and the paths: PMMH's own filter, or one of a size to suit the draws."""
    if target.has_particles:
        return target
    inputs = pilot_inputs(target.space, chains.draws, chains.layout.total)
    return auto_method.for_correction(target.space, inputs, rng)


def _repeat_rows(rows: np.ndarray, source: Ints) -> None:
    """Do rows[:] = rows[source] for an ascending `source`, without a copy of a large array."""
    if rows.nbytes < _LARGE:
        rows[:] = rows[source]
        return
    place = np.arange(len(source))
    # In this order each row is read before it is overwritten.
    for i in (*place[source > place], *place[source < place][::-1]):
        rows[i] = rows[source[i]]


def _resample(
    chains: Chains, draws: Draws, log_weights: Array, rng: np.random.Generator, cores: int
) -> Ints:
    """Resample each chain in place. Return which of its draws each new one repeats."""
    length = chains.layout.draws
    source = np.array([systematic(w, length, rng) for w in Weights(log_weights).normalised])
    draws |= {name: x.copy() for name, x in chains.draws.items()}  # which stay as they ran

    def do_chain(chain: int) -> None:
        for values in draws.values():
            _repeat_rows(values[chain * length : (chain + 1) * length], source[chain])

    threads.each(do_chain, range(len(source)), cores)
    return source


def weighted(
    chains: Chains,
    draws: Draws,
    log_weights: Array,
    method: str,
    correction: str | None,
    rng: np.random.Generator,
    cores: int = 1,
) -> Corrected:
    """Resample the draws in place by weights (chains, draws), if a `correction` is named."""
    layout = chains.layout
    source = np.tile(np.arange(layout.draws), (layout.chains, 1))
    if correction:
        source = _resample(chains, draws, log_weights, rng, cores)
    dims = ("chain", "draw")
    importance = arviz_groups.importance(
        Weights(log_weights.reshape(1, -1)),
        method,
        log_weight=(dims, log_weights),
        source_draw=(dims, source),
    )
    importance.attrs["correction"] = correction or "none"
    importance.attrs["interpolated"] = int(chains.interpolated)
    return Corrected(draws, importance.assign_coords(arviz_groups.sample_dims(layout)))


def with_paths(
    target: Estimator,
    chains: Chains,
    derived: DerivedVariables,
    correct: bool,
    rng: np.random.Generator,
    options: Options,
) -> Corrected:
    """Add a path from a filter to each draw, and weight it. With `correct`, resample by that."""
    layout = chains.layout
    estimator = _unbiased_estimator(target, chains, rng)
    paths = draw_paths(
        estimator,
        chains.draws,
        layout.total,
        derived,
        rng,
        keys=chains.keys,
        cores=options.cores,
        progressbar=bool(options.progressbar),
    )
    degeneracy.check_share(estimator, paths.lost)
    draws = chains.draws | paths.values

    method = repr(target.method)
    if chains.sampled is None or (estimator.space.gaussian and not chains.interpolated):
        return weighted(chains, draws, np.zeros(layout), method, None, rng)
    log_weights = (paths.log_estimates - chains.sampled).reshape(layout)
    if not correct:
        return weighted(chains, draws, log_weights, method, None, rng)
    advice = "The posterior rests on few draws. Try method='eis' or 'twisted'."
    weights = Weights(log_weights.reshape(1, -1))
    weights.check(_LEAST_EFFICIENCY * layout.total, "the correction", advice)
    return weighted(chains, draws, log_weights, method, repr(estimator.method), rng, options.cores)

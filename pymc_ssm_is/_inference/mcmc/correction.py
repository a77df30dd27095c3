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
from ..._engines.interface.chains import Chains
from ..._results import arviz_groups
from ..._results.weights import Weights, systematic
from ..._runtime import threads
from ..._types import Draws

#: Bytes from which a loop over the rows of an array is faster than fresh memory for a copy.
_LARGE = 2**21


class Corrected(NamedTuple):
    """The joint posterior, and the group `importance` that says how it was weighted."""

    draws: Draws
    importance: xr.Dataset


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

"""Keep the draws that were finished when the user interrupted the paths."""

import numpy as np
import xarray as xr

from ..._arrays import Array, Ints, Mask
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Weighted
from ..._results import arviz_groups
from ..._results.derived import take_draws
from ..._types import Layout


def _largest_block(is_done: Mask) -> tuple[Ints, Ints]:
    """Return the chains, and as many finished draws of each, that keep the most in all."""
    lengths = is_done.sum(axis=1)
    length = max(lengths.tolist(), key=lambda n: n * np.count_nonzero(lengths >= n))
    chains = np.flatnonzero(lengths >= length)
    return chains, np.array([np.flatnonzero(is_done[chain])[:length] for chain in chains])


def finished(chains: Chains, weighted: Weighted) -> tuple[Chains, Weighted]:
    """Return the draws that have a path, in chains of one length."""
    if weighted.is_done is None or weighted.is_done.all():
        return chains, weighted
    kept, draws = _largest_block(weighted.is_done.reshape(chains.layout))
    layout = Layout(*draws.shape)
    rows = (kept[:, None] * chains.layout.draws + draws).ravel()

    def cut(values: Array | None) -> Array | None:
        return None if values is None else values[rows]

    stats = chains.groups["sample_stats"].drop_vars(["chain", "draw"], errors="ignore")
    by_chain = [stats.isel(chain=c, draw=d) for c, d in zip(kept, draws, strict=True) if stats]
    if by_chain:
        stats = xr.concat(by_chain, "chain").assign_coords(arviz_groups.sample_dims(layout))
    shorter = chains._replace(
        draws=take_draws(chains.draws, rows),
        layout=layout,
        groups={"posterior": chains.groups["posterior"], "sample_stats": stats},
        sampled=cut(chains.sampled),
    )
    return shorter, Weighted(
        take_draws(weighted.values, rows),
        cut(weighted.log_estimates),
        weighted.correction,
        cut(weighted.log_likelihoods),
    )

"""What every sampler returns, and the checks on it."""

from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import warn
from ..._recognition.model.snapshot import PRIVATE, Snapshot
from ..._results import arviz_groups
from ..._types import Draws, Groups, Layout

#: A few divergences in a thousand are common and harmless. This share of them is not.
_DIVERGING = 0.005
#: Chains with an R-hat above this have not mixed.
_DISAGREEING = 1.05
#: With fewer draws than this, R-hat is often that high by chance.
_FEWEST_FOR_R_HAT = 100
#: Enough batches to tell an mcse to within an eighth, each far longer than any correlation.
_BATCHES = 32


class Chains(NamedTuple):
    """Draws of the hyperparameters, before any correction."""

    draws: Draws
    layout: Layout
    #: The sampler's own groups. Of `posterior`, only the attributes count.
    groups: Groups
    #: After NUTS, the log-likelihood that it saw at each draw.
    sampled: Array | None = None
    #: After PMMH, the key of the filter run that each draw holds on to.
    keys: list[int] | None = None
    #: Whether a polynomial stood in for the target.
    interpolated: bool = False

    @property
    def diverging(self) -> float:
        """The share of the draws whose transitions diverged."""
        stats = self.groups["sample_stats"]
        return float(stats["diverging"].mean()) if "diverging" in stats else 0.0

    def check(self, snapshot: Snapshot) -> None:
        """Warn of divergences, and of chains that disagree."""
        if self.diverging > _DIVERGING:
            warn(
                f"{self.diverging:.1%} of the transitions diverged. Raise target_accept, or "
                "tighten the priors of the hyperparameters."
            )
        if not self.draws or self.layout.chains < 2 or self.layout.draws < _FEWEST_FOR_R_HAT:
            return
        values = arviz_groups.by_chain(self.draws, self.layout)
        leading = arviz_groups.sample_dims(self.layout)
        posterior = arviz_groups.dataset(snapshot, values, leading)
        with np.errstate(all="ignore"):
            r_hat = az.rhat(posterior)
        worst = max(posterior, key=lambda name: float(r_hat[name].max()))
        value = float(r_hat[worst].max())
        if value > _DISAGREEING:
            name = str(worst).removeprefix(PRIVATE)
            warn(f"The chains disagree on '{name}': R-hat is {value:.2f}. Raise tune and draws.")


def whole_draws(groups: Groups, names: list[str]) -> Groups:
    """Cut all chains to one length. After an interruption nutpie pads the shorter with NaN."""
    if "posterior" not in groups:
        raise KeyboardInterrupt
    values = [groups["posterior"][name].to_numpy() for name in names]
    is_whole = [np.isfinite(x).all(axis=tuple(range(2, x.ndim))) for x in values]
    lengths = np.min([x.sum(axis=1) for x in is_whole], axis=0)
    if not lengths.any():
        raise KeyboardInterrupt
    kept = {"chain": np.flatnonzero(lengths), "draw": slice(lengths[lengths > 0].min())}
    cut: dict[str, xr.Dataset] = {
        # A Gibbs step has no statistics.
        x: groups.get(x, xr.Dataset()).isel(kept, missing_dims="ignore")
        for x in ("posterior", "sample_stats")
    }
    return groups | cut


def of_chains(draws: np.ndarray) -> Array:
    """Return the STATISTICS of an array (chains, draws, ...). The mcse is by batch means."""
    pooled = draws.reshape(-1, *draws.shape[2:])
    batches = np.array_split(pooled, min(_BATCHES, len(pooled)))
    means = np.array([x.mean(axis=0) for x in batches])
    mcse = means.std(axis=0) / np.sqrt(max(len(batches) - 1, 1))
    return np.array([pooled.mean(axis=0), pooled.std(axis=0), mcse])

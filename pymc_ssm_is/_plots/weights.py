"""The tail of the importance weights."""

from typing import TYPE_CHECKING

import numpy as np

from .._compat import groups_of
from .._types import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The tail is this share of the weights, the largest.
_TAIL = 0.1
#: The Pareto shape takes no account of scale, and says nothing unless a weight is this many means.
_LARGE = 2


def plot_weights(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of the importance weights that exceed each size, on log scales.

    The weights have a finite variance if the curve ends steeper than the dashed line. With several
    groups of series there is a curve for each.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `sample` or `smooth`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     ax = ssm.plot_weights(ssm.smooth(random_seed=1, progressbar=False))
    """
    import matplotlib.pyplot as plt

    group = (groups_of(result) or {}).get("importance")
    if group is None:
        raise ValueError("This has no `importance` group. Pass a result of fit, sample or smooth.")
    log = group["log_weight"].to_numpy().reshape(group.sizes.get("group", 1), -1)
    weights = np.exp(np.sort(log, axis=1)[:, ::-1] - log.max(axis=1, keepdims=True))
    weights /= weights.mean(axis=1, keepdims=True)
    share = np.arange(1, log.shape[1] + 1) / log.shape[1]
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.loglog(weights.T, share, ".-", color="C0", markersize=3, alpha=max(len(log) ** -0.5, 0.15))

    # The share above a weight falls as its inverse square at the edge of a finite variance.
    knee = weights[:, int(_TAIL * log.shape[1])].max()
    ends = np.array([_TAIL, share[0]])
    ax.loglog(
        knee * np.sqrt(_TAIL / ends), ends, "--", color="grey", label="edge of finite variance"
    )
    tail = (
        f"Pareto k {group.attrs['pareto_k']:.2f}" if weights.max() > _LARGE else "no large weight"
    )
    ax.set(
        xlim=(max(weights[:, log.shape[1] * 9 // 10].min(), 0.01) / 1.2, None),
        xlabel="weight over the mean weight",
        ylabel="share of weights above",
        title=f"Efficiency {group.attrs['efficiency']:.1%}, {tail}",
    )
    ax.legend()
    return ax

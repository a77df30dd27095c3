"""An account of how a model is read."""

import pymc as pm

from .._engines.planning.account import sections
from .._engines.planning.regimes import planner_for
from .._runtime.warning_filters import keeps_filters
from .._types import Names


class _Account(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


@keeps_filters
def describe(model: pm.Model | None = None, *, latents: Names | None = None) -> str:
    """Return a printable account of what is integrated out and what remains, and by which engine.

    Parameters
    ----------
    model, latents
        See `marginalize`.

    Examples
    --------
    >>> with pm.Model(coords={"week": range(20)}):
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), dims="week")
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     print(ssm.describe())
    Latents (integrated out):
      level_state ~ LinearGaussian (week: 20, level_component: 1), time is 'week'
    State size: 1, with a diffuse start
    Signals: 20, in 1 independent group
    Observations:
      y ~ Poisson: 20 observations, 0 gaps
    Hyperparameters:
      sigma ~ HalfNormal
    ssm.sample integrates out: level_state
    Engines:
      kalman: sample, fit, marginalize, smooth, compute_log_likelihood, filter
    """
    lines = []
    for title, items in sections(planner_for(model, latents)).items():
        if items is None or items:
            lines += [title, *(f"  {item}" for item in items or ())]
    return _Account("\n".join(lines))

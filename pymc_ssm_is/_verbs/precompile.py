"""Compile everything ahead of its first use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._engines.interface.plan import Purpose, Task
from .._engines.interface.protocol import Wishes
from .._engines.planning.regimes import planner_for
from .._errors import collecting
from .._methods import EIS, Bootstrap
from .._objective.unconstrained import Unconstrained
from .._ops.addresses import every_kernel
from .._ops.compiled_functions import zero
from .._ops.compiling import compile_all
from .._ops.regime_program import kernel_address
from .._processes.autoregressive import ARMA
from .._processes.regimes import Regimes
from .._processes.structural import LocalLevel
from .._runtime.progress import progress
from .._runtime.warning_filters import keeps_filters
from .evidence import evidence
from .filter import filter
from .fit import fit
from .log_likelihood import compute_log_likelihood
from .sample import sample

_QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False}
#: Enough for every step of an engine to run once.
_BRIEFLY = {"draws": 50, "tune": 50, "chains": 1, "quiet": True, **_QUIET}


def _counts(*shape: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.asarray(rng.poisson(np.exp(3 + 0.1 * rng.normal(size=shape).cumsum(-1))))


def _likelihood_for_nuts() -> None:
    """Compile what NUTS would call for the present model, if no surrogate served."""
    engine = planner_for(None, None).plan(Task(Purpose.SAMPLING, "auto")).first
    wishes = Wishes(engine.form.initial_point(), False, True, True, False)
    if new_likelihood := engine.target(wishes, np.random.default_rng(0)).new_likelihood:
        new_likelihood()


def _gradient_without_tape() -> None:
    """Compile what NumPy would call for the present model's gradient, if no tape held it."""
    form = planner_for(None, None).form
    objective = Unconstrained.for_sampling(form)
    objective.rest(objective.unconstrain(form.initial_point()))


def _one_series() -> None:
    """Take the Kalman engine, and learn a hyperparameter."""
    with pm.Model(model=None):
        signal = 3 + ARMA("x", [0.9], sigma=pm.HalfNormal("sigma", 0.2), shape=30)
        pm.Poisson("y", pt.exp(signal), observed=_counts(30))
        sample(**_BRIEFLY)
        fit(draws=0, var_names=[], method=EIS(16, "both"), **_QUIET)
        _gradient_without_tape()
        filter(learn="sigma", method=Bootstrap(100), **_QUIET)
        filter({"sigma": 0.1}, method="eis", **_QUIET)


def _panel() -> None:
    """Take the sparse engine, with more hyperparameters than a polynomial can take."""
    with pm.Model(model=None):
        levels = LocalLevel("own", pm.HalfNormal("sigma", 0.2, shape=8), 3, 1, shape=(8, 100))
        shared = LocalLevel("shared", 0.02, 0, 0.1, shape=100)
        pm.Poisson("y", pt.exp(levels + shared), observed=_counts(8, 100))
        _likelihood_for_nuts()
        # With fewer draws the Kalman engine would leave the observations out.
        result = sample(500, tune=50, chains=1, quiet=True, **_QUIET)
        compute_log_likelihood(result, **_QUIET)
        evidence(result, **_QUIET)


def _delayed() -> None:
    """Take the nonlinear engine."""
    with pm.Model(model=None):
        rate = pt.exp(LocalLevel("level", pm.HalfNormal("sigma", 0.2), 3, 1, shape=40))
        pm.Poisson(
            "y", pt.signal.convolve1d(rate, np.full(21, 1 / 21), "valid"), observed=_counts(20)
        )
        sample(**_BRIEFLY)


def _drifting_volatility() -> None:
    """Take a series in standard units, with the other integrated out."""
    with pm.Model(model=None):
        scale = pt.exp(LocalLevel("volatility", pm.HalfNormal("sigma", 0.2), 0, 1, shape=30))
        level = (scale * pm.Normal("steps", shape=30)).cumsum()
        pm.Normal("y", level, observed=_counts(30))
        sample(**_BRIEFLY)


def _regimes() -> None:
    """Take the regimes engine, with its Op."""
    with pm.Model(model=None):
        regime = Regimes("regime", [[0.9, 0.1], [0.2, 0.8]], shape=30)
        pm.Poisson("y", pm.LogNormal("rate", [2.5, 3.5], 0.1)[regime], observed=_counts(30))
        fit(**_QUIET)
        kernel_address()


#: The small kernels take their types from their first call, which these models make.
_REHEARSALS: tuple[Callable[[], None], ...] = (
    _one_series,
    _panel,
    _delayed,
    _drifting_volatility,
    _regimes,
)


@keeps_filters
def precompile(*, progressbar: bool = True) -> None:
    """Compile every kernel now and keep it on disk, as for a container's image or a cluster.

    That takes a few minutes, once for each installation and kind of processor. A new family of
    observations then still takes a second or two.

    Examples
    --------
    >>> ssm.precompile()  # doctest: +SKIP
    """
    compile_all(every_kernel(), progressbar)
    zero()  # the likelihood of a joint model
    with collecting(), progress(progressbar, "Compiling the rest", len(_REHEARSALS)) as advance:
        for rehearse in _REHEARSALS:
            rehearse()
            advance(1)

"""The other verbs beside `ssm.sample`, beside TMB, and on much data, all in CPU time.

Each timed call gets a new model object, after a call on another one has compiled the machine code.
"""

import contextlib
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import everyday
import numpy as np
import tmb_effects
from growth import local_level
from scipy.signal import lfilter
from structured import ours
from tools import cpu_timed, has, header, row

import pymc_ssm_is as ssm

QUIET = {"random_seed": 1, "progressbar": False}
#: Each side of the comparison with TMB takes the median of so many runs.
RUNS = 3
#: The draws on much data. Those of one variable with 200,000 values take 160 MB.
FEW_DRAWS = 100


class Call(NamedTuple):
    result: Any
    seconds: float  # NaN if it was refused
    note: str  # the opening of the refusal, or of the first warning

    def cell(self, unit=1.0):
        figure = "" if np.isnan(self.seconds) else f"{self.seconds / unit:.3g}"
        return f"{figure} {self.note}".strip()


def _opening(kind, message):
    print(f"{kind}: {message}", file=sys.stderr)
    return f"({kind}: {' '.join(str(message).split()[:8])} ...)"


def measured(verb, model):
    """Time one call. The whole text of a refusal or a warning goes to the standard error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssm.ReliabilityWarning)
        try:
            result, seconds = cpu_timed(verb, model=model)
        except ssm.ModelError as error:
            return Call(None, np.nan, _opening("refused", error))
    notes = [_opening("warns", x.message) for x in caught if x.category is ssm.ReliabilityWarning]
    return Call(result, seconds, notes[0] if notes else "")


def warmed(verb, build):
    """Time the second of two calls, each on a new model."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ssm.ModelError):
        verb(model=build())
    return measured(verb, build())


def beside_tmb():
    """Time whole fits. TMB's has MakeADFun, nlminb and sdreport, but not the C++ compiler."""
    if not has("TMB"):
        return
    datasets = {"stores": everyday.stores_data(), "league": everyday.league_data()}
    optima = tmb_effects.optima(datasets, fixed=("typical", "spread"), runs=RUNS)
    fit = partial(ssm.fit, method="laplace", draws=0, **QUIET)
    header(
        '`fit(method="laplace", draws=0)`',
        "ours, s",
        "TMB, s",
        "times as fast (target 5)",
        "difference in the log-likelihood",
        "with `var_names=[]`: ours, s",
        "times as fast",
    )
    for name, theirs in optima.items():
        build = everyday.MODELS[name]
        fit(build())
        results, times = zip(*(cpu_timed(fit, build()) for _ in range(RUNS)), strict=True)
        seconds = np.median(times)
        gap = results[0].fit.attrs["log_likelihood"] - theirs.log_likelihood
        least = np.median([cpu_timed(fit, build(), var_names=[])[1] for _ in range(RUNS)])
        ratios = theirs.seconds / np.array([seconds, least])
        row(name, seconds, theirs.seconds, ratios[0], gap, least, ratios[1])


def beside_sample(names=tuple(everyday.MODELS)):
    header(
        "Model",
        "`sample`, s",
        "over it: `fit` (target 2)",
        "`compute_log_likelihood` (2)",
        "`smooth` (2)",
        "`residuals` (4)",
    )
    for name in names:
        build = everyday.MODELS[name]
        sampled = warmed(ours, build)
        checks = (ssm.compute_log_likelihood, ssm.smooth, ssm.residuals)
        verbs = [ssm.fit, *(partial(verb, sampled.result) for verb in checks)]
        cells = [warmed(partial(verb, **QUIET), build).cell(sampled.seconds) for verb in verbs]
        row(name, sampled.cell(), *cells)


def _on_one_series(n):
    """Time `fit` and leave-one-out on counts whose log mean wanders about 2, at any length."""
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + lfilter([0.05], [1, -0.995], rng.normal(size=n))))
    fit = measured(partial(ssm.fit, draws=FEW_DRAWS, **QUIET), local_level(y))._replace(result=None)
    sampled = ours(local_level(y), draws=FEW_DRAWS // 2, var_names=[])
    left_out = measured(partial(ssm.compute_log_likelihood, sampled, **QUIET), local_level(y))
    return fit, left_out._replace(result=None)


def long_series():
    _on_one_series(10**4)
    short, long = _on_one_series(10**4), _on_one_series(10**5)
    header(f"One Poisson series, {FEW_DRAWS} draws", "10,000, s", "100,000, s", "ratio (target 12)")
    for label, a, b in zip(("`fit`", "`compute_log_likelihood`"), short, long, strict=True):
        row(label, a.cell(), b.cell(), b.seconds / a.seconds)


def _value_and_gradient(model):
    marginal = ssm.marginalize(model, random_seed=1)
    function = marginal.compile_fn([marginal.logp(), marginal.dlogp()], inputs=marginal.value_vars)
    value, gradient = function(marginal.initial_point())
    assert np.isfinite([value, *gradient]).all()


def _on_a_panel(series):
    """Yield each verb's label and call. The last two start from the result of `fit`."""
    build = partial(everyday.stores, series=series)
    fit = measured(partial(ssm.fit, draws=FEW_DRAWS, **QUIET), build())
    yield "`fit`", fit
    yield "`marginalize`, to a value and a gradient", measured(_value_and_gradient, build())
    if fit.result is not None:
        for verb in (ssm.smooth, ssm.compute_log_likelihood):
            yield f"`{verb.__name__}`", measured(partial(verb, fit.result, **QUIET), build())


def large_panel():
    list(_on_a_panel(40))
    header(f"2,000 series of 100 with a shared trend, {FEW_DRAWS} draws", "seconds")
    for label, call in _on_a_panel(2000):
        row(label, call.cell())


PARTS = {
    "verbs_tmb": beside_tmb,
    "verbs_everyday": beside_sample,
    "verbs_long": long_series,
    "verbs_panel": large_panel,
}


def all_parts():
    for part in PARTS.values():
        part()

"""Forecasts, the evidence and backtests beside `ssm.sample`, in CPU time.

Each verb follows `sample` on one model object, as it does in use. A first round on other objects
has compiled the machine code.
"""

from functools import partial

import everyday
import numpy as np
import pymc as pm
from spans import Span
from structured import ours
from tools import header, row
from verbs import QUIET, measured

import pymc_ssm_is as ssm

#: The times that are forecast, and those of a new week that come before them.
AHEAD, WEEK = 7, 7
ORIGINS = 20
#: The times of each model. Those of `spline` are its knots, which are too few for a backtest.
TIMES = {
    "regression": 300, "daily": 730, "shops": 200, "pooled": 100, "stores": 100, "regions": 60,
    "league": 76, "mortality": 50,
}  # fmt: skip
#: Each figure is the median of so many rounds.
ROUNDS = 3


def _round(name, with_backtest):
    """Return the call of `sample`, and those of the other verbs."""
    build = everyday.MODELS[name]
    model = build(span=Span(dropped=WEEK + AHEAD))
    sampled = measured(ours, model)
    result = sampled.result
    verbs = [
        partial(ssm.forecast, result, future=build(span=Span(dropped=WEEK, unknown=AHEAD))),
        partial(ssm.forecast, result, future=build(span=Span(unknown=AHEAD))),
        partial(ssm.evidence, result),
    ]
    if with_backtest and name in TIMES:
        verbs.append(partial(ssm.backtest, result, start=TIMES[name] - WEEK - AHEAD - ORIGINS))
    return sampled, [measured(partial(verb, **QUIET), model) for verb in verbs]


def beside_sample(names=tuple(everyday.MODELS)):
    header(
        "Model",
        "`sample`, s",
        "over it: `future=` (target 1)",
        "after a new week (1)",
        "`evidence` (1)",
        f"`backtest` from {ORIGINS} origins (5)",
        "error of the evidence (0.05)",
    )
    for name in names:
        _round(name, with_backtest=False)
        rounds = [_round(name, with_backtest=True) for _ in range(ROUNDS)]
        seconds = np.median([sampled.seconds for sampled, _ in rounds])
        ratios = np.median([[x.seconds / a.seconds for x in calls] for a, calls in rounds], axis=0)
        calls = rounds[-1][1]
        cells = [f"{ratio:.2g} {x.note}".strip() for ratio, x in zip(ratios, calls, strict=True)]
        row(name, seconds, *cells, *[""] * (4 - len(cells)), f"{calls[2].result.mcse:.3f}")


def _with_a_season(y):
    with pm.Model() as model:
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma", 0.1), 2, 1, shape=y.shape)
        season = ssm.Seasonal(
            "season", 7, pm.HalfNormal("drift", 0.02), init_sigma=0.3, shape=y.shape[1]
        )
        pm.Poisson("y", pm.math.exp(level + season), observed=y)
    return model


def new_week():
    """Time the two ways to forecast from an old result and new data, beside sampling again."""
    rng = np.random.default_rng(0)
    signal = 2 + 0.04 * rng.normal(size=(30, 147)).cumsum(1) + np.tile(rng.normal(0, 0.2, 7), 21)
    y = rng.poisson(np.exp(signal))
    longer = np.c_[y, np.full((30, AHEAD), np.nan)]
    for _ in range(2):
        model = _with_a_season(y[:, :-WEEK])
        forecast = partial(ssm.forecast, ours(model), **QUIET)
        by_model = measured(partial(forecast, future=_with_a_season(longer)), model)
        by_steps = measured(partial(forecast, steps=AHEAD), _with_a_season(y))
        refit = measured(ours, _with_a_season(y))
    header(
        "A new week of 30 series with a shared season",
        "`sample`, s",
        "over it: `future=`",
        "`steps=`",
    )
    row(
        "140 days before", refit.seconds, by_model.cell(refit.seconds), by_steps.cell(refit.seconds)
    )


def all_parts():
    beside_sample()
    new_week()

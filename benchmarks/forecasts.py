"""Forecasts, the evidence and backtests beside `ssm.sample`, in CPU time.

Each verb follows `sample` on one model object, as it does in use. A first round on other objects
has compiled the machine code.
"""

from functools import partial

import everyday
import numpy as np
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

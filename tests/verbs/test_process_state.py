"""A verb leaves the user's process as it found it: on threads and after an error too."""

import itertools
import os
import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from threadpoolctl import threadpool_info

import pymc_ssm_is as ssm
from pymc_ssm_is._inference import many_series

from ..models import QUIET, counts, walk

DATES = pd.date_range("2024", periods=30)
POINT = {"sigma": 0.2}


def dated():
    with pm.Model(coords={"day": DATES}) as model:
        level = walk("level", pm.HalfNormal("sigma"), dims="day")
        pm.Poisson("y", pm.math.exp(level), observed=counts(), dims="day")
    return model


def nonlinear():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        x = ssm.Markov("x", pm.Normal.dist(), lambda last: pm.Laplace.dist(last, sigma), shape=30)
        pm.Poisson("y", pm.math.exp(x), observed=counts())
    return model


def holed(executor, model):
    data = pd.Series(counts(), DATES).drop(DATES[5])
    return ssm.fit_many(
        {key: {"y": data} for key in range(6)}, executor=executor, model=model, **QUIET
    )


VERBS = {
    "fit": lambda model: ssm.fit(model, **QUIET),
    "sample": lambda model: ssm.sample(200, model=model, chains=2, cores=2, **QUIET),
    "smooth": lambda model: ssm.smooth(POINT, model=model, **QUIET),
    "filter": lambda model: ssm.filter(POINT, model=model, **QUIET),
    "residuals": lambda model: ssm.residuals(POINT, model=model, **QUIET),
    "forecast": lambda model: ssm.forecast(POINT, steps=3, model=model, **QUIET),
    "backtest": lambda model: ssm.backtest(POINT, start=27, model=model, **QUIET),
    "log_likelihood": lambda model: ssm.compute_log_likelihood(
        ssm.smooth(POINT, model=model, **QUIET), model=model, predictive=True, **QUIET
    ),
    "compile_likelihood": lambda model: ssm.compile_likelihood(model)(POINT),
    "marginalize": lambda model: ssm.marginalize(model),
    "describe": lambda model: ssm.describe(model),
    "fit_many": lambda model: holed(None, model),
}


def state():
    _, numpy_state, position, *_ = np.random.get_state()  # noqa: NPY002
    return {
        "filters": list(warnings.filters),
        "numpy": (numpy_state.tobytes(), position, np.geterr()),
        "random": random.getstate(),
        "blas": {x["filepath"]: x["num_threads"] for x in threadpool_info()},
        "threads": threading.active_count(),
        "environment": dict(os.environ),
    }


@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")
@pytest.mark.parametrize("verb", VERBS)
def test_nothing_is_left_changed(verb):
    VERBS[verb](dated())  # libraries add filters of their own when they are first imported
    models = [dated() for _ in range(4)]
    with pm.Model() as faulty:
        pm.Poisson("y", pm.math.exp(walk("level", 0.2, shape=3)), observed=[1, -1, 2])
    before = state()
    VERBS[verb](models[0])
    with pytest.raises(ssm.ModelError):
        VERBS[verb](faulty)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(VERBS[verb], models[1:]))
    assert state() == before


@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")
def test_libraries_that_overlap_in_catch_warnings_leave_no_filter(monkeypatch):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))
    turns = itertools.count()

    def racing(*args):
        turn = next(turns)
        if turn == 0:
            with warnings.catch_warnings(action="ignore"):
                first_is_in.set()
                second_is_in.wait(60)
            first_is_out.set()
        elif turn == 1:
            first_is_in.wait(60)
            with warnings.catch_warnings():
                second_is_in.set()
                first_is_out.wait(60)

    monkeypatch.setattr(many_series, "check_time", racing)
    model = dated()
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        holed(pool, model)
    assert first_is_out.is_set()
    assert warnings.filters == before


@numba.njit
def jitted_draw(seed=-1):
    if seed >= 0:
        np.random.seed(seed)  # noqa: NPY002
    return np.random.random()  # noqa: NPY002


@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")
def test_numbas_generator_goes_on_as_if_nothing_had_run():
    expected = [jitted_draw(3), jitted_draw()]
    found = [jitted_draw(3)]
    with nonlinear():
        ssm.smooth(POINT, draws=5, **QUIET)
        ssm.filter(POINT, **QUIET)
        ssm.filter(learn=["sigma"], **QUIET)
        ssm.forecast(POINT, steps=2, **QUIET)
    assert [*found, jitted_draw()] == expected


@pytest.mark.slow
def test_without_numbas_compiler_it_imports_and_says_what_it_needs():
    code = "from tests.models import small, ssm; print('imported'); ssm.fit(small())"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "imported" in done.stdout
    assert "NUMBA_DISABLE_JIT is set" in done.stderr

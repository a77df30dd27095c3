"""Ctrl-C, and a numerical failure, cost no more than they must."""

import logging
import signal

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.common import engine as common
from pymc_ssm_is._engines.sparse import transported_draws
from pymc_ssm_is._results.derived import DerivedVariables

from ...models import QUIET, counts, small, walk


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """Give Ctrl-C its usual handler, which a process in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def panel():
    y = np.array([counts(60, seed) for seed in range(12)])
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", -3, 0.5)
        level = walk("common", sigma, shape=60) + walk("own", 0.2, shape=y.shape)
        pm.Poisson("y", pm.math.exp(level), observed=y)
    return model


def interrupting(monkeypatch, calls):
    """Press Ctrl-C during these calls for the variables of a chunk of draws."""
    plain, count = DerivedVariables.__call__, iter(range(1000))

    def call(*args):
        if next(count) in calls:
            signal.raise_signal(signal.SIGINT)
        return plain(*args)

    monkeypatch.setattr(DerivedVariables, "__call__", call)


@pytest.mark.parametrize(("build", "latent"), [(small, "level"), (panel, "common")])
def test_the_finished_draws_come_back(monkeypatch, caplog, build, latent):
    monkeypatch.setattr(transported_draws, "_CHUNKS_PER_ROUND", 2)
    options = {"model": build(), "chains": 2, "cores": 1, **QUIET}
    whole = ssm.sample(**options).posterior
    interrupting(monkeypatch, [1])
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        result = ssm.sample(**options)
    kept = result.posterior["sigma"].size
    assert 400 < kept < 2000
    assert f"has {kept:,} of 2,000 draws" in caplog.text
    assert result.sample_stats["diverging"].shape == result.posterior["sigma"].shape
    for name in ("sigma", latent):
        mean, sd = whole[name].mean(["chain", "draw"]), whole[name].std(["chain", "draw"])
        assert (abs(result.posterior[name].mean(["chain", "draw"]) - mean) < 0.4 * sd).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_interruption_is_obeyed_at_once(monkeypatch):
    def twice(*args, **kwargs):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(common, "draw_paths", twice)
    with pytest.raises(KeyboardInterrupt):
        ssm.sample(model=small(), **QUIET)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_of_the_users_stays_in_charge(monkeypatch):
    calls = []
    interrupting(monkeypatch, [0])
    before = signal.signal(signal.SIGINT, lambda *args: calls.append(args))
    try:
        result = ssm.sample(model=small(), chains=2, cores=1, **QUIET)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 1
    assert result.posterior["sigma"].size == 2000


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, FloatingPointError])
def test_a_numerical_failure_leads_to_the_next_engine(monkeypatch, error):
    def fail(*args):
        raise error("singular")

    monkeypatch.setattr(transported_draws, "transport_draws", fail)
    result = ssm.sample(100, model=panel(), chains=2, **QUIET)
    assert result.importance.attrs["engine"] == "kalman"
    assert result.posterior["own"].shape == (2, 100, 12, 60)

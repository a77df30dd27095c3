"""`ssm.fit_many` and `ssm.sample_many` against one fit at a time, and on a cluster."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_ssm_is as ssm
from pymc_ssm_is import _compat
from pymc_ssm_is._compat import groups_of

from ..models import QUIET, assert_mean, assert_same_posterior, counts, laplace, statistic, walk

exp = pm.math.exp


def regression(y, x):
    with pm.Model(coords={"day": getattr(y, "index", range(len(y)))}) as model:
        signal = walk("level", pm.HalfNormal("sigma"), 1, 2, dims="day")
        signal += pm.Normal("beta") * pm.Data("x", x, dims="day")
        pm.Poisson("y", pm.Deterministic("rate", exp(signal), dims="day"), observed=y, dims="day")
    return model


def data_set(seed, n, extra=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n + extra)
    y = rng.poisson(np.exp(3 + 0.2 * rng.normal(size=n).cumsum() + 0.3 * x[:n])).astype(float)
    y[rng.integers(n, size=seed % 3)] = np.nan
    return {"y": pd.Series(y, pd.date_range("2020", periods=n) + pd.Timedelta(days=seed)), "x": x}


def assert_same(a, b):
    for name, group in groups_of(a).items():
        assert groups_of(b)[name].equals(group), name


def test_each_result_is_that_of_its_own_model():
    datasets = {(seed, n): data_set(seed, n) for seed, n in enumerate([40, 40, 55, 40, 25])}
    fits = ssm.fit_many(datasets, model=regression(**data_set(9, 30)), method="laplace", **QUIET)
    assert list(fits) == list(datasets)
    for key, data in datasets.items():
        alone, found = ssm.fit(regression(**data), method="laplace", **QUIET), fits[key]
        assert found.fit.attrs["log_likelihood"] == pytest.approx(alone.fit.attrs["log_likelihood"])
        for name in ("sigma", "beta"):
            np.testing.assert_allclose(found.fit[name], alone.fit[name], rtol=1e-3)
        mean, sd, _ = alone.smoothed["rate"].to_numpy()
        assert np.all(abs(statistic(found.smoothed, "rate", "mean") - mean) < 0.15 * sd)
        assert list(found.posterior.indexes["day"]) == list(data["y"].index)
        np.testing.assert_array_equal(found.observed_data["y"], data["y"])
        np.testing.assert_array_equal(found.constant_data["x"], data["x"])


@pytest.mark.parametrize("options", [{}, {"draws": 0, "var_names": ["rate"]}])
def test_forecasts_use_each_data_sets_own_future(options):
    datasets = {seed: data_set(seed, 40, 2) for seed in range(3)}
    datasets[2]["x"][-1] = 10
    fits = ssm.fit_many(datasets, steps=2, model=regression(**data_set(9, 30)), **options, **QUIET)
    for seed, data in datasets.items():
        with regression(data["y"], data["x"][:40]):
            alone = ssm.forecast(fits[seed], data={"x": data["x"][40:]}, **QUIET).predictions
        ours = fits[seed].predictions
        assert ours.indexes["day"].equals(alone.indexes["day"])
        np.testing.assert_allclose(
            ours["rate"].median("draw"), alone["rate"].median("draw"), rtol=0.08
        )


def test_each_posterior_is_that_of_its_own_model():
    datasets = {1: data_set(1, 25, 2), 2: data_set(2, 40, 2), "bad": {"z": 1}}
    with regression(**data_set(9, 30)):
        with pytest.warns(ssm.ReliabilityWarning, match="1 of 3 fits failed"):
            results = ssm.sample_many(datasets, steps=2, **QUIET)
        with ThreadPoolExecutor(2) as pool:
            alone = ssm.sample_many({2: datasets[2]}, steps=2, executor=pool, **QUIET)
        with pytest.raises(TypeError, match="Did you mean 'chains'"):
            ssm.sample_many(datasets, chain=2)
    assert isinstance(results["bad"], ssm.ModelError)
    for name in ("posterior", "predictions"):
        assert groups_of(alone[2])[name].equals(groups_of(results[2])[name])
    for key in (1, 2):
        y, x = datasets[key].values()
        with regression(y, x[:-2]):
            theirs = ssm.sample(chains=2, random_seed=2, progressbar=False)
            future = ssm.forecast(theirs, data={"x": x[-2:]}, **QUIET).predictions
        assert_same_posterior(results[key], theirs, ["sigma", "beta", "level"])
        ours = results[key].predictions
        assert ours.indexes["day"].equals(future.indexes["day"])
        np.testing.assert_allclose(
            *(x["rate"].median(["chain", "draw"]) for x in (ours, future)), rtol=0.06
        )


def test_the_gaps_of_a_data_set_count_for_nothing_in_pymcs_own_sampler():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=counts())
        y = np.r_[1, [np.nan] * 20, 9, 11, 14]
        (result,) = ssm.sample_many({"a": {"y": y}}, nuts_sampler="pymc", **QUIET).values()
    assert_mean(result.posterior["rate"], 37 / 5)


def test_a_bad_data_set_loses_no_other():
    good = data_set(0, 40)
    bad = {
        r"'y' at position \[3\] has the value -1": good
        | {"y": np.where(np.arange(40) == 3, -1, 2)},
        r"'y' takes whole numbers": good | {"y": np.full(40, 0.5)},
        "'y' has no observations": good | {"y": np.full(40, np.nan)},
        "does not fit the rest": good | {"x": np.ones(7)},
        "pm.Data 'x'. Give its values": {"y": good["y"]},
        "other labels along 'day'": {"y": good["y"][:30]},
        "'z' is neither observed": good | {"z": 1},
        "maps variable names to values": [1, 2],
    }
    with regression(**data_set(9, 30)):
        with pytest.warns(ssm.ReliabilityWarning, match="8 of 9 fits failed"):
            fits = ssm.fit_many(bad | {"good": good}, **QUIET)
        assert_same(fits["good"], ssm.fit_many({"good": good}, **QUIET)["good"])
    for message in bad:
        with pytest.raises(ssm.ModelError, match=message):
            raise fits[message]


def test_warnings_stay_with_their_result():
    with pm.Model():
        pm.Poisson(
            "y", exp(ssm.LocalLevel("x", pm.HalfNormal("sigma"), shape=30)), observed=counts()
        )
        with pytest.warns(ssm.ReliabilityWarning, match="1 of 2 fits .* For 'flat'"):
            fits = ssm.fit_many({"flat": {"y": [3, 4] * 10}, "rising": {"y": range(20)}}, **QUIET)
    assert "boundary" in fits["flat"].attrs["warnings"]
    assert not fits["rising"].attrs["warnings"]


def test_an_index_may_differ_between_data_sets():
    def rows(month, y):
        with pm.Model() as model:
            level = ssm.LocalLevel("level", 0.2, shape=6)
            pm.Poisson("y", exp(level[pm.Data("month", month)]), observed=y)
        return model

    datasets = {
        n: {"month": np.random.default_rng(n).integers(6, size=n), "y": counts(n)} for n in (20, 25)
    }
    fits = ssm.fit_many(datasets, model=rows(np.arange(6), counts(6)), method="laplace", **QUIET)
    for n, data in datasets.items():
        expected = laplace(rows(**data))
        assert fits[n].fit.attrs["log_likelihood"] == pytest.approx(expected)


def test_keys_that_print_alike_have_different_seeds():
    with regression(**data_set(9, 30)):
        fits = ssm.fit_many({1: data_set(0, 30), "1": data_set(0, 30)}, draws=5, **QUIET)
    assert not fits[1].posterior["level"].equals(fits["1"].posterior["level"])


def test_a_cancelled_task_loses_no_other():
    class CancelsTheFirst:
        calls = 0

        def submit(self, function, *args):
            future = Future()
            self.calls += 1
            future.cancel() if self.calls == 1 else future.set_result(function(*args))
            return future

    datasets = {"a": data_set(0, 30), "b": data_set(1, 30)}
    with regression(**data_set(9, 30)), pytest.warns(ssm.ReliabilityWarning, match="1 of 2"):
        fits = ssm.fit_many(datasets, executor=CancelsTheFirst(), **QUIET)
    assert isinstance(fits["a"], CancelledError)
    assert fits["b"].fit.attrs["converged"]


class Deadly(dict):
    """A data set that ends the process that reads it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_data_set_that_kills_its_worker_fails_alone():
    datasets = {"a": Deadly(y=[1]), "b": data_set(0, 30), "c": data_set(1, 30)}
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))
    with regression(**data_set(9, 30)), pool:
        with pytest.warns(ssm.ReliabilityWarning, match="1 of 3 fits failed"):
            fits = ssm.fit_many(datasets, executor=pool, **QUIET)
        assert_same(fits["c"], ssm.fit_many({"c": datasets["c"]}, **QUIET)["c"])
    assert isinstance(fits["a"], BrokenExecutor)


@pytest.mark.slow
def test_a_broken_executor_loses_no_result():
    class Broken:
        def submit(self, *args):
            future = Future()
            future.set_exception(BrokenExecutor())
            return future

    with regression(**data_set(9, 30)):
        a, b = (
            ssm.fit_many({0: data_set(0, 30)}, executor=x, **QUIET)[0] for x in (None, Broken())
        )
    assert_same(a, b)


@pytest.mark.skipif(not _compat.PYMC6, reason="results are trees on PyMC 6 only")
def test_a_result_is_the_tree_that_xarray_would_build(monkeypatch):
    with regression(**data_set(9, 30)):
        quick = ssm.fit(draws=5, **QUIET)
        monkeypatch.setattr(_compat, "_can_link", lambda: False)
        plain = ssm.fit(draws=5, **QUIET)
    assert quick.identical(plain)
    assert [(x.path, x.root is quick) for x in quick.subtree] == [
        (x.path, True) for x in plain.subtree
    ]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_serial_results():
    def logp(y, rate):
        return pm.logp(pm.Poisson.dist(rate), y)

    with pm.Model() as model:
        level = walk("level", pm.HalfNormal("sigma"), 1, 2, shape=30)
        pm.CustomDist("y", exp(level), logp=logp, observed=counts())
    datasets = {seed: {"y": data_set(seed, 40 + seed % 2)["y"].to_numpy()} for seed in range(64)}
    options = {"model": model, "draws": 20, **QUIET}
    serial, lost = ssm.fit_many(datasets, **options), {}
    place = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster,
        Client(cluster) as client,
    ):

        def stop_one():
            began, scheduler = time.monotonic(), cluster.scheduler
            while time.monotonic() < began + 300:
                time.sleep(0.005)
                if sum(x.state_counts["memory"] for x in [*scheduler.task_prefixes.values()]) >= 4:
                    break
            nannies = {x.worker_address: x for x in cluster.workers.values()}
            busy = max(scheduler.workers.values(), key=lambda x: len(x.processing))
            lost.update(address=busy.address, tasks=len(busy.processing))
            psutil.Process(nannies[busy.address].pid).kill()

        thread = threading.Thread(target=stop_one)
        thread.start()
        fits = ssm.fit_many(datasets, executor=client, **options)
        thread.join()
        assert lost["tasks"] > 0
        assert lost["address"] not in cluster.scheduler.workers
    for key in datasets:
        assert_same(serial[key], fits[key])


@pytest.mark.slow
def test_a_cluster_gives_the_serial_posteriors():
    datasets = {seed: data_set(seed, 30 + seed) for seed in range(3)}
    options = {"model": regression(**data_set(9, 30)), "draws": 200, **QUIET}
    place = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **place) as cluster,
        Client(cluster) as client,
    ):
        results = ssm.sample_many(datasets, executor=client, **options)
    for key, result in ssm.sample_many(datasets, **options).items():
        assert result.posterior.equals(results[key].posterior)

"""The search for a maximum, where it is hard."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._inference.fitting import search
from pymc_ssm_is._objective.optimise import maximise

from ...models import QUIET, counts, small, statistic, walk

exp = pm.math.exp
ESTIMATES = {"draws": 0, "var_names": [], **QUIET}


@pytest.mark.parametrize("seed", range(4))
def test_an_intercept_beside_a_diffuse_level(seed):
    with pm.Model():
        level = ssm.LocalLevel("x", pm.HalfNormal("sigma"), shape=30)
        pm.Poisson("y", exp(pm.Normal("intercept") + level), observed=counts(30, seed))
        with pytest.raises(ssm.ModelError, match=r"does not (change with|depend on) 'intercept'"):
            ssm.fit(**ESTIMATES)


@pytest.mark.parametrize("unit", [1e2, 1e5])
def test_priors_on_the_wrong_scale_do_not_strand_the_search(unit):
    with pm.Model():
        level = ssm.LocalLevel("x", pm.HalfNormal("sigma", 0.3), shape=100)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=unit * ssm.datasets.nile()["flow"])
        found = ssm.fit(**ESTIMATES).fit
    variances = [(statistic(found, x, "estimate") / unit) ** 2 for x in ("sigma", "noise")]
    np.testing.assert_allclose(variances, [1469.1, 15099], rtol=1e-3)  # Durbin and Koopman, 2.10.3


def test_a_search_that_starts_at_an_sd_of_zero():
    with pm.Model():
        pm.Poisson("y", exp(walk("x", pm.Normal("sigma"), 1, 1, shape=30)), observed=counts())
        found = ssm.fit(**ESTIMATES).fit["sigma"]
    np.testing.assert_allclose(found[:2], ssm.fit(small(), **ESTIMATES).fit["sigma"][:2], rtol=0.01)


def test_a_search_that_ends_at_a_wall_says_so():
    y = np.tile([9, 14, 20, 12, 5, 2, 0, 1, 3], 5)
    with (
        pm.Model()
    ):  # with no link, the rate at a count of 0 reaches 0 before sigma is large enough
        pm.Poisson("y", ssm.LocalLevel("x", pm.HalfNormal("sigma", 0.3), shape=45), observed=y)
        with pytest.warns(
            ssm.ReliabilityWarning, match="values of 'sigma' that have no likelihood"
        ):
            found = ssm.fit(method="laplace", **ESTIMATES).fit
        with pytest.warns(ssm.ReliabilityWarning, match="leaves its range"):
            ssm.backtest({"sigma": 0.9}, start=2, horizon=43, method="laplace", **QUIET)
    assert not found.attrs["converged"]
    assert np.isnan(statistic(found, "sigma", "sd"))


def test_an_optimiser_that_stops_early_warns(monkeypatch):
    real = search.maximise
    monkeypatch.setattr(search, "maximise", lambda *args: real(*args)._replace(converged=False))
    with pytest.warns(ssm.ReliabilityWarning, match="without converging"):
        assert not ssm.fit(small(), draws=0, **QUIET).fit.attrs["converged"]


@pytest.mark.parametrize("peak", [-6, -2.7, 0.4])
@pytest.mark.parametrize("height", [0.01, 1, 50, 0])
def test_a_search_on_the_plateau_finds_any_maximum_inside(peak, height):
    def f(x):  # as a log-likelihood behaves in the log of a small sd
        u = np.exp(2 * (x - peak))
        linear, square = (2 * height, height) if height else (-1, 0)
        return float((linear * u - square * u**2)[0]), 2 * linear * u - 4 * square * u**2

    top = maximise(f, np.array([-20.0]), np.array([True]), np.eye(1), np.array([1.0]))
    assert top.converged
    assert top.boundary[0] == (height == 0)
    assert top.value == pytest.approx(height, abs=1e-5)


def test_estimate_on_the_boundary():
    with pytest.warns(ssm.ReliabilityWarning, match="'sigma' is on the boundary"):
        fit = ssm.fit(small(np.tile([3, 4], 15)), **QUIET).fit
    assert statistic(fit, "sigma", "estimate") < 1e-3
    assert np.isnan(statistic(fit, "sigma", "sd"))

"""Profile likelihoods against a plain optimiser on dense algebra, and against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_ssm_is as ssm

from ... import nonlinear
from ...models import QUIET, counts, small

FLOW = ssm.datasets.nile()["flow"].to_numpy(float)[:60]
FALL = stats.chi2.ppf(0.95, 1) / 2


def local_level(y):
    with pm.Model() as model:
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma", 100), 1000, 500, shape=len(y))
        pm.Normal("y", level, pm.HalfNormal("noise", 100), observed=y)
    return model


def dense_profile(y, sigma):
    steps = np.minimum.outer(*[np.arange(len(y))] * 2)

    def loss(noise):
        covariance = 500**2 + sigma**2 * steps + noise**2 * np.eye(len(y))
        return -stats.multivariate_normal(np.full(len(y), 1000), covariance).logpdf(y)

    return -optimize.minimize_scalar(loss, bounds=(1, 300), options={"xatol": 1e-6}).fun


def profiled(model, name, level=0.95):
    result = ssm.fit(model, draws=0, var_names=[], **QUIET)
    return result, ssm.profile(result, name, level, model=model, **QUIET)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_curve_and_its_interval_are_those_of_dense_algebra(level):
    result, profile = profiled(local_level(FLOW), "sigma", level)
    values = profile["value"].to_numpy()
    np.testing.assert_allclose(
        profile["log_likelihood"], [dense_profile(FLOW, x) for x in values], atol=1e-5
    )
    cutoff = result.fit.attrs["log_likelihood"] - stats.chi2.ppf(level, 1) / 2
    low, high = profile.attrs["interval"]
    assert [dense_profile(FLOW, x) for x in (low, high)] == pytest.approx([cutoff] * 2, abs=1e-3)
    assert values[0] < low < profile.attrs["estimate"] < high < values[-1]


def test_an_interval_from_the_boundary_starts_there():
    y = 1000 + 100 * np.resize([1.0, -1.0, 0.5, -0.7], 40)
    model = local_level(y)
    with pytest.warns(ssm.ReliabilityWarning, match="boundary"):
        result = ssm.fit(model, **QUIET)
    low, high = ssm.profile(result, "sigma", model=model, **QUIET).attrs["interval"]
    assert low == 0
    assert dense_profile(y, high) == pytest.approx(dense_profile(y, 0) - FALL, abs=1e-3)


def test_a_side_that_never_falls_is_infinite():
    with pm.Model() as model:
        level = ssm.LocalLevel("level", 0.2, shape=30)
        y = counts() + np.resize([0, 2, 0, 0, 3], 30)
        pm.NegativeBinomial("y", pm.math.exp(level), pm.Gamma("alpha", 2, 0.1), observed=y)
    profile = ssm.profile({"alpha": 10}, "alpha", model=model, **QUIET)
    assert 0 < profile.attrs["interval"][0] < profile.attrs["interval"][1] == np.inf
    assert ssm.plot_profile(profile).get_xscale() == "log"


def test_an_element_that_reads_several_coordinates():
    """The profile of one share of a multinomial is a binomial likelihood."""
    with small() as model:
        model.add_coord("kind", ["a", "b", "c"])
        shares = pm.Dirichlet("shares", np.ones(3), dims="kind")
        pm.Multinomial("z", 20, shares, observed=[3, 7, 10])
    for label, count in (("shares[a]", 3), ("shares[c]", 10)):
        _, profile = profiled(model, label)
        heights = stats.binom.logpmf(count, 20, profile.attrs["interval"])
        top = stats.binom.logpmf(count, 20, count / 20)
        np.testing.assert_allclose(heights, top - FALL, atol=1e-3)


def test_a_coefficient_of_a_gaussian_model_has_the_usual_interval():
    with pm.Model() as model:
        X = np.random.default_rng(0).normal(size=(60, 2)) * [1, 1e-4]
        level = ssm.LocalLevel("level", 38, shape=60)
        pm.Normal("y", level + X @ pm.Normal("beta", shape=2), 120, observed=FLOW)
    result, profile = profiled(model, "beta[1]")
    estimate, sd, _ = result.fit["beta"][:, 1].to_numpy()
    np.testing.assert_allclose(
        profile.attrs["interval"], stats.norm(estimate, sd).interval(0.95), rtol=1e-3
    )


def test_a_nonlinear_model_falls_to_the_cutoff():
    model = nonlinear.ricker(y=nonlinear.ricker_counts(300))
    result = ssm.fit(model, draws=0, var_names=[], method="laplace", **QUIET)
    profile = ssm.profile(result, "sigma", model=model, method="laplace", **QUIET)
    heights = profile["log_likelihood"]
    assert float(heights.max()) == pytest.approx(result.fit.attrs["log_likelihood"], abs=1e-4)
    at_ends = heights.interp(value=list(profile.attrs["interval"]))
    np.testing.assert_allclose(at_ends, profile.attrs["cutoff"], atol=0.05)


def test_mistakes_are_named():
    with local_level(FLOW):
        point = {"sigma": 30, "noise": 100}
        with pytest.raises(ssm.ModelError, match="Did you mean 'sigma'"):
            ssm.profile(point, "sigm")
        with pytest.raises(ValueError, match="`level`"):
            ssm.profile(point, "sigma", 95)
        with pytest.raises(TypeError, match=r"ssm\.profile"):
            ssm.plot_profile(point)

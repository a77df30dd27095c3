"""The criteria and the covariance of a fit, against statsmodels."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_hess

import pymc_ssm_is as ssm

from ...models import QUIET, counts, statistic

FLOW = ssm.datasets.nile()["flow"].to_numpy(float)


def test_a_local_level_has_the_criteria_and_the_covariance_of_statsmodels():
    with pm.Model():
        noise, step = pm.HalfNormal("noise", 1e4), pm.HalfNormal("step", 1e4)
        level = ssm.LocalLevel("level", step**0.5, 1000, 500, shape=100)
        pm.Normal("y", level, noise**0.5, observed=FLOW)
        result = ssm.fit(draws=0, **QUIET)
    peer = sm.tsa.UnobservedComponents(FLOW, "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known([1000.0], [[500.0**2]])
    theirs = peer.fit(method="nm", xtol=1e-9, ftol=1e-12, maxiter=1000, disp=False)

    attrs = result.fit.attrs
    assert (attrs["n_parameters"], attrs["n_observations"]) == (2, 100)
    assert (attrs["aic"], attrs["bic"]) == pytest.approx((theirs.aic, theirs.bic), abs=1e-5)
    covariance = result.fit_covariance["covariance"]
    assert covariance.dims == ("parameter", "other_parameter")
    assert covariance["parameter"].to_numpy().tolist() == ["noise", "step"]
    np.testing.assert_allclose(
        covariance, np.linalg.inv(-approx_hess(theirs.params, peer.loglike)), rtol=2e-3
    )


def test_elements_have_the_labels_of_arviz_and_gaps_are_not_counted():
    y = np.array([counts(40, seed) for seed in (0, 1)], float) + np.arange(40) // 2
    y[0, :3] = np.nan
    with pm.Model(coords={"site": ["a", "b"], "kind": [10, 20]}):
        sigma = pm.HalfNormal("sigma", 0.5, dims="site")
        beta = pm.Normal("beta", dims=("site", "kind"))
        pm.Dirichlet("shares", np.ones(3))
        X = np.random.default_rng(0).normal(size=(2, 40))
        level = ssm.LocalLevel("level", sigma, shape=(2, 40))
        pm.Poisson("y", pm.math.exp(level + beta @ X), observed=y)
        pm.Multinomial("z", 10, pm.modelcontext(None)["shares"], observed=[2, 3, 5])
        result = ssm.fit(draws=10, **QUIET)
    covariance = result.fit_covariance["covariance"]
    names = ["sigma", "beta", "shares"]
    labels = az.summary(result, var_names=names, kind="stats").index
    assert covariance["parameter"].to_numpy().tolist() == labels.tolist()
    sds = np.concatenate([statistic(result.fit, x, "sd").ravel() for x in names])
    np.testing.assert_allclose(np.sqrt(covariance.to_numpy().diagonal()), sds)
    shares = np.array([0.2, 0.3, 0.5])
    multinomial = (np.diag(shares) - np.outer(shares, shares)) / 10
    np.testing.assert_allclose(covariance[-3:, -3:], multinomial, atol=1e-5)
    assert (result.fit.attrs["n_parameters"], result.fit.attrs["n_observations"]) == (8, 80)


def test_an_estimate_on_its_boundary_has_no_covariance():
    with pm.Model():
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma"), shape=40)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=np.resize([1.0, -1.0], 40))
        with pytest.warns(ssm.ReliabilityWarning, match="boundary"):
            covariance = ssm.fit(draws=0, **QUIET).fit_covariance["covariance"]
    assert np.isnan(covariance).to_numpy().tolist() == [[True, True], [True, False]]

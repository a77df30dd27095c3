"""Auxiliary residuals against statsmodels, dense algebra and quadrature."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import ar1, counts, walk

FLOW = ssm.datasets.nile()["flow"].to_numpy(float)


def auxiliary(**options):
    return ssm.residuals(kind="auxiliary", random_seed=1, **options)


def by_statsmodels(y, variances, **options):
    """Return the residuals of the observations, and those of each disturbance of the state."""
    peer = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **options).smooth(variances)
    explained = variances[0] - peer.smoother_results.smoothed_measurement_disturbance_cov[0, 0]
    left = peer.smoother_results.smoothed_state_disturbance_cov.diagonal()
    with np.errstate(all="ignore"):
        steps = peer.smoother_results.smoothed_state_disturbance.T / np.sqrt(variances[1:] - left)
        return peer.smoother_results.smoothed_measurement_disturbance[0] / np.sqrt(explained), steps


@pytest.mark.parametrize("gaps", [[], [5, 6, 60]])
def test_the_nile_has_its_outlier_and_its_break(gaps):
    y = FLOW.copy()
    y[gaps] = np.nan
    with pm.Model(coords={"year": range(1871, 1971)}):
        pm.Normal("y", ssm.LocalLevel("level", 38.0, dims="year"), 123.0, observed=y, dims="year")
        ours = auxiliary()
    outliers, steps = by_statsmodels(y, np.array([123.0, 38.0]) ** 2, level="llevel")
    assert list(ours) == ["y", "level"]
    np.testing.assert_allclose(ours["y"], np.where(np.isnan(y), np.nan, outliers), atol=1e-6)
    np.testing.assert_allclose(ours["level"], steps[:, 0], atol=1e-6)
    assert [int(abs(x).idxmax()) for x in ours.values()] == [1913, 1898]
    labels = [[x.get_text() for x in ax.texts] for ax in ssm.plot_residuals(ours)]
    assert labels == [["1913"], ["1898"]]


def test_a_slope_and_a_season():
    y = np.log(ssm.datasets.ukgas().to_numpy(float)[:, 0])
    with pm.Model():
        trend = ssm.LocalLinearTrend("trend", 0.02, 0.003, shape=y.size)
        pm.Normal("y", trend + ssm.Seasonal("season", 4, 0.05, shape=y.size), 0.04, observed=y)
        ours = auxiliary()
    variances = np.array([0.04, 0.02, 0.003, 0.05]) ** 2
    outliers, steps = by_statsmodels(y, variances, level="lltrend", seasonal=4)
    assert list(ours) == ["y", "trend", "trend_state", "season"]
    np.testing.assert_allclose(ours["y"], outliers, atol=1e-5)
    inner = slice(3, -2)  # at the ends the data say nothing of some steps
    np.testing.assert_allclose(ours["trend_state"][inner], steps[inner, :2], atol=1e-5)
    np.testing.assert_allclose(ours["season"][inner], steps[inner, 2], atol=1e-5)


def test_plain_pymc_processes_and_a_signal_with_a_negative_sign():
    y = FLOW[:30] / 100
    with pm.Model():
        signal = walk("x", 0.4, -10, 3, shape=30) + 0.3 * pm.Normal("z", shape=30).cumsum()
        pm.Normal("y", -signal, 1.2, observed=y)
        ours = auxiliary()
    prior = oracle.walk(30, 0.4, -10, 3) + oracle.proper(0, 0.3 * np.tri(30))
    found = oracle.laplace(prior.map(-np.eye(30)), oracle.normal(y, 1.2))
    shocks = found.shocks / np.sqrt(1 - found.cov.diagonal())
    np.testing.assert_allclose(ours["x"], [*shocks[1:30], np.nan], atol=1e-7)
    np.testing.assert_allclose(ours["z"], shocks[30:], atol=1e-7)
    precision = np.linalg.inv(prior.loading @ prior.loading.T + 1.2**2 * np.eye(30))
    expected = precision @ (y - 10) / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(ours["y"], expected, atol=1e-7)


@pytest.mark.parametrize("family", ["Poisson", "Gamma"])
def test_other_families_have_the_score_of_each_value_given_the_others(family):
    y = counts(25) + 3.0
    y[12] = 30
    law = stats.poisson if family == "Poisson" else lambda mean: stats.gamma(10, scale=mean / 10)
    with pm.Model():
        mean = pm.math.exp(2 + ar1("x", 0.8, 0.2, shape=25))
        if family == "Poisson":
            pm.Poisson("y", mean, observed=y)
        else:
            pm.Gamma("y", 10, 10 / mean, observed=y)
        ours = auxiliary()["y"].to_numpy()
    grid = np.linspace(-2.5, 2.5, 301)
    at_grid = law(np.exp(2 + grid))
    logp = (at_grid.logpmf if family == "Poisson" else at_grid.logpdf)(y[:, None])
    start, steps = stats.norm.pdf(grid, 0, 1 / 3), stats.norm.pdf(grid, 0.8 * grid[:, None], 0.2)
    for t in range(25):
        _, _, others = oracle.on_grid(grid, start, steps, logp * (np.arange(25) != t)[:, None])
        below = y[t] - (family == "Poisson")
        low, high = (stats.norm.ppf(others[t] @ at_grid.cdf(x)) for x in (below, y[t]))
        margin = 0.02 + 0.03 * abs(high)  # the cavity is Gaussian, and the true law is not quite
        assert low - margin < ours[t] < high + margin
    assert ours.argmax() == 12


def test_each_element_of_a_vector_is_given_the_rest_of_it():
    noise = np.array([[1.0, 0.9, 0.2], [0.9, 2.0, 0.0], [0.2, 0.0, 0.5]])
    y = np.random.default_rng(0).normal(size=(12, 3))
    y[4, 1] = y[7] = np.nan
    with pm.Model():
        pm.MvNormal("y", walk("x", 0.3, shape=(3, 12)).T, noise, observed=y)
        ours = auxiliary()["y"].to_numpy().ravel()
    steps = oracle.walk(12, 0.3).loading
    seen = ~np.isnan(y).ravel()
    covariance = np.kron(steps @ steps.T, np.eye(3)) + np.kron(np.eye(12), noise)
    precision = np.linalg.inv(covariance[seen][:, seen])
    expected = precision @ y.ravel()[seen] / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(ours[seen], expected, atol=1e-8)
    assert np.isnan(ours[~seen]).all()


def test_terms_with_two_signals_are_standard_normal():
    rng = np.random.default_rng(0)
    x, h = (0.1 * rng.normal(size=400).cumsum() for _ in range(2))
    with pm.Model():
        mean, log_sd = (walk(name, 0.1, shape=400) for name in "xh")
        pm.Normal("y", mean, pm.math.exp(log_sd), observed=rng.normal(x, np.exp(h)))
        ours = auxiliary(var_names="y")["y"]
    assert stats.kstest(ours, "norm").pvalue > 0.01


def test_a_value_that_alone_determines_a_state_has_none():
    pulse = np.arange(30) == 7
    with pm.Model():
        signal = ssm.LocalLevel("x", 38.0, shape=30) + ssm.DynamicRegression("b", pulse, 0)
        pm.Normal("y", signal, 123.0, observed=FLOW[:30])
        ours = auxiliary()
    np.testing.assert_array_equal(np.isnan(ours["y"]), pulse)
    assert list(ours) == ["y", "x"]


def test_mistakes_are_named():
    with pm.Model():
        steps = pm.StudentT.dist(4, sigma=0.2)
        x = pm.RandomWalk("x", innovation_dist=steps, init_dist=pm.Normal.dist(), shape=30)
        pm.Poisson("y", pm.math.exp(x), observed=counts())
        with pytest.raises(ssm.ModelError, match="Normal noise, which 'x' has not"):
            auxiliary()
        with pytest.raises(ValueError, match="`kind`"):
            ssm.residuals(kind="smoothed")
    with pm.Model():
        pm.Poisson("y", pm.math.exp(walk("x", 0.2, shape=30)), observed=counts())
        with pytest.raises(ssm.ModelError, match="Choose from 'y', 'x'"):
            auxiliary(var_names="z")

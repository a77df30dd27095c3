"""Residuals, against statsmodels and quadrature."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import QUIET, counts
from ...panels import ar_counts, as_two_states, on_grid, without

exp = pm.math.exp


def test_gaussian_residuals_equal_statsmodels():
    gas = np.log(ssm.datasets.ukgas()["gas"]).mask(lambda y: np.arange(108) == 30)
    with pm.Model(coords={"quarter": gas.index}):
        signal = ssm.LocalLinearTrend("trend", 0.05, 0.01, dims="quarter")
        signal += ssm.Seasonal("season", 4, 0.1, dims="quarter")
        pm.Normal("y", signal, 0.1, observed=gas, dims="quarter")
        found = ssm.residuals(**QUIET)["y"]
    options = {"level": "lltrend", "seasonal": 4, "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(gas, **options).filter([0.01, 0.0025, 1e-4, 0.01])
    expected = np.where(
        gas.isna() | (np.arange(108) < 5), np.nan, theirs.standardized_forecasts_error[0]
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert found.dims == ("quarter",)


def test_residuals_of_vectors_are_the_whitened_data():
    y, noise = np.random.default_rng(0).normal(size=(6, 2)), np.array([[1, 0.5], [0.5, 2]])
    with pm.Model():
        pm.MvNormal("y", ssm.LocalLevel("x", 0.5, init_sigma=1, shape=(2, 6)).T, noise, observed=y)
        found = ssm.residuals(**QUIET)["y"].to_numpy()
    loading = oracle.walk(6, 0.5).loading
    cov = np.kron(loading @ loading.T, np.eye(2)) + np.kron(np.eye(6), noise)
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(np.linalg.cholesky(cov), y.ravel()))


@pytest.mark.parametrize(
    ("build", "method"), [(ar_counts, "auto"), (ar_counts, "bootstrap"), (as_two_states, "auto")]
)
def test_count_residuals_lie_within_their_probability(build, method):
    y = without(counts(30, 3), 7)
    found = special.ndtr(ssm.residuals(model=build(y), method=method, **QUIET)["y"].to_numpy())
    assert np.array_equal(np.isnan(found), np.isnan(y))
    places = []
    for t in np.flatnonzero(~np.isnan(y)):
        grid, _, laws, _ = on_grid(np.r_[y[:t], np.nan])
        low, high = stats.poisson.cdf([[y[t] - 1], [y[t]]], np.exp(1 + grid)) @ laws[-1]
        assert low - 0.03 < found[t] < high + 0.03
        places.append((found[t] - low) / (high - low))
    assert stats.kstest(places, "uniform").pvalue > 0.001

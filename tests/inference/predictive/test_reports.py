"""A filter's efficiency over time, against quadrature and its own threshold."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import QUIET, counts, nile, small, walk

Y = np.where(np.isin(range(30), [4, 5]), np.nan, counts())
POINT = {"sigma": 0.3}


def test_the_efficiency_of_a_bootstrap_filter_is_that_of_a_grid():
    grid = np.linspace(-5, 7, 600)
    start, steps = stats.norm.pdf(grid, 1, 1), stats.norm.pdf(grid, grid[:, None], 0.3)
    logp = np.nan_to_num(stats.poisson.logpmf(Y[:, None], np.exp(grid)))
    _, filtered, _ = oracle.on_grid(grid, start, steps, logp)
    predicted = np.vstack([start, filtered[:-1] @ steps])
    first, second = (np.sum(predicted * np.exp(k * logp), 1) / predicted.sum(1) for k in (1, 2))
    method = ssm.Bootstrap(50_000, threshold=1)
    found = ssm.filter(POINT, model=small(Y), method=method, **QUIET).importance
    assert found["week"].to_numpy().tolist() == list(range(100, 130))
    np.testing.assert_allclose(found["efficiency"], first**2 / second, atol=0.015)
    np.testing.assert_array_equal(found["resampled"], ~np.isnan(Y))


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("threshold", [0, 0.5])
@pytest.mark.parametrize("kind", [ssm.Bootstrap, ssm.Guided])
def test_uneven_weights_are_resampled(kind, threshold, lag):
    method = kind(20_000, threshold=threshold)
    result = ssm.filter(POINT, model=small(Y[:15]), lag=lag, method=method, **QUIET)
    found = result.importance
    np.testing.assert_array_equal(found["resampled"], found["efficiency"] < threshold)
    assert found["resampled"].any() == bool(threshold)
    assert float(found["efficiency"].min()) == pytest.approx(result.filtered.attrs["efficiency"])


def test_learning_and_refitting_report_too():
    learned = ssm.filter(model=small(), learn="sigma", **QUIET).importance
    np.testing.assert_array_equal(learned["resampled"], learned["efficiency"] < 0.5)
    refitted = ssm.filter(POINT, model=small(), method="eis", **QUIET).importance
    assert refitted["efficiency"][refitted["resampled"]].max() < 0.5
    assert 0 < refitted["resampled"].sum() < 30


def test_the_kalman_filter_loses_nothing():
    found = ssm.filter(model=nile(), **QUIET).importance
    assert (found["efficiency"] == 1).all()
    assert not found["resampled"].any()


def test_a_panel_has_the_figures_of_its_worst_series():
    y = np.array([counts(), counts()])
    y[1, 20] = 12
    with pm.Model():
        pm.Poisson("y", pm.math.exp(walk("x", 0.3, 1, shape=(2, 30))), observed=y)
        found = ssm.filter(method=ssm.Bootstrap(100_000), **QUIET).importance
    assert found["efficiency"].to_numpy().argmin() == 20

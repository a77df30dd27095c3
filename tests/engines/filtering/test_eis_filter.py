"""The filter that refits its proposal as the data arrive."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ... import models
from ...models import QUIET, counts
from ...panels import as_two_states, on_grid

exp = pm.math.exp


def test_filter_follows_a_fixed_season():
    with models.van():
        filtered = ssm.filter(models.VAN, var_names=["level"], **QUIET).filtered
        smoothed = ssm.smooth(models.VAN, draws=0, **QUIET).smoothed
        with pytest.warns(ssm.ReliabilityWarning) as caught:
            ssm.filter(models.VAN, var_names=[], method="guided", **QUIET)
    assert "lost the state" in str(caught[0].message)
    assert filtered["log_predictive"].sum() == pytest.approx(-526.5719, abs=0.15)
    np.testing.assert_allclose(filtered["level"][:2, -1], smoothed["level"][:2, -1], atol=0.012)


def test_refitted_filter_agrees_with_quadrature_and_ignores_later_data():
    y = counts(15)
    a, b = (
        ssm.filter(model=as_two_states(x), **QUIET).filtered for x in (y, np.r_[y[:12], 9, 9, 9])
    )
    grid, value, laws, _ = on_grid(y)
    np.testing.assert_allclose(a["x"][0], laws @ grid, atol=0.05)
    assert a["log_predictive"].sum() == pytest.approx(value, abs=0.1)
    np.testing.assert_allclose(a["x"][:, :12], b["x"][:, :12], atol=1e-7)


def test_refitted_filter_waits_for_diffuse_states():
    y, law = counts(20) + 5, 1.0 * (np.arange(20) >= 12)
    with pm.Model():
        signal = ssm.LocalLevel("level", 0.1, shape=20) + ssm.Seasonal("season", 3, shape=20)
        pm.Poisson("y", exp(signal + ssm.DynamicRegression("law", law, 0)), observed=y)
        filtered, residuals = ssm.filter(**QUIET).filtered, ssm.residuals(**QUIET)["y"]
        value = ssm.compile_likelihood()({}, 1).value
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [0, 1, 2, 12]
    assert np.flatnonzero(np.isnan(filtered["level"][0])).tolist() == [0, 1]
    assert np.flatnonzero(np.isnan(filtered["law_state"][0, :, 0])).tolist() == list(range(12))
    assert filtered["log_predictive"].sum() == pytest.approx(value, abs=0.1)

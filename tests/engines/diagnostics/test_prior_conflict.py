"""A start whose prior is far from the data gets a warning."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ...models import QUIET, ar1, walk


def test_initial_prior_far_from_the_data():
    with pm.Model():
        level = walk("level", pm.HalfNormal("sigma", 100), 0, 10, shape=100)
        pm.Normal("y", level, 123, observed=ssm.datasets.nile()["flow"])
        for verb in (
            ssm.fit,
            lambda **k: ssm.smooth({"sigma": 38}, **k),
            lambda **k: ssm.sample(50, **k),
        ):
            with pytest.warns(ssm.ReliabilityWarning, match="start of 'level' is 1. sds away"):
                verb(**QUIET)


def test_leading_zeros_are_no_conflict_with_the_prior():
    # Left to the data, the start would run off to minus infinity, and gain next to nothing.
    y = np.r_[np.zeros(30), 1, 0, 2]
    with pm.Model():
        pm.Poisson("y", pm.math.exp(ar1("x", 0.5, 0.1, shape=y.size)), observed=y)
        assert -0.1 < ssm.smooth(**QUIET).smoothed["x"][0, 0] < 0
    with pm.Model():  # ... but here each zero has a probability of exp(-55)
        pm.Poisson("y", pm.math.exp(walk("x", 0.01, 4, 0.1, shape=y.size)), observed=y)
        with pytest.warns(ssm.ReliabilityWarning, match="start of 'x' is .* sds away"):
            ssm.smooth(**QUIET)

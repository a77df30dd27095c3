"""Hyperparameters as users give them."""

import pandas as pd
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, counts, laplace, small, walk

exp = pm.math.exp


def test_params_are_matched_by_label():
    with pm.Model(coords={"town": ["north", "east"], "t": range(30)}) as model:
        level = walk("x", pm.HalfNormal("sigma", dims="town"), dims=("town", "t"))
        pm.Poisson("y", exp(level), observed=[counts(30, 0), counts(30, 1)])
    given = pd.Series({"east": 0.5, "north": 0.01}).rename_axis("town")
    for sigma in (given, given.to_xarray()):
        assert laplace(model, {"sigma": sigma}) == laplace(model, {"sigma": [0.01, 0.5]})
    with pytest.raises(ssm.ModelError, match="'sigma' is labelled along 'town' from west"):
        laplace(model, {"sigma": given.rename({"east": "west"})})


def test_parts_of_a_result_as_params():
    with small():
        result = ssm.smooth({"sigma": 0.2}, draws=5, **QUIET)
        assert ssm.forecast(result.sel(chain=0), 2, **QUIET).predictions["y"].shape == (1, 5, 2)
        assert ssm.smooth(result.sel(draw=0), **QUIET).posterior["level"].shape == (1, 1, 30)
        with pytest.raises(TypeError, match="Pass the whole result"):
            ssm.forecast(result.posterior, 2)

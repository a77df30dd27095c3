"""A model that is written with `pymc.dims` is the one that is written with axes."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ...models import QUIET, laplace

STEPS, NOISE = np.random.default_rng(0).normal(0, 0.5, (2, 3, 12))
Y = STEPS.cumsum(axis=1) + NOISE
PRICE = np.cos(np.arange(12.0))
COORDS = {"shop": list("abc"), "day": range(12)}
POINT = {"sigma": np.array([0.3, 0.4, 0.5]), "noise": 0.2, "beta": 0.1}


def with_names(order=("shop", "day")):
    with pm.Model(coords=COORDS) as model:
        price = pmd.Data("price", PRICE, dims=("day",))
        steps = pmd.Normal("z", 0, pmd.HalfNormal("sigma", dims=("shop",)), dims=order)
        level = pmd.Deterministic("level", steps.cumsum("day"), dims=("shop", "day"))
        mean = level + pmd.Normal("beta") * price
        y = pmd.Data("sales", Y, dims=("shop", "day"))
        pmd.Normal("y", mean, pmd.HalfNormal("noise"), observed=y, dims=("shop", "day"))
    return model


def with_axes():
    with pm.Model(coords=COORDS) as model:
        price = pm.Data("price", PRICE, dims="day")
        steps = pm.Normal("z", 0, pm.HalfNormal("sigma", dims="shop")[:, None], dims=[*COORDS])
        level = pm.Deterministic("level", steps.cumsum(1), dims=("shop", "day"))
        mean = level + pm.Normal("beta") * price
        y = pm.Data("sales", Y, dims=("shop", "day"))
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y, dims=("shop", "day"))
    return model


def exact(y):
    time = np.minimum.outer(np.arange(1, 13), np.arange(1, 13))
    laws = [
        stats.multivariate_normal(0.1 * PRICE, s**2 * time + 0.04 * np.eye(12))
        for s in POINT["sigma"]
    ]
    return sum(law.logpdf(row) for law, row in zip(laws, y, strict=True))


@pytest.mark.parametrize("order", [("shop", "day"), ("day", "shop")])
def test_the_likelihood_is_the_dense_one_and_follows_new_data(order):
    model = with_names(order)
    assert laplace(model, POINT) == pytest.approx(exact(Y))
    pm.set_data({"sales": 2 * Y}, model=model)
    assert laplace(model, POINT) == pytest.approx(exact(2 * Y))
    assert ssm.smooth(POINT, model=model, draws=2, **QUIET).posterior["z"].dims[2:] == order


def test_the_verbs_give_what_they_give_for_axes():
    def results(model):
        common = {"model": model, **QUIET}
        sampled = ssm.sample(100, tune=100, chains=1, **common)
        return [
            sampled.posterior,
            ssm.fit(objective="posterior", draws=5, **common).posterior,
            ssm.forecast(sampled, steps=2, data={"price": [1.0, 0.0]}, **common).predictions,
            ssm.compute_log_likelihood(sampled, **common).log_likelihood,
            ssm.filter(POINT, **common).filtered,
            ssm.residuals(POINT, **common),
            ssm.backtest(POINT, start=9, **common),
        ]

    for ours, theirs in zip(results(with_names()), results(with_axes()), strict=True):
        for name, values in theirs.data_vars.items():
            assert ours[name].dims == values.dims
            np.testing.assert_allclose(ours[name], values, atol=1e-6)


def test_the_marginal_model_has_the_hyperparameters():
    assert [x.name for x in ssm.marginalize(with_names()).free_RVs] == ["sigma", "beta", "noise"]


def test_core_dims_that_are_not_last_are_refused_by_name():
    with pm.Model(coords=COORDS) as model:
        effect = pmd.ZeroSumNormal("effect", core_dims=("shop",), dims=("shop", "day"))
        pmd.Normal("y", effect, observed=pmd.as_xtensor(Y, dims=("shop", "day")))
    with pytest.raises(ssm.ModelError, match="'effect' does not have its core dims last"):
        ssm.describe(model)

"""A misread model is noticed where its answer lies, and another engine takes over."""

import logging
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._density.expression import Expr
from pymc_ssm_is._graph import shapes
from pymc_ssm_is._objective import unconstrained
from pymc_ssm_is._recognition import sparse_space
from pymc_ssm_is._recognition.latents.tracer import Tracer
from pymc_ssm_is._recognition.observations import scalar_ops

from ... import oracle
from ...models import QUIET, counts, statistic, walk

Y = np.random.default_rng(0).normal(size=12).cumsum()


def exact_moments(grid, prior, log_likelihood):
    return oracle.grid_posterior(grid, [log_likelihood(x) for x in grid], prior)


def assert_taken_over(caplog, model, name, mean, sd):
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        result = ssm.sample(model=model, chains=2, cores=1, target_accept=0.95, **QUIET)
    assert "our log density is not that of the model" in caplog.text
    assert float(result.posterior[name].mean()) == pytest.approx(mean, abs=0.25 * sd)
    assert float(result.posterior[name].std()) == pytest.approx(sd, rel=0.2)
    return result.importance.attrs["engine"]


@pytest.mark.slow
def test_a_function_that_is_wrong_away_from_the_start(monkeypatch, caplog):
    monkeypatch.setitem(scalar_ops._SCALAR, "tanh", lambda x: Expr("sin", x))
    with pm.Model() as model:
        noise = pt.exp(pt.tanh(pm.Normal("b", 0, 2)))
        pm.Normal("y", 0.1 * pm.Normal("x", shape=12).cumsum(), noise, observed=2 * Y)

    def log_likelihood(b):
        density = oracle.normal(2 * Y, np.exp(np.tanh(b)))
        return oracle.laplace(oracle.walk(12, 0.1, 0, 0.1), density).value

    moments = exact_moments(np.linspace(-8, 10, 181), stats.norm(0, 2), log_likelihood)
    assert assert_taken_over(caplog, model, "b", *moments) == "joint"
    with pytest.raises(ssm.ModelError, match="not that of the model at b = "):
        ssm.fit(model, **QUIET)


def test_a_wrong_prior_of_the_latents(monkeypatch):
    right = Tracer.standard_deviation
    monkeypatch.setattr(Tracer, "standard_deviation", lambda self, x: right(self, x**2))
    with pm.Model():
        x = walk("x", pm.HalfNormal("sigma"), shape=30)
        pm.Poisson("y", pt.exp(x), observed=counts())
        with pytest.raises(ssm.ModelError, match="not that of the model at sigma = "):
            ssm.fit(**QUIET)


def test_the_next_engine_takes_over_from_the_sparse_one(monkeypatch, caplog):
    def panel():
        y = np.array([counts(60, seed) for seed in range(12)])
        with pm.Model() as model:
            common = walk("common", pm.HalfNormal("sigma", 0.2), shape=60)
            pm.Poisson("y", pt.exp(common + walk("own", 0.2, shape=y.shape)), observed=y)
        return model

    right = ssm.sample(200, model=panel(), chains=2, **QUIET)
    assert right.importance.attrs["engine"] == "sparse"
    cheapest = sparse_space._cheapest

    def too_tight(network, rows, density):
        prior = replace(rows.prior, weight=2 * rows.prior.weight)
        return cheapest(network, rows._replace(prior=prior), density)

    monkeypatch.setattr(sparse_space, "_cheapest", too_tight)
    result = ssm.sample(200, model=panel(), chains=2, **QUIET)
    assert "The engine 'sparse' is set aside" in caplog.text
    assert result.importance.attrs["engine"] == "kalman"
    sigma = right.posterior["sigma"]
    assert float(result.posterior["sigma"].mean()) == pytest.approx(
        float(sigma.mean()), abs=0.4 * float(sigma.std())
    )


@pytest.mark.slow
def test_a_bound_that_the_model_does_not_have(monkeypatch, caplog):
    right = unconstrained.log_prior

    def cut_off(snapshot, name):
        return pt.switch(snapshot.free[name].placeholder > 0.5, -np.inf, right(snapshot, name))

    monkeypatch.setattr(unconstrained, "log_prior", cut_off)
    with pm.Model() as model:
        pm.Normal("y", walk("x", 1, shape=12), 1, observed=Y)
        pm.Normal("b")
    assert_taken_over(caplog, model, "b", 0, 1)


def test_a_wrong_copy_leaves_the_model_to_pymc(monkeypatch, caplog):
    monkeypatch.setattr(shapes.Shapes, "varies", lambda self, var: False)
    values = np.arange(1.0, 6.0)
    with pm.Model() as model:
        tau = pm.DiscreteUniform("tau", 0, 4)
        pm.Normal("z", pt.constant(values)[tau:].mean(), 0.5, observed=4.2)
    mass = special.softmax([stats.norm.logpdf(4.2, values[k:].mean(), 0.5) for k in range(5)])
    result = ssm.sample(2000, model=model, chains=2, cores=1, **QUIET)
    assert "our log density is not that of the model" in caplog.text
    assert float(result.posterior["tau"].mean()) == pytest.approx(mass @ np.arange(5), abs=0.2)


def test_the_rounding_of_pymcs_own_formula_is_no_mismatch():
    y = 1e15 * np.exp(0.1 * Y)
    with pm.Model():
        pm.Poisson("y", pt.exp(walk("x", pm.HalfNormal("sigma"), 35, shape=12)), observed=y.round())
        fit = ssm.fit(draws=0, var_names=[], method="laplace", **QUIET).fit
    assert statistic(fit, "sigma", "estimate") == pytest.approx(
        0.1 * np.sqrt(np.mean(np.diff(Y) ** 2)), rel=1e-3
    )

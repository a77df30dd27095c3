"""Our processes in PyMC's own functions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model_graph import ModelGraph
from scipy import stats

import pymc_ssm_is as ssm

from ..models import QUIET

N = 20
Y = np.random.default_rng(0).normal(size=N)
START = pm.Normal.dist(0, 1)

WITH_DENSITY = {
    "level": lambda sd, **k: ssm.LocalLevel("x", sd, shape=N, **k),
    "trend": lambda sd, **k: ssm.LocalLinearTrend("x", sd, sd / 2, shape=N, **k),
    "cycle": lambda sd, **k: ssm.Cycle("x", 6.5, 0.8, sd, shape=N),
    "ar1": lambda sd, **k: ssm.ARMA("x", [0.5], sigma=sd, shape=N),
    "var": lambda sd, **k: ssm.VAR("x", 0.5 * np.eye(2), sd**2 * np.eye(2), shape=(N, 2))[:, 0],
    "markov": lambda sd, **k: ssm.Markov(
        "x", START, lambda x: pm.Normal.dist(pt.sin(x), sd), shape=N
    ),
}
WITHOUT_DENSITY = {
    "season": lambda sd, **k: ssm.Seasonal("x", 4, sd, shape=N, **k),
    "ar2": lambda sd, **k: ssm.ARMA("x", [0.5, 0.2], sigma=sd, shape=N),
}
PROCESSES = WITH_DENSITY | WITHOUT_DENSITY


def model_of(name, **keywords):
    with pm.Model() as model:
        x = PROCESSES[name](pm.HalfNormal("sigma"), **keywords)
        pm.Normal("y", pm.Deterministic("mean", 2 * x), 1, observed=Y)
    return model


@pytest.mark.parametrize("name", PROCESSES)
def test_the_graph_has_its_plates(name):
    plates = ModelGraph(model_of(name)).get_plates()
    lengths = {x.var.name: plate.dim_info.lengths for plate in plates for x in plate.variables}
    assert lengths["mean"] == lengths["y"] == (N,)


@pytest.mark.parametrize("name", PROCESSES)
def test_prior_draws_need_a_proper_start(name):
    model = model_of(name, init_sigma=1)
    assert np.isfinite(pm.draw(model["y"], 3, random_seed=1, mode="FAST_COMPILE")).all()
    if name in ("level", "trend", "season"):
        with pytest.raises(ssm.ModelError, match="finite init_sigma"):
            pm.draw(model_of(name)["y"], random_seed=1, mode="FAST_COMPILE")


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_the_gradient_is_that_of_the_density(name):
    model = model_of(name)
    rng = np.random.default_rng(1)
    point = {k: rng.normal(0, 0.3, x.shape) for k, x in model.initial_point().items()}
    direction = {k: rng.normal(size=x.shape) for k, x in point.items()}
    logp = model.compile_logp(mode="FAST_COMPILE")
    above, below = (
        logp({k: x + h * direction[k] for k, x in point.items()}) for h in (1e-6, -1e-6)
    )
    gradient = model.compile_dlogp(mode="FAST_COMPILE")(point)
    slope = gradient @ np.concatenate([x.ravel() for x in direction.values()])
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("shape", [(6,), (3, 6)])
def test_the_density_of_a_markov_process(shape):
    with pm.Model():
        x = ssm.Markov("x", START, lambda last: pm.Normal.dist(pt.sin(last), 0.5), shape=shape)
    path = np.random.default_rng(0).normal(size=shape)
    later = stats.norm.logpdf(path[..., 1:], np.sin(path[..., :-1]), 0.5)
    expected = np.concatenate([stats.norm.logpdf(path[..., :1]), later], axis=-1)
    np.testing.assert_allclose(pm.logp(x, path).eval(mode="FAST_COMPILE"), expected, rtol=1e-6)


def test_the_density_of_a_markov_process_of_vectors():
    with pm.Model():
        start = pm.Normal.dist(shape=2)
        x = ssm.Markov(
            "x", start, lambda v: pm.MvNormal.dist(v[::-1] ** 2, np.eye(2)), shape=(6, 2)
        )
    path = np.random.default_rng(0).normal(size=(6, 2))
    means = np.r_[np.zeros((1, 2)), path[:-1, ::-1] ** 2]
    expected = stats.norm.logpdf(path, means).sum(-1)
    np.testing.assert_allclose(pm.logp(x, path).eval(mode="FAST_COMPILE"), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["level", "var", "markov"])
def test_pm_sample_agrees_with_ours(name):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("mean", WITH_DENSITY[name](0.5)), 1, observed=Y)
        theirs = pm.sample(1000, tune=500, chains=1, **QUIET).posterior["mean"]
        ours = ssm.sample(1000, **QUIET).posterior["mean"]
    np.testing.assert_allclose(
        theirs.mean(("chain", "draw")), ours.mean(("chain", "draw")), atol=0.12
    )


@pytest.mark.parametrize("name", WITHOUT_DENSITY)
def test_without_a_density_pymc_points_to_ours(name):
    with model_of(name):
        result = ssm.smooth({"sigma": 0.3}, draws=3, **QUIET)
        with pytest.raises(ssm.ModelError, match=r"ssm.compute_log_likelihood"):
            pm.compute_log_likelihood(result, progressbar=False)


@pytest.mark.parametrize("axes", [{"shape": N}, {"dims": "t"}])
@pytest.mark.parametrize("name", ["ar", "ma", "sigma"])
def test_arma_with_a_value_per_step_points_to_linear_gaussian(name, axes):
    per_step = np.full(N - 1, 0.5)
    with pm.Model(coords={"t": range(N)}), pytest.raises(ssm.ModelError, match="LinearGaussian"):
        ssm.ARMA("x", **{name: per_step if name == "sigma" else [per_step]}, **axes)

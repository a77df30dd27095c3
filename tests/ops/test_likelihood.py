"""The likelihood as an Op, in the marginal model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from .. import oracle
from ..models import QUIET, ar1, assert_mean, counts, laplace, small, statistic, walk

SHORT = {"draws": 300, "tune": 300, "chains": 2, **QUIET}


def grid_posterior_mean(y):
    sigmas = np.linspace(0.002, 1.2, 150)
    values = [oracle.laplace(oracle.walk(len(y), s, 1, 1), oracle.poisson(y)).value for s in sigmas]
    weights = np.exp(values - np.max(values)) * stats.halfnorm.pdf(sigmas, scale=0.5)
    return np.average(sigmas, weights=weights)


@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "pymc", "cores": 1},
        {"nuts_sampler": "pymc", "cores": 2},
        pytest.param(
            {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn"}, marks=pytest.mark.slow
        ),
        {"nuts_sampler": "nutpie"},
    ],
)
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_pymc_samples_the_marginal_model(options):
    trace = pm.sample(model=ssm.marginalize(small(), method="laplace"), **SHORT, **options)
    assert_mean(trace.posterior["sigma"], grid_posterior_mean(counts()), share=0.15)  # of 600 draws


@pytest.mark.slow
def test_find_map_and_advi_work_on_the_marginal_model():
    marginal = ssm.marginalize(small(), method="laplace")
    fit = ssm.fit(small(), "posterior", draws=0, method="laplace", **QUIET).fit
    found = pm.find_MAP(model=marginal, progressbar=False)["sigma"]
    assert found == pytest.approx(statistic(fit, "sigma", "estimate"), rel=1e-3)
    approximation = pm.fit(3000, model=marginal, obj_optimizer=pm.adam(learning_rate=0.01), **QUIET)
    draws = approximation.sample(500, random_seed=1).posterior["sigma"]
    assert draws.mean() == pytest.approx(grid_posterior_mean(counts()), rel=0.25)


def test_marginal_model_keeps_the_hyperparameters_as_they_are():
    with pm.Model(coords={"series": ["a", "b"]}) as model:
        top = pm.HalfNormal("top", initval=0.7)
        sigma = pm.Uniform("sigma", 0, top, dims="series")
        pm.Deterministic("variance", sigma**2, dims="series")
        pm.Potential("tilt", -3 * top)
        pm.Poisson(
            "y", pm.math.exp(walk("x", sigma, shape=(2, 15))), observed=counts().reshape(2, 15)
        )
    marginal = ssm.marginalize(model, method="laplace")
    start = marginal.initial_point()
    assert start.keys() == {"top_log__", "sigma_interval__"}
    assert all(np.array_equal(x, model.initial_point()[name]) for name, x in start.items())
    assert marginal.named_vars_to_dims["variance"] == ("series",)
    prior = stats.halfnorm.logpdf(0.7) - 2 * np.log(0.7) - 2.1
    logp = marginal.compile_logp(jacobian=False, mode="FAST_COMPILE")(start)
    assert logp == pytest.approx(prior + laplace(model, {"top": 0.7, "sigma": 0.35}))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_no_valid_likelihood_is_minus_infinity(mode):
    with pm.Model():
        x = ar1("x", pm.Normal("phi", 0.5), pm.Normal("sigma", 0.3), shape=30)
        pm.Poisson("y", pm.math.exp(pm.Normal("mu") + x), observed=counts())
        marginal = ssm.marginalize(random_seed=1)
    good = {"phi": 0.5, "sigma": 0.3, "mu": 1.0}
    f = marginal.compile_logp(marginal.potentials, mode=mode)
    assert np.isfinite(f(good))
    for bad in ({"phi": 1.0}, {"phi": 1.2}, {"sigma": -0.3}, {"sigma": np.inf}, {"mu": np.nan}):
        assert f(good | bad) == -np.inf
    rng = np.random.default_rng(0)
    for _ in range(300):  # counts have a likelihood below 1, however wild the point
        wild = {
            "phi": np.tanh(rng.normal(0, 5)),
            "sigma": np.exp(rng.normal(0, 15)),
            "mu": rng.normal(0, 100),
        }
        assert f(wild) < 0, wild

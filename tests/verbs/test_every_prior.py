"""Each distribution as a prior beside a latent process, against PyMC's own log density."""

import os

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.recognise import recognise

from ..models import QUIET, laplace, objective_with, walk
from ..priors import NAMES, prior

T = np.arange(10)
Y = np.random.default_rng(0).normal(size=10)
COV = 1 + 0.09 * np.minimum.outer(T, T) + 0.25 * np.eye(10)
#: Other names for one of those, base classes, and two that need a simulator or another package.
NOT_TRIED = {"Lognormal", "DensityDist", "WishartBartlett", "Wishart", "Simulator", "PolyaGamma"}
NOT_TRIED |= {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
#: One of each kind goes through `fit` and `sample`, or with SSM_ALL_PRIORS=1 all of them.
KINDS = ["Bernoulli", "CAR", "Dirichlet", "LKJCholeskyCov", "Mixture", "Poisson", "Truncated"]


def beside_a_walk(family):
    with pm.Model() as model:
        pm.Normal("y", walk("level", 0.3, shape=10) + prior(family) * np.cos(T), 0.5, observed=Y)
    return model


def dense(family):
    with pm.Model() as model:
        pm.MvNormal("y", prior(family) * np.cos(T), COV, observed=Y)
    return model


def test_the_list_is_whole():
    assert set(pm.distributions.__all__) <= {*NAMES, *NOT_TRIED}


@pytest.mark.parametrize("family", NAMES)
def test_the_log_posterior_and_its_gradient_are_pymcs(family):
    model, exact = beside_a_walk(family), dense(family)
    space = recognise(model, ["level"])
    (value,) = exact.value_vars
    assert space.is_continuous == value.dtype.startswith("float")
    if not space.is_continuous:
        point = space.initial_point()
        logp = exact.datalogp.eval({value: point["effect"]}, mode="FAST_COMPILE")
        assert laplace(model, point, latents=["level"]) == pytest.approx(logp)
        return
    objective = Unconstrained.for_sampling(space)
    start = objective.unconstrain(space.initial_point())
    x = start + np.random.default_rng(1).uniform(0.05, 0.2, start.size)
    shape = value.type.shape if None not in value.type.shape else (-1,)
    logp = exact.compile_fn(exact.logp(), mode="FAST_COMPILE")

    def f(x):
        return logp(
            {value.name: x.reshape(space.snapshot.shape("effect") if value.ndim > 1 else shape)}
        )

    found, gradient = objective_with(objective, space.program.laplace)(x)
    assert found == pytest.approx(f(x), abs=1e-5)
    differences = [(f(x + h) - f(x - h)) / 2e-5 for h in 1e-5 * np.eye(x.size)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)


SUMMED = {"Bernoulli", "Categorical", "DiscreteUniform", "Binomial", "BetaBinomial"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")
@pytest.mark.parametrize("family", NAMES if os.environ.get("SSM_ALL_PRIORS") else KINDS)
def test_sample_takes_every_prior_and_fit_all_but_unbounded_counts(family):
    model = beside_a_walk(family)
    for objective in ("likelihood", "posterior"):
        if model["effect"].dtype.startswith("float") or family in SUMMED:
            result = ssm.fit(model, objective=objective, draws=5, **QUIET)
            assert np.isfinite(result.posterior["level"]).all()
        else:
            with pytest.raises(ssm.ModelError, match="'effect' is discrete"):
                ssm.fit(model, objective=objective, draws=5, **QUIET)
    result = ssm.sample(20, model=model, tune=30, chains=1, **QUIET)
    assert "level" in result.importance.attrs["latents"].split(",")  # not the joint model's NUTS
    assert np.isfinite(result.posterior["effect"]).all()
    assert np.isfinite(result.posterior["level"]).all()

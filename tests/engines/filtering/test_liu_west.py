"""Learning a hyperparameter on the way, wherever in a model it enters, against a grid.

The yardstick is the likelihood of the whole series, at each fixed value of the hyperparameter.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

from ...models import QUIET

N = 25
exp = pm.math.exp
START = pm.Normal.dist(0, 1)
RNG = np.random.default_rng(5)
PATH = np.cumsum(0.3 * RNG.standard_t(3, N))
COUNTS = RNG.poisson(np.exp(1 + PATH))


def walk(sigma=0.3):
    return pm.GaussianRandomWalk("x", sigma=sigma, init_dist=START, shape=N)


def as_step_size(theta):
    pm.Poisson("y", exp(1 + walk(theta)), observed=COUNTS)


def as_transition(theta):
    x = pm.AR("x", theta[None], 0.4, init_dist=START, ar_order=1, shape=N)
    pm.Poisson("y", exp(1 + x), observed=COUNTS)


def as_drift(theta):
    x = pm.GaussianRandomWalk("x", theta - 0.5, 0.3, init_dist=START, shape=N)
    pm.Poisson("y", exp(1 + x), observed=COUNTS)


def as_loading_of_two_states(theta):
    other = pm.AR("other", [0.5], 0.3, init_dist=START, shape=N)
    pm.Poisson("y", exp(1 + theta * walk() + other), observed=COUNTS)


def as_dispersion(theta):
    pm.NegativeBinomial("y", exp(1 + walk()), theta**-2, observed=COUNTS)


def as_degrees_of_freedom(theta):
    steps = pm.StudentT.dist(1 / theta**2, sigma=0.3)
    x = pm.RandomWalk("x", init_dist=START, innovation_dist=steps, shape=N)
    pm.Normal("y", x, 0.5, observed=PATH)


def in_a_nonlinear_step(theta):
    x = ssm.Markov("x", START, lambda last: pm.Laplace.dist(last, theta), shape=N)
    pm.Poisson("y", exp(1 + x), observed=COUNTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rest",
    [
        as_step_size,
        as_transition,
        as_drift,
        as_loading_of_two_states,
        as_dispersion,
        as_degrees_of_freedom,
        in_a_nonlinear_step,
    ],
)
def test_the_learned_value_has_the_posterior_of_a_grid(rest):
    grid = np.linspace(0.05, 0.95, 45)
    with pm.Model():
        rest(pm.Beta("theta", 4, 4))
        method = ssm.Bootstrap(20_000)
        is_gaussian = rest not in (in_a_nonlinear_step, as_degrees_of_freedom)
        likelihood = ssm.compile_likelihood(method=ssm.EIS(0) if is_gaussian else method)
        values = [likelihood({"theta": x}, random_seed=i).value for i, x in enumerate(grid)]
        filtered = ssm.filter(learn=["theta"], var_names=[], method=method, **QUIET).filtered
    log_joint = values + stats.beta.logpdf(grid, 4, 4) + np.log(grid[1] - grid[0])
    weights = special.softmax(log_joint)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    np.testing.assert_allclose(filtered["theta"][:2, -1], [mean, sd], atol=0.25 * sd)
    assert filtered["log_predictive"].sum() == pytest.approx(special.logsumexp(log_joint), abs=0.5)

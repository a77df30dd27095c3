"""Each method of the general form against quadrature, and its gradient against differences."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._recognition.recognise import general_form, recognise

from ... import nonlinear
from ...nonlinear import POINT, ricker, ricker_counts, ricker_on_grid

EXACT, _, _ = ricker_on_grid(ricker_counts(), **POINT)
MODELS = {
    "scan": ricker,
    "Markov": lambda: ricker("Markov"),
    "delayed": nonlinear.delayed,
    "two groups": lambda: _panel(),
    "joint volatility": nonlinear.joint_volatility,
}
SMOOTH_METHODS = [
    ssm.Laplace(),
    ssm.Laplace(40, antithetic="both"),
    ssm.EIS(0),
    ssm.EIS(33, antithetic="none"),
    ssm.EIS(16, regression="simulation", n_fit=130, n_rounds=3),
]


def _panel():
    with pm.Model() as model:
        rate = pm.math.exp(nonlinear.summed_walk("z", pm.HalfNormal("sigma", 0.3), (2, 9)))
        pm.Poisson("y", rate.cumsum(-1), observed=np.arange(18).reshape(2, 9) % 9)
    return model


@pytest.mark.parametrize("method", SMOOTH_METHODS, ids=repr)
@pytest.mark.parametrize("name", MODELS)
def test_gradient(name, method):
    space = general_form(recognise(MODELS[name]()))
    seeded = Estimator(space, method).with_seed(3)
    inputs = 0.9 * space.inputs_at(space.initial_point()) + 0.01
    values = [
        [space.program.run(inputs + sign * step, seeded).value for sign in (1, -1)]
        for step in 1e-5 * np.eye(inputs.size)
    ]
    gradient = space.program.run(inputs, seeded, gradient=True).gradient
    np.testing.assert_allclose(gradient, np.dot(values, [1, -1]) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("spelling", ["scan", "Markov"])
@pytest.mark.parametrize(
    "method",
    [
        ssm.Laplace(2),
        ssm.EIS(2),
        ssm.Twisted(10, n_rounds=0, threshold=1),
        ssm.Twisted(16, resampling="residual", threshold=0.9),
    ],
    ids=repr,
)
def test_the_estimate_is_unbiased(spelling, method):
    space = general_form(recognise(ricker(spelling)))
    estimator = Estimator(space, method)
    outcomes = [estimator.run(space.inputs_at(POINT), estimator.with_seed(k)) for k in range(3000)]
    ratios = np.array([np.exp(x.log_weights - EXACT).mean() for x in outcomes])
    error = ratios.std() / np.sqrt(ratios.size)
    assert abs(ratios.mean() - 1) < 4 * error < 0.08


def test_eis_improves_the_weights():
    y = np.random.default_rng(0).poisson(0.7, 60)
    with pm.Model():
        rate = pm.math.exp(nonlinear.summed_walk("z", 0.4, 60))
        pm.Poisson("y", rate, observed=y)
        space = general_form(recognise(None))
    divergences = []
    for method in (ssm.Laplace(4000), ssm.EIS(4000)):
        estimator = Estimator(space, method)
        log_weights = estimator.run(np.zeros(0), estimator.with_seed(0)).log_weights
        divergences.append(special.logsumexp(log_weights, b=1 / 4000) - log_weights.mean())
    assert divergences[1] < 0.6 * divergences[0]


def test_a_search_starts_from_the_shocks_where_the_last_mode_leaves_the_support():
    def likelihood(first_shift):
        with pm.Model() as model:
            rate = pm.math.exp(3 + nonlinear.summed_walk("z", 0.1, 8)).cumsum()
            shift = pm.HalfNormal("shift", 1, initval=first_shift)
            pm.Poisson("y", pm.math.log((rate + shift) / shift), observed=np.ones(8, int))
        return ssm.compile_likelihood(model=model, method=ssm.Laplace())

    far = {"shift": 500.0}
    assert likelihood(1.0)(far).value == pytest.approx(likelihood(500.0)(far).value, abs=1e-8)

"""EIS that goes on until its proposal stops changing."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.recognise import recognise

from ... import nonlinear, oracle
from ...models import QUIET, ar1, counts, objective_with, small

Y = counts(30) // 3
MODELS = {"quadrature": small, "simulation": small, "general": nonlinear.delayed}


def method_for(case, **options):
    return ssm.EIS(64, regression="simulation" if case == "simulation" else "quadrature", **options)


@pytest.mark.parametrize("case", MODELS)
def test_the_count_is_that_of_the_rounds_taken_and_grows_with_the_digits(case):
    model = MODELS[case]()

    def estimate(**options):
        likelihood = ssm.compile_likelihood(model, method=method_for(case, **options))
        return likelihood(recognise(model).initial_point(), 1)

    rough, fine, settled = estimate(tolerance=1e-2), estimate(tolerance=1e-7), estimate(n_rounds=40)
    assert 1 <= rough.n_rounds < fine.n_rounds < settled.n_rounds
    assert rough.value == estimate(n_rounds=rough.n_rounds).value
    assert fine.value == pytest.approx(settled.value, abs=1e-7)


def test_the_likelihood_is_that_of_a_grid():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(ar1("x", 0.7, 0.9, shape=30)), observed=Y)
        found = ssm.compile_likelihood(method=ssm.EIS(4000, tolerance=1e-5))({}, 1)
    exact = oracle.ar1_on_grid(lambda s: stats.poisson.logpmf(Y, np.exp(s)), 0.7, 0.9)[1]
    assert abs(found.value - exact) < 4 * found.mcse < 0.1


@pytest.mark.parametrize("case", MODELS)
def test_the_gradient_passes_through_the_rounds_taken(case):
    space = recognise(MODELS[case]())
    objective = Unconstrained(space, with_priors=False)
    seeded = Estimator(space, method_for(case, tolerance=1e-9)).with_seed(1)
    x = objective.unconstrain(space.initial_point())
    changes = [
        objective_with(objective, seeded)(x + h)[0] - objective_with(objective, seeded)(x - h)[0]
        for h in 1e-4 * np.eye(x.size)
    ]
    np.testing.assert_allclose(
        objective_with(objective, seeded)(x)[1], np.divide(changes, 2e-4), atol=1e-4
    )


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_results_report_the_count(tolerance):
    result = ssm.fit(small(), method=ssm.EIS(tolerance=tolerance), **QUIET)
    assert result.fit.attrs["converged"]
    assert 1 < result.fit.attrs["n_rounds"] == result.importance.attrs["n_rounds"] < 10


def test_a_proposal_that_never_settles_is_warned_of():
    likelihood = ssm.compile_likelihood(small(), method=ssm.EIS(tolerance=1e-17))
    with pytest.warns(ssm.ReliabilityWarning, match="not settled: after 50 rounds"):
        likelihood({"sigma": 2.0}, 1)
    with pytest.raises(ValueError, match="`tolerance`"):
        ssm.EIS(tolerance=0)

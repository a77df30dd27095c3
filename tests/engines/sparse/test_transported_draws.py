"""Paths transported from the centre to other hyperparameters, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_ssm_is._engines.sparse import transported_draws
from pymc_ssm_is._results.derived import DerivedVariables
from pymc_ssm_is._types import Layout

from ... import oracle
from ...models import ar1
from .test_approximate import reference_of

Y = np.tile([0, 0, 0, 1, 0, 0, 4, 0], 3)
SIGMAS = (0.6, 1.2)
DRAWS = 20_000


@pytest.mark.slow
@pytest.mark.parametrize("tries", [1, 4])
def test_weighted_paths_have_the_exact_likelihood_and_mean(monkeypatch, tries):
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", np.log(0.9), 0.01)
        pm.Poisson("y", pm.math.exp(ar1("x", 0.6, sigma, shape=Y.size)), observed=Y)
    found, reference = reference_of(model)
    form = found.objective.space
    monkeypatch.setattr(transported_draws, "_recentred", lambda form, reference, *_: reference)
    values, log_likelihoods, log_weights, _ = transported_draws.transport_draws(
        form,
        reference,
        {"sigma": np.repeat(SIGMAS, DRAWS)},
        Layout(2, DRAWS),
        DerivedVariables(form, ["x"]),
        tries,
        np.random.default_rng(0),
        cores=2,
        progressbar=False,
    )

    log_weights = (log_likelihoods + log_weights).reshape(2, DRAWS)
    errors = []
    for sigma, logs, paths in zip(SIGMAS, log_weights, np.split(values["x"], 2), strict=True):
        grid, log_likelihood, _, smoothed = oracle.ar1_on_grid(
            lambda s: stats.poisson.logpmf(Y, np.exp(s)), 0.6, sigma
        )
        errors.append(special.logsumexp(logs) - np.sum(log_likelihood))
        mean = special.softmax(logs) @ paths
        assert np.exp(paths).T.dot(special.softmax(logs)).mean() == pytest.approx(
            (smoothed @ np.exp(grid)).mean(), abs=0.006
        )
        np.testing.assert_allclose(mean, smoothed @ grid, atol=0.05)
    assert errors[0] == pytest.approx(errors[1], abs=0.03)


def test_independent_groups_take_their_own_tries_and_keep_the_exact_likelihood(monkeypatch):
    series, draws, taken, take = 60, 1000, [], transported_draws.Transport.take
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", np.log(0.9), 0.01)
        x = ar1("x", 0.6, sigma, shape=(series, Y.size))
        pm.Poisson("y", pm.math.exp(x), observed=np.tile(Y, (series, 1)))
    found, reference = reference_of(model)
    form = found.objective.space
    assert form.in_lanes.groups.size == series
    monkeypatch.setattr(transported_draws, "_recentred", lambda form, reference, *_: reference)
    monkeypatch.setattr(
        transported_draws.Transport, "take", lambda self, n: taken.append(n) or take(self, n)
    )
    values, log_likelihoods, log_weights, _ = transported_draws.transport_draws(
        form,
        reference,
        {"sigma": np.repeat(SIGMAS, draws)},
        Layout(2, draws),
        DerivedVariables(form, ["x"]),
        1,
        np.random.default_rng(0),
        cores=1,
        progressbar=False,
    )
    assert 1 < taken[0] < 30

    log_weights = (log_likelihoods + log_weights).reshape(2, draws)
    errors = []
    for sigma, logs, paths in zip(SIGMAS, log_weights, np.split(values["x"], 2), strict=True):
        grid, log_likelihood, _, smoothed = oracle.ar1_on_grid(
            lambda s: stats.poisson.logpmf(Y, np.exp(s)), 0.6, sigma
        )
        errors.append(special.logsumexp(logs) - series * np.sum(log_likelihood))
        mean = special.softmax(logs) @ paths.mean(axis=1)
        np.testing.assert_allclose(mean, smoothed @ grid, atol=0.04)
    assert errors[0] == pytest.approx(errors[1], abs=0.3)

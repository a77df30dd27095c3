"""Paths from the plain filters, against dense algebra and grids."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._recognition.recognise import recognise

from ... import oracle

N = 60
Y = np.random.default_rng(0).normal(size=N).cumsum() * 0.3
A = np.array([[0.8, 0.2], [-0.3, 0.7]])
ROOT = np.array([[0.4, 0.0], [0.2, 0.3]])
RUNS, EACH = 60, 50


def paths(model, name, method):
    """Return paths (runs, each, ...) and the weight of each run."""
    space = recognise(model)
    estimator = Estimator(space, method, runs=RUNS, per_run=EACH)
    rng = np.random.default_rng(0)
    inputs, seeded = space.inputs_at({}), estimator.seeded(rng)
    log_w = estimator.run(inputs, seeded).log_weights[0, ::EACH]
    outcome = estimator.run(inputs, seeded, paths=np.arange(RUNS * EACH)[None])
    drawn = space.paths(inputs, outcome.x, outcome.eta, rng)[name]
    weights = np.exp(log_w - log_w.max())
    return drawn.reshape(RUNS, EACH, *drawn.shape[1:]), weights / weights.sum()


def assert_mean(values, weights, exact):
    """Compare within five standard errors, which the spread of the runs gives."""
    by_run = values.mean(axis=1).reshape(RUNS, -1)
    mean = weights @ by_run
    error = np.sqrt(weights**2 @ (by_run - mean) ** 2)
    assert (abs(mean - np.ravel(exact)) < 5 * error + 1e-9).all()


def first_values(drawn):
    """Return the mean number of distinct starts among the paths of a run."""
    return np.mean([len(np.unique(x[:, 0], axis=0)) for x in drawn])


def _vector():
    x = ssm.LinearGaussian("x", A, innovation_chol=ROOT, init_cov=1, shape=(N, 2))
    return x.sum(-1), A, ROOT, [1, 1]


def _lagged():
    transition, root = np.array([[0.5, 0.3], [1.0, 0.0]]), np.array([[0.4], [0.0]])
    x = ssm.LinearGaussian("x", transition, innovation_chol=root, init_cov=1, shape=(N, 2))
    return x[:, 0] + 0.5 * x[:, 1], transition, root, [1, 0.5]


def _never_forgets():
    transition, root = np.array([[0.5, 1.0], [0.0, 0.0]]), np.array([[0.4], [0.2]])
    x = ssm.LinearGaussian("x", transition, innovation_chol=root, init_cov=1, shape=(N, 2))
    return x[:, 0], transition, root, [1, 0]


@pytest.mark.parametrize("kind", [ssm.Bootstrap, ssm.Guided, ssm.Auxiliary])
@pytest.mark.parametrize("process", [_vector, _lagged, _never_forgets])
def test_a_vector_state_has_the_law_of_dense_algebra(process, kind):
    with pm.Model() as model:
        signal, transition, root, loading = process()
        pm.Normal("y", signal, 0.5, observed=Y)
    prior = oracle.states(N, transition, root, np.zeros(2), np.zeros(2), np.eye(2))
    posterior = oracle.laplace(prior.map(np.kron(np.eye(N), loading)), oracle.normal(Y, 0.5))
    mean = (prior.loading @ posterior.shocks).reshape(N, 2)
    cov = prior.loading @ posterior.cov @ prior.loading.T

    drawn, weights = paths(model, "x", kind(400))
    errors = drawn - mean
    assert_mean(drawn, weights, mean)
    assert_mean(errors**2, weights, cov.diagonal())
    assert_mean(errors[:, :, 1:] * errors[:, :, :-1], weights, cov.diagonal(2))
    # Each path obeys the rows that have no noise.
    steps = drawn[:, :, 1:] - drawn[:, :, :-1] @ transition.T
    np.testing.assert_allclose(steps @ (np.eye(2) - root @ np.linalg.pinv(root)), 0, atol=1e-9)
    if process is not _never_forgets:
        assert first_values(drawn) > 0.6 * EACH


def test_a_sum_of_processes_has_many_ancestors():
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("x", sigma=0.3, init_dist=pm.Normal.dist(), shape=N)
        noise = pm.AR("u", 0.5, sigma=0.3, init_dist=pm.Normal.dist(0, 0.3), shape=N)
        pm.Normal("y", level + noise, 0.5, observed=Y)
    walk = oracle.walk(N, 0.3)
    both = walk + oracle.states(N, [[0.5]], [[0.3]], np.zeros(1), np.zeros(1), np.eye(1) * 0.3)
    shocks = oracle.laplace(both, oracle.normal(Y, 0.5)).shocks
    drawn, weights = paths(model, "x", ssm.Bootstrap(400))
    assert_mean(drawn, weights, walk.loading @ shocks[:N])
    assert first_values(drawn) > 0.6 * EACH


def _gamma():
    grid = np.linspace(0.02, 25, 800)
    x = ssm.Markov(
        "x", pm.Gamma.dist(8, 2), lambda x: pm.Gamma.dist(20, 20 / (1 + 0.75 * x)), shape=N
    )
    steps = stats.gamma.pdf(grid, 20, scale=(1 + 0.75 * grid[:, None]) / 20)
    return x, grid, stats.gamma.pdf(grid, 8, scale=0.5), steps


def _bent():
    grid = np.linspace(0.02, 12, 600)
    x = ssm.Markov("x", pm.Normal.dist(4, 0.5), lambda x: pm.Normal.dist(2 * x**0.5, 0.5), shape=N)
    return (
        x,
        grid,
        stats.norm.pdf(grid, 4, 0.5),
        stats.norm.pdf(grid, 2 * grid[:, None] ** 0.5, 0.5),
    )


def _counted():
    grid = np.arange(40.0)
    x = ssm.Markov("x", pm.Poisson.dist(4), lambda x: pm.Poisson.dist(1 + 0.75 * x), shape=N)
    return x, grid, stats.poisson.pmf(grid, 4), stats.poisson.pmf(grid, 1 + 0.75 * grid[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("process", [_gamma, _bent, _counted])
def test_a_markov_process_has_the_law_of_a_grid(process):
    y = 4 + np.sin(np.arange(N) / 3)
    with pm.Model() as model:
        x, grid, start, steps = process()
        pm.Normal("y", x, 0.8, observed=y)
    _, _, smoothed = oracle.on_grid(grid, start, steps, stats.norm.logpdf(y[:, None], grid, 0.8))
    drawn, weights = paths(model, "x", ssm.Bootstrap(200, threshold=1))
    assert_mean(drawn, weights, smoothed @ grid)
    assert_mean(drawn**2, weights, smoothed @ grid**2)
    # The paths of one run are all but independent, from their first value on.
    variance = smoothed[0] @ grid**2 - (smoothed[0] @ grid) ** 2
    assert drawn[:, :, 0].var(axis=1).mean() > 0.85 * variance


def test_a_vector_markov_process_has_many_ancestors():
    with pm.Model() as model:
        start = pm.Normal.dist(0, 1, shape=2)
        x = ssm.Markov("x", start, lambda x: pm.Laplace.dist(0.8 * x, 0.3), shape=(N, 2))
        pm.Normal("y", x, 0.5, observed=np.c_[Y, -Y] / 2)
    grid = np.linspace(-6, 6, 1201)
    steps = stats.laplace.pdf(grid, 0.8 * grid[:, None], 0.3)
    seen = stats.norm.logpdf(Y[:, None] / 2, grid, 0.5)
    mean = oracle.on_grid(grid, stats.norm.pdf(grid), steps, seen)[2] @ grid
    drawn, weights = paths(model, "x", ssm.Bootstrap(400))
    assert_mean(drawn, weights, np.c_[mean, -mean])
    assert first_values(drawn) > 0.6 * EACH


@pytest.mark.parametrize(
    "step",
    [
        lambda x: pm.Censored.dist(pm.Normal.dist(x, 0.5), x - 0.2, np.inf),
        lambda x: pm.Normal.dist(x, 0.3) + pm.Gamma.dist(2, 20),
    ],
    ids=["with an atom", "without a density"],
)
def test_paths_keep_their_parents_without_a_plain_density(step):
    with pm.Model() as model:
        pm.Normal("y", ssm.Markov("x", pm.Normal.dist(), step, shape=N), 2.0, observed=Y)
    drawn, _ = paths(model, "x", ssm.Bootstrap(100, threshold=1))
    assert np.isfinite(drawn).all()
    assert first_values(drawn) < 0.2 * EACH

"""`ssm.evidence` against exact integrals, and its error against its spread over seeds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning import costs
from pymc_ssm_is._inference.evidence import integral

from ...models import QUIET, assert_near, counts, small, walk
from ...structured import LINE
from ...verbs import test_every_engine as engines

SHORT = {"chains": 2, "compute_convergence_checks": False, **QUIET}


def assert_calibrated(estimates, exact):
    """The scores of 50 estimates have a mean of 0 and an sd of 1, to within 3.5 standard errors."""
    scores = np.array([(x.value - exact) / x.mcse for x in estimates])
    assert abs(scores.mean()) < 3.5 / np.sqrt(50)
    assert abs(scores.std() - 1) < 3.5 / np.sqrt(100)


@pytest.mark.slow
@pytest.mark.parametrize("engine", engines.CASES)
def test_the_spread_over_seeds_is_the_mcse(monkeypatch, engine):
    if engine == "sparse":
        monkeypatch.setattr(costs, "kalman_work", lambda *_, **__: np.inf)
    method = ssm.Bootstrap(100) if engine == "particles" else "auto"
    with engines.build(engine):
        result = ssm.sample(500, **SHORT)
        options = {"method": method, "progressbar": False}
        estimates = [ssm.evidence(result, random_seed=seed, **options) for seed in range(50)]
    sigmas = engines.SIGMAS
    values = engines.on_sigmas(engine)[0] + engines.PRIOR.logpdf(sigmas)
    assert_calibrated(estimates, special.logsumexp(values) + np.log(sigmas[1] - sigmas[0]))


def many_rates(size):
    """Return a model with a skewed posterior in each of many dimensions, and its evidence."""
    y = np.random.default_rng(0).poisson(1.0, (2, size))
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1.0, shape=size), observed=y)
    shape = 1 + y.sum(axis=0)
    return model, np.sum(special.gammaln(shape) - shape * np.log(3) - special.gammaln(y + 1).sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("by_bridge", [False, True])
def test_the_spread_on_the_joint_engine_is_the_mcse(monkeypatch, by_bridge):
    """A bridge takes in the posterior's own draws, so those are new for each seed too."""
    if by_bridge:
        monkeypatch.setattr(integral, "_LEAST_EFFICIENCY", 1.0)
    model, exact = many_rates(12)
    estimates = []
    for seed in range(50):
        options = {"model": model, "random_seed": seed, "progressbar": False}
        estimates.append(ssm.evidence(ssm.sample(500, tune=200, chains=2, **options), **options))
    assert_calibrated(estimates, exact)


def test_hundreds_of_hyperparameters_go_by_a_bridge():
    model, exact = many_rates(200)
    found = ssm.evidence(ssm.sample(600, model=model, **SHORT), model=model, **QUIET)
    assert found.efficiency < 0.1
    assert_near(found.value, exact, found.mcse, cap=0.2)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_panel_of_small_counts_has_the_constant_of_its_log_weights(monkeypatch, is_shared):
    """Its series are independent, or are tied by a trend that is too small to matter."""
    monkeypatch.setattr(costs, "kalman_work", lambda *_, **__: np.inf)
    y = np.random.default_rng(0).poisson(0.7, (60, 16))
    grid, exact = np.linspace(-9, 5, 281), 0.0
    step = stats.norm.pdf(grid, grid[:, None], 0.8)
    for row in y:
        densities = stats.poisson.logpmf(row[:, None], np.exp(grid))
        exact += engines.oracle.on_grid(grid, stats.norm.pdf(grid), step, densities)[0]
    with pm.Model():
        shared = walk("shared", 1e-4, 0, 1e-4, shape=16) if is_shared else 0
        pm.Poisson("y", pt.exp(walk("x", 0.8, shape=y.shape) + shared), observed=y)
        found = ssm.evidence(ssm.sample(10, **SHORT), **QUIET)
    assert_near(found.value, exact, found.mcse, cap=0.08)


@pytest.mark.parametrize("kind", ["CAR", "ICAR"])
@pytest.mark.parametrize("is_integrated", [False, True])
def test_a_field_has_the_constants_that_pymc_drops(kind, is_integrated):
    y, degree = np.random.default_rng(0).normal(size=6), np.diag(LINE.sum(axis=0))
    with pm.Model():
        if kind == "CAR":
            field, precision = (
                pm.CAR("field", np.zeros(6), LINE, 0.8, 2.0),
                2 * (degree - 0.8 * LINE),
            )
        else:
            field = pm.ICAR("field", LINE, sigma=0.5, zero_sum_stdev=0.1)
            precision = 4 * (degree - LINE) + 1 / 0.6**2
        other = walk("level", 1e-3, 0, 1e-3, shape=6)
        pm.Normal("y", field + other, 0.7, observed=y)
        latents = ["level", "field"] if is_integrated else ["level"]
        found = ssm.evidence(ssm.sample(latents=latents, **SHORT), latents=latents, **QUIET)
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision) + 0.49 * np.eye(6)).logpdf(y)
    assert found.value == pytest.approx(exact, abs=4 * min(found.mcse, 0.05) + 1e-4)


ordered = pm.distributions.transforms.ordered
PRIORS = {
    "Dirichlet": lambda: pm.Dirichlet("x", [2.0, 3.0, 1.5]),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", pm.HalfNormal("sd"), shape=4),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", 2.0, 3, pm.HalfNormal.dist(shape=3)),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2.0),
    "VonMises": lambda: pm.VonMises("x", 0.5, 2.0),
    "Truncated": lambda: pm.TruncatedNormal("x", 0, 1, lower=-0.5, upper=2),
    "ordered": lambda: pm.Normal("x", [-1, 0, 0.5], transform=ordered, initval=[-1.0, 0, 1]),
    "hierarchy": lambda: pm.Gamma("x", 3, pm.Gamma("rate", 4, 2), shape=3),
    "Poisson": lambda: pm.Poisson("x", 3.0),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_that_no_data_read_integrates_to_one(prior):
    with pm.Model():
        PRIORS[prior]()
        pm.Normal("y", pm.Normal("mean"), observed=[0.5])
        found = ssm.evidence(ssm.sample(cores=1, **SHORT), **QUIET)
    assert_near(found.value, stats.norm.logpdf(0.5, 0, np.sqrt(2)), found.mcse, cap=0.05)


def penalised():
    level = walk("level", 0.1, shape=30)
    pm.Potential("pull", -(level**2).sum())
    return level


IMPROPER = {
    "'level' has a diffuse start": lambda: ssm.LocalLevel("level", 0.1, shape=30),
    "'x' has a diffuse start": lambda: pm.GaussianRandomWalk(
        "x", init_dist=pm.Flat.dist(), shape=30
    ),
    "'sd' has an improper prior": lambda: walk("x", pm.HalfFlat("sd"), shape=30),
    "'pull' makes the prior improper": penalised,
    "'field' has an improper prior": lambda: pm.ICAR("field", LINE, pm.HalfNormal("sd")).repeat(5),
}


@pytest.fixture(scope="module")
def result():
    return ssm.sample(100, model=small(), **SHORT)


@pytest.mark.parametrize("message", IMPROPER)
def test_an_improper_prior_is_named(result, message):
    with pm.Model():
        pm.Poisson("y", pt.exp(IMPROPER[message]()), observed=counts())
        with pytest.raises(ssm.ModelError, match=message):
            ssm.evidence(result)


def test_a_result_without_draws_is_refused(result):
    with small():
        with pytest.raises(ssm.ModelError, match=r"Pass a result of ssm\.sample"):
            ssm.evidence(ssm.fit(**QUIET))
        with pytest.raises(ssm.ModelError, match="20 draws are too few"):
            ssm.evidence(result.isel(draw=slice(10)))
        with pytest.raises(TypeError, match="must be a result of sample"):
            ssm.evidence({"sigma": 0.1})

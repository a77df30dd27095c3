"""`ssm.evidence` against exact integrals, and its error against its spread over seeds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning import costs
from pymc_ssm_is._inference.evidence import integral
from pymc_ssm_is._recognition.recognise import as_joint
from pymc_ssm_is._results import arviz_groups
from pymc_ssm_is._results.forward_sampling import ForwardSampler
from pymc_ssm_is._types import Layout

from ... import priors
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
    """Return a model with a skewed posterior in many dimensions, that law, and the evidence."""
    y = np.random.default_rng(0).poisson(1.0, (2, size))
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1.0, shape=size), observed=y)
    shape = 1 + y.sum(axis=0)
    terms = special.gammaln(shape) - shape * np.log(3) - special.gammaln(y + 1).sum(axis=0)
    return model, stats.gamma(shape, scale=1 / 3), terms.sum()


def as_result(form, draws):
    count = len(next(iter(draws.values())))
    posterior = arviz_groups.posterior(form, draws, Layout(2, count // 2))
    return arviz_groups.assemble(form.snapshot, {"posterior": posterior})


@pytest.mark.slow
@pytest.mark.parametrize("by_bridge", [False, True])
def test_the_spread_on_the_joint_engine_is_the_mcse(monkeypatch, by_bridge):
    """A bridge takes in the posterior's draws, so those are new for each seed, and correlated."""
    if by_bridge:
        monkeypatch.setattr(integral, "_LEAST_EFFICIENCY", 1.0)
    model, law, exact = many_rates(12)
    estimates = []
    for seed in range(50):
        draws = np.repeat(law.rvs((400, 12), random_state=seed), 4, axis=0)
        result = as_result(as_joint(model), {"rate": draws})
        estimates.append(ssm.evidence(result, model=model, random_seed=seed, progressbar=False))
    assert_calibrated(estimates, exact)


def test_hundreds_of_hyperparameters_go_by_a_bridge():
    model, _, exact = many_rates(300)
    found = ssm.evidence(ssm.sample(500, model=model, **SHORT), model=model, **QUIET)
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


def from_the_prior():
    """Return a result for a model whose only data, y, read no variable but `mean`."""
    rng, form = np.random.default_rng(0), as_joint(None)
    draws = {"mean": rng.normal(0.25, np.sqrt(0.5), 4000)}
    for name in form.hyperparameters[:-1]:
        sampler = ForwardSampler(form.snapshot, name, form.snapshot.free[name].dist)
        draws[name] = sampler(form.snapshot, draws, 4000, rng)
    return as_result(form, draws)


REFUSED = {"Flat", "HalfFlat", "Censored", "HurdleGamma", "HurdleLogNormal"}
#: PyMC cannot draw an ICAR, and its draws of a CAR have another covariance than its density.
FIELDS = {"CAR", "ICAR"}
OTHER_PRIORS = {
    "hierarchy": lambda: pm.Gamma("effect", 3, pm.Gamma("rate", 4, 2), shape=3),
    "LKJ of 4": lambda: pm.LKJCholeskyCov("effect", 1.0, 4, pm.HalfNormal.dist(shape=4)),
}


@pytest.mark.parametrize("family", [*sorted({*priors.NAMES} - FIELDS), *OTHER_PRIORS])
def test_a_prior_that_no_data_read_integrates_to_one(result, family):
    with pm.Model():
        OTHER_PRIORS.get(family, lambda: priors.prior(family))()
        pm.Normal("y", pm.Normal("mean"), observed=[0.5])
        if family in REFUSED:
            with pytest.raises(ssm.ModelError, match="'effect' has"):
                ssm.evidence(result)
            return
        found = ssm.evidence(from_the_prior(), **QUIET)
    assert_near(found.value, stats.norm.logpdf(0.5, 0, np.sqrt(2)), found.mcse, cap=0.1)


@pytest.mark.parametrize(("factor", "shift"), [(0.4, 0.0), (1.0, 3.0), (0.1, 20.0)])
def test_draws_of_another_posterior_serve_for_annealing_and_for_no_bridge(
    monkeypatch, factor, shift
):
    with pm.Model():
        pm.Normal("effect", shape=4)
        pm.Normal("y", pm.Normal("mean"), observed=[0.5])
        result = from_the_prior()
        draws = result.posterior["effect"].to_numpy()
        draws[:] = factor * draws + shift
        found = ssm.evidence(result, **QUIET)
        assert_near(
            found.value, stats.norm.logpdf(0.5, 0, np.sqrt(2)), found.mcse, cap=0.05, slack=1e-9
        )
        monkeypatch.setattr(integral, "_by_annealing", lambda *_: None)
        with pytest.raises(ssm.ModelError, match="do not cover the posterior"):
            ssm.evidence(result, **QUIET)


def test_an_ordered_prior_is_normalised():
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        pm.Normal("x", [-1, 0, 0.5], transform=ordered, initval=[-1.0, 0, 1])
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

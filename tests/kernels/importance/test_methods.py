"""Every method on hard densities, several signals and heavy-tailed steps; diagnostics."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.recognise import recognise

from ... import models, oracle
from ...models import QUIET, ar1, assert_near, counts, objective_with, small, statistic, walk

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")
exp = pm.math.exp
METHODS = [
    ssm.Laplace(20_000),
    ssm.EIS(20_000),
    ssm.EIS(20_000, "both", "simulation"),
    ssm.CrossEntropy(20_000),
]


def check_methods(model, point, exact):
    """Check each method's value against `exact`, and its gradient against differences."""
    space = recognise(model)
    objective = Unconstrained(space, with_priors=False)
    x = objective.unconstrain({name: np.array(value) for name, value in point.items()})
    for method in METHODS:
        estimate = ssm.compile_likelihood(model, method=method)(point, 1)
        assert abs(estimate.value - exact) < 4 * estimate.mcse + 2e-5 < 0.06, method
    for method in (*METHODS, ssm.Laplace(), ssm.EIS(0)):
        estimator = Estimator(space, method).with_paths(min(method.n_samples, 24))
        seeded = estimator.tuned(space.inputs_at(point)).seeded(np.random.default_rng(0))
        steps = 1e-5 * np.eye(x.size)
        slopes = [
            (
                objective_with(objective, seeded)(x + h)[0]
                - objective_with(objective, seeded)(x - h)[0]
            )
            / 2e-5
            for h in steps
        ]
        np.testing.assert_allclose(
            objective_with(objective, seeded)(x)[1], slopes, 1e-5, 1e-6, err_msg=str(method)
        )


COUNT = np.array([0, 0, 3, 1, 0, 5, 5, 0, 2, 0, 1, 4])
REAL = np.array([0.3, -0.2, 2.5, 0.1, 0.4, -1.0, 0.0, 1.0, 1.0, -0.6, 0.2, 0.7])


def _hurdle(y, psi, law):
    return np.where(y == 0, np.log(1 - psi), np.log(psi) + law.logpmf(y) - law.logsf(0))


def _nb(s, a):
    return stats.nbinom(a, a / (a + np.exp(s)))


HARD = {
    "student-t": (
        lambda s, a: pm.StudentT("y", 2 * a, mu=s, sigma=0.5, observed=REAL),
        lambda s: stats.t.logpdf(REAL, 3, s, 0.5),
    ),
    "mixture": (
        lambda s, a: pm.NormalMixture(
            "y", [0.8, 0.2], s[:, None], sigma=pt.stack([0.5, a]), observed=REAL
        ),
        lambda s: np.log(0.8 * stats.norm.pdf(REAL, s, 0.5) + 0.2 * stats.norm.pdf(REAL, s, 1.5)),
    ),
    "zero-inflated": (
        lambda s, a: pm.ZeroInflatedPoisson("y", 1 / a, exp(s + 1), observed=COUNT),
        lambda s: np.log((COUNT == 0) / 3 + stats.poisson.pmf(COUNT, np.exp(s + 1)) / 1.5),
    ),
    "hurdle Poisson": (
        lambda s, a: pm.HurdlePoisson("y", 1 / a, exp(s + 1), observed=COUNT),
        lambda s: _hurdle(COUNT, 2 / 3, stats.poisson(np.exp(s + 1))),
    ),
    "hurdle negative binomial": (
        lambda s, a: pm.HurdleNegativeBinomial("y", 0.6, exp(s + 1), a, observed=COUNT),
        lambda s: _hurdle(COUNT, 0.6, _nb(s + 1, 1.5)),
    ),
    "censored normal": (
        lambda s, a: pm.Censored("y", pm.Normal.dist(s, a / 3), 0, 1, observed=REAL.clip(0, 1)),
        lambda s: np.select(
            [REAL <= 0, REAL >= 1],
            [stats.norm.logcdf(0, s, 0.5), stats.norm.logsf(1, s, 0.5)],
            stats.norm.logpdf(REAL, s, 0.5),
        ),
    ),
    "censored counts": (
        lambda s, a: pm.Censored(
            "y", pm.NegativeBinomial.dist(exp(s), a), None, 3, observed=COUNT.clip(0, 3)
        ),
        lambda s: np.where(COUNT >= 3, _nb(s, 1.5).logsf(2), _nb(s, 1.5).logpmf(COUNT)),
    ),
    "beta-binomial": (
        lambda s, a: pm.BetaBinomial(
            "y", n=5, alpha=2 * a * pt.sigmoid(s), beta=2 * a * pt.sigmoid(-s), observed=COUNT
        ),
        lambda s: stats.betabinom.logpmf(COUNT, 5, 3 * special.expit(s), 3 * special.expit(-s)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_density_that_is_not_log_concave(name):
    observe, logp = HARD[name]
    with pm.Model() as model:
        observe(ar1("x", 0.7, pm.HalfNormal("sigma"), shape=12), pm.HalfNormal("a"))
    check_methods(model, {"sigma": 0.3, "a": 1.5}, oracle.ar1_on_grid(logp, 0.7, 0.3)[1])


CELLS, PAIRS = np.array([[4, 1, 3], [2, 0, 6]]), np.array([[0.5, -0.3], [1.2, 0.4]])
SHARES, COV = (CELLS + 1) / 11, np.array([[1.0, 0.4], [0.4, 0.5]])


def _softmax(x, xp):
    padded = xp.concatenate([x, 0 * x[..., :1]], axis=-1)
    return (pt.special if xp is pt else special).softmax(padded, axis=-1)


def _dirichlet(alpha):
    return special.gammaln(alpha.sum(-1)) + (
        (alpha - 1) * np.log(SHARES) - special.gammaln(alpha)
    ).sum(-1)


#: Observations of x (time, 2), for two times.
SEVERAL = {
    "multinomial": (
        lambda x, a: pm.Multinomial("y", 8, _softmax(a * x, pt), observed=CELLS),
        lambda x: stats.multinomial.logpmf(CELLS, 8, _softmax(1.5 * x, np)),
    ),
    "dirichlet": (
        lambda x, a: pm.Dirichlet("y", 4 * a * _softmax(x, pt), observed=SHARES),
        lambda x: _dirichlet(6 * _softmax(x, np)),
    ),
    "poisson cells": (
        lambda x, a: pm.Poisson("y", 5 * a * exp(x[:, :1]) * _softmax(x, pt), observed=CELLS),
        lambda x: stats.poisson.logpmf(CELLS, 7.5 * np.exp(x[..., :1]) * _softmax(x, np)).sum(-1),
    ),
    "multivariate normal": (
        lambda x, a: pm.MvNormal("y", x, a * COV, observed=PAIRS),
        lambda x: stats.multivariate_normal(cov=1.5 * COV).logpdf(PAIRS - x).reshape(-1, 2),
    ),
    "multivariate normal with a gap": (
        lambda x, a: pm.MvNormal("y", x, a * COV, observed=PAIRS * [[np.nan, 1], [1, 1]]),
        lambda x: np.c_[
            stats.norm.logpdf(-0.3, x[:, 0, 1], np.sqrt(0.75)),
            stats.multivariate_normal(PAIRS[1], 1.5 * COV).logpdf(x[:, 1]),
        ],
    ),
    "latent mean and scale": (
        lambda x, a: pm.Normal("y", x[:, 0], a * exp(x[:, 1] / 2), observed=[2.0, -1.0]),
        lambda x: stats.norm.logpdf([2, -1], x[..., 0], 1.5 * np.exp(x[..., 1] / 2)),
    ),
    "sum of exponentials": (
        lambda x, a: pm.Poisson("y", a * exp(x).sum(axis=1), observed=[5, 2]),
        lambda x: stats.poisson.logpmf([5, 2], 1.5 * np.exp(x).sum(-1)),
    ),
    "beside a family with one signal": (
        lambda x, a: (
            pm.Poisson("y", exp(x[:, 0]) + exp(x[:, 1]), observed=[5, 2]),
            pm.Bernoulli("z", logit_p=a * x[:, 1], observed=[0, 1]),
        ),
        lambda x: (
            stats.poisson.logpmf([5, 2], np.exp(x).sum(-1))
            + stats.bernoulli.logpmf([0, 1], special.expit(1.5 * x[..., 1]))
        ),
    ),
    "four signals over two times": (
        lambda x, a: pm.Poisson("y", a * exp(x).sum()[None], observed=[9]),
        lambda x: stats.poisson.logpmf(9, 1.5 * np.exp(x).sum(axis=(1, 2)))[:, None],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVERAL)
def test_observation_of_several_signals(name):
    observe, logp = SEVERAL[name]
    A, R = np.array([[0.8, 0.2], [-0.1, 0.6]]), np.array([[1.0, 0.0], [0.5, 0.8]])
    with pm.Model() as model:
        root = pm.HalfNormal("sigma") * R
        x = ssm.LinearGaussian("x", A, innovation_chol=root, init_cov=0.16, shape=(2, 2))
        observe(x, pm.HalfNormal("a"))
    prior = oracle.states(2, A, 0.3 * R, 0, np.zeros(2), 0.4 * np.eye(2))
    exact = oracle.by_quadrature(prior, lambda s: logp(s.reshape(-1, 2, 2)).sum(axis=-1))
    check_methods(model, {"sigma": 0.3, "a": 1.5}, exact)


def test_full_curvature_blocks_give_the_dense_laplace_value():
    y = np.random.default_rng(0).multinomial(20, [0.5, 0.3, 0.2], 8)
    with pm.Model():
        x = walk("x", 0.3, shape=(2, 8))
        pm.Multinomial("y", 20, _softmax(x.T, pt), observed=y)
        value = models.laplace()
    B, eta = np.kron(oracle.walk(8, 0.3).loading, np.eye(2)), np.zeros(16)
    for _ in range(20):
        p = _softmax((B @ eta).reshape(8, 2), np)
        blocks = [20 * (np.diag(row[:2]) - np.outer(row[:2], row[:2])) for row in p]
        information = np.eye(16) + sum(
            B[2 * t : 2 * t + 2].T @ blocks[t] @ B[2 * t : 2 * t + 2] for t in range(8)
        )
        eta += np.linalg.solve(information, B.T @ (y - 20 * p)[:, :2].ravel() - eta)
    expected = stats.multinomial.logpmf(y, 20, p).sum() - eta @ eta / 2
    assert value == pytest.approx(expected - np.linalg.slogdet(information)[1] / 2, abs=1e-8)


#: A Gaussian proposal has lighter tails than these posteriors, and a long run shows it.
INFINITE_VARIANCE = pytest.mark.filterwarnings("ignore:.*variance is probably infinite")


@INFINITE_VARIANCE
def test_heavy_tailed_steps():
    y = np.array([2, 3, np.nan, 2, 9, 12, 10, np.nan, np.nan])
    with pm.Model() as model:
        step = pm.StudentT.dist(pm.HalfNormal("nu", 10), mu=0.05, sigma=pm.HalfNormal("sigma"))
        x = pm.RandomWalk("x", init_dist=pm.Normal.dist(1, 1), innovation_dist=step, shape=9)
        pm.Poisson("y", exp(x), observed=y)
    grid = np.linspace(-12, 14, 1301)
    density = np.nan_to_num(stats.poisson.logpmf(y[:7, None], np.exp(grid)))
    steps = stats.t.pdf(grid, 5, grid[:, None] + 0.05, 0.3)
    exact = oracle.on_grid(grid, stats.norm.pdf(grid, 1, 1), steps, density)[0]
    check_methods(model, {"nu": 5.0, "sigma": 0.3}, exact)
    assert recognise(model).program.sizes[0].m == 2
    # After the last observation the steps keep their own law.
    draws = ssm.smooth({"nu": 5, "sigma": 0.3}, model=model, var_names=["x"], **QUIET).posterior[
        "x"
    ]
    assert stats.kstest(np.diff(draws[0, :, 6:]).ravel(), stats.t(5, 0.05, 0.3).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "exact", "times", "means"),
    [
        (models.nile_t, -642.018521, [0, 42, 99], [1126.8, 816.6, 774.4]),
        (models.nile_t_steps, -640.0372, [27, 28], [1019.4, 913.2]),
    ],
)
def test_nile_with_heavy_tails(model, exact, times, means):
    estimate = ssm.compile_likelihood(model(), method=ssm.EIS(40_000))({}, 1)
    assert abs(estimate.value - exact) < 4 * estimate.mcse < 0.1
    mean, sd, mcse = ssm.smooth(model=model(), **QUIET).smoothed["level"].to_numpy()[:, times]
    assert np.all(np.abs(mean - means) < 4 * mcse + 0.05)
    assert np.all(mcse < 0.1 * sd)
    if model is models.nile_t:
        np.testing.assert_allclose(sd, [55.6, 53.1, 57.2], rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "point", "factor"), [(models.van, models.VAN, 1.3), (models.sp500, models.SP500, 2)]
)
@pytest.mark.parametrize("antithetic", ["none", "location", "both"])
def test_mcse_matches_the_spread_over_seeds(model, point, factor, antithetic):
    likelihood = ssm.compile_likelihood(model(), method=ssm.EIS(antithetic=antithetic))
    values, errors = np.transpose(
        [(x.value, x.mcse) for x in (likelihood(point, s) for s in range(200))]
    )
    assert 1 / factor < np.sqrt(np.mean(errors**2)) / values.std(ddof=1) < factor
    if antithetic == ssm.EIS().antithetic:
        assert 1 / factor < errors.mean() / values.std(ddof=1) < factor


@pytest.mark.slow
def test_mcse_of_estimates_and_of_a_smoothed_deterministic():
    fits = [ssm.fit(small(), draws=0, random_seed=s, progressbar=False) for s in range(60)]
    points = [
        ssm.smooth({"sigma": 0.2}, model=small(), draws=0, random_seed=s, progressbar=False)
        for s in range(60)
    ]
    for rows in ([x.fit["sigma"] for x in fits], [x.smoothed["rate"][:, 12] for x in points]):
        value, _, mcse = np.transpose(rows)
        assert 1 / 1.5 < np.sqrt(np.mean(mcse**2)) / value.std(ddof=1) < 1.5  # 4 se over 60 seeds


def test_weights_are_unbiased_and_the_value_corrects_the_bias_of_their_log():
    y = counts(12) // 2
    with pm.Model():
        pm.Poisson("y", exp(ar1("x", 0.5, 1.5, shape=12)), observed=y)
        likelihood = ssm.compile_likelihood(method=ssm.Laplace(16, "both"))
    exact = oracle.ar1_on_grid(lambda s: oracle.poisson(y)(s)[0], 0.5, 1.5)[1]
    estimates = [likelihood({}, seed) for seed in range(6000)]
    ratios = np.array([np.exp(x.log_weights - exact).mean() for x in estimates])
    assert_near(ratios.mean(), 1, stats.sem(ratios), cap=0.02)
    sets = np.exp(estimates[0].log_weights).reshape(4, 4).mean(axis=1)
    expected = np.log(sets.mean()) + sets.var(ddof=1) / (2 * 4 * sets.mean() ** 2)
    assert estimates[0].value == pytest.approx(expected)
    assert abs(np.mean([x.value for x in estimates]) - exact) < abs(np.log(ratios).mean())


@INFINITE_VARIANCE
def test_cross_entropy_improves_on_laplace_with_singular_noise():
    with pm.Model():
        trend = ssm.LocalLinearTrend("x", 0.0, 0.3, init_sigma=1, shape=15)
        pm.Bernoulli(
            "y",
            logit_p=trend + ssm.Seasonal("s", 3, init_sigma=1, shape=15),
            observed=counts(15) > 2,
        )
        methods = (ssm.Laplace(20_000), ssm.CrossEntropy(20_000, 40_000))
        laplace, fitted = (ssm.compile_likelihood(method=x)({}, 1) for x in methods)
    assert_near(fitted.value, laplace.value, np.hypot(fitted.mcse, laplace.mcse), cap=0.02)
    assert fitted.efficiency > max(0.9, laplace.efficiency)


def test_cross_entropy_in_every_verb():
    options = {"model": small(), "method": ssm.CrossEntropy(256, 512), **QUIET}
    expected = ssm.fit(small(), **QUIET)
    fit = ssm.fit(**options)
    estimate, sd, mcse = fit.fit["sigma"].to_numpy()
    assert abs(estimate - statistic(expected.fit, "sigma", "estimate")) < 4 * mcse < 0.5 * sd
    assert fit.importance.attrs["method"].startswith("CrossEntropy")
    sample = ssm.sample(300, tune=200, chains=2, **options)
    assert sample.importance.attrs["efficiency"] > 0.95
    levels = (ssm.smooth(sample, **options).posterior["level"], sample.posterior["level"])
    np.testing.assert_allclose(*(x.mean(["chain", "draw"]) for x in levels), atol=0.1)

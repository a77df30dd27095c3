"""Every verb on models in the general form, against quadrature or a long joint run."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_ssm_is as ssm

from .. import nonlinear, oracle
from ..models import (
    QUIET,
    assert_mean,
    assert_near,
    assert_same_posterior,
    assert_smoothed,
    counts,
    laplace,
    statistic,
    walk,
)
from ..nonlinear import GRID, POINT, SPELLINGS, ricker, ricker_counts, ricker_on_grid

Y = ricker_counts()
EXACT, FILTERED, SMOOTHED = ricker_on_grid(Y, **POINT)
SHORT = {"draws": 50, "tune": 100, "chains": 2, "compute_convergence_checks": False, **QUIET}
exp = pt.exp


def logged(caplog):
    return [x.message for x in caplog.records if x.name == "pymc.ssm_is"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_likelihood(spelling):
    estimate = ssm.compile_likelihood(ricker(spelling))(POINT, 1)
    assert isinstance(estimate.method, ssm.EIS)
    assert abs(estimate.value - EXACT) < 4 * estimate.mcse < 0.15


def test_a_positive_process_is_taken_on_the_log_scale():
    with pm.Model():
        law = lambda x: pm.Gamma.dist(30, 30 / (x * exp(0.3 * (1 - x / 12))))  # noqa: E731
        pm.Poisson("y", ssm.Markov("x", pm.Gamma.dist(10, 2), law, shape=Y.size), observed=Y)
        estimate = ssm.compile_likelihood(method=ssm.EIS(4000))({}, 1)
    grid = np.linspace(0.02, 45, 1500)
    means = grid * np.exp(0.3 * (1 - grid / 12))
    transition = stats.gamma.pdf(grid, 30, scale=means[:, None] / 30)
    start = stats.gamma.pdf(grid, 10, scale=0.5)
    exact, _, _ = oracle.on_grid(grid, start, transition, stats.poisson.logpmf(Y[:, None], grid))
    assert abs(estimate.value - exact) < 4 * estimate.mcse < 0.1


@pytest.mark.parametrize("method", ["auto", ssm.Twisted(64, threshold=0.95)])
@pytest.mark.parametrize("spelling", ["scan", "Markov"])
def test_smooth(spelling, method):
    smoothed = ssm.smooth(POINT, model=ricker(spelling), method=method, **QUIET).smoothed
    mean = SMOOTHED @ GRID
    sd = np.sqrt(SMOOTHED @ GRID**2 - mean**2)
    assert_smoothed(smoothed["x"], mean, errors=4.5)
    np.testing.assert_allclose(statistic(smoothed, "x", "sd"), sd, rtol=0.12)


@pytest.mark.parametrize("spelling", ["scan", "Markov"])
def test_fit(spelling):
    def loss(logs):
        return -ricker_on_grid(Y, *np.exp(logs))[0]

    top = optimize.minimize(loss, np.log([0.7, 0.25]))
    fit = ssm.fit(ricker(spelling), method=ssm.EIS(2000), draws=0, **QUIET).fit
    found = [statistic(fit, name, "estimate") for name in POINT]
    np.testing.assert_allclose(found, np.exp(top.x), rtol=0.03)
    assert fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=0.04)


@pytest.mark.parametrize("method", ["laplace", ssm.EIS(32)])
@pytest.mark.parametrize(
    ("model", "mode"),
    [
        (lambda: ricker("Markov"), "NUMBA"),
        (nonlinear.delayed, "FAST_COMPILE"),
        (nonlinear.joint_volatility, "FAST_COMPILE"),
    ],
)
def test_gradient_through_the_op(model, mode, method):
    marginal = ssm.marginalize(model(), method=method, random_seed=1)
    f = marginal.compile_fn([marginal.logp(), marginal.dlogp()], mode=mode)
    point = marginal.initial_point()
    for name, slope in zip(point, f(point)[1], strict=True):
        up, down = (f(point | {name: np.array(point[name] + h)})[0] for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("spelling", ["scan", "Markov", "Potential"])
def test_sample(spelling):
    result = ssm.sample(3000, model=ricker(spelling, r=0.7), chains=2, **QUIET)
    assert result.importance.attrs["route"] == "marginal"
    assert "diverging" in result.sample_stats
    sigmas = np.linspace(0.02, 0.9, 45)
    values, _, smoothed = zip(*(ricker_on_grid(Y, 0.7, x) for x in sigmas), strict=True)
    weights = special.softmax(values + stats.halfnorm.logpdf(sigmas, scale=0.3))
    for power in (1, 2):
        for name, given in (("sigma", sigmas**power), ("x", np.array(smoothed) @ GRID**power)):
            assert_mean(result.posterior[name] ** power, weights @ given, errors=4.5)


@pytest.mark.parametrize("spelling", ["scan", "Markov"])
@pytest.mark.parametrize("has_paths", [False, True])
def test_forecast(spelling, has_paths):
    model = ricker(spelling)
    params = ssm.smooth(POINT, model=model, draws=4000, **QUIET) if has_paths else POINT
    future = ssm.forecast(params, 2, model=model, draws=4000, **QUIET).predictions
    _, filtered, _ = ricker_on_grid(np.r_[Y, np.nan, np.nan], **POINT)
    for name, values in (("x", GRID), ("y", np.exp(GRID))):
        draws = future[name].to_numpy()[0]
        mean, square = filtered[-2:] @ values, filtered[-2:] @ values**2
        sd = np.sqrt(square - mean**2 + (mean if name == "y" else 0))  # with Poisson's own
        error = draws.std(0) / np.sqrt(4000)
        assert_near(draws.mean(0), mean, error, cap=0.02 * sd, errors=5)


def test_a_convolution_goes_on():
    params = {"sigma": 1e-3, "alpha": 50}
    future = ssm.forecast(params, 3, model=nonlinear.delayed(), draws=4000, **QUIET).predictions
    assert future["y"].shape == (1, 4000, 3)
    assert future["y"].mean() == pytest.approx(float(future["cases"].mean()), rel=0.02)


def test_a_penalty_is_not_dropped_from_a_forecast():
    with pm.Model():
        x = walk("x", 1.0, shape=30)
        pm.Potential("smooth", -50 * (pt.diff(x, 2) ** 2).sum())
        pm.Poisson("y", exp(x), observed=counts())
        with pytest.raises(ssm.ModelError, match=r"Potential 'smooth' shapes 'x'.*future=longer"):
            ssm.forecast({}, 3, **QUIET)


@pytest.mark.parametrize("spelling", ["scan", "Markov"])
def test_leave_one_out(spelling):
    model = ricker(spelling)
    result = ssm.smooth(POINT, model=model, draws=2000, **QUIET)
    result = ssm.compute_log_likelihood(result, model=model, predictive=True, **QUIET)
    without = [
        ricker_on_grid(np.where(np.arange(Y.size) == t, np.nan, Y), **POINT) for t in range(Y.size)
    ]
    densities = result.log_likelihood["y"][0, 0]
    np.testing.assert_allclose(densities, [EXACT - x[0] for x in without], atol=0.08)
    means = [x[2][t] @ np.exp(GRID) for t, x in enumerate(without)]
    np.testing.assert_allclose(result.posterior_predictive["y"].mean("draw")[0], means, rtol=0.08)


def test_leave_one_out_with_several_signals():
    model = nonlinear.joint_volatility()
    point = {"sigma": 0.1, "rho": 0.3}
    result = ssm.smooth(point, model=model, **QUIET)
    found = ssm.compute_log_likelihood(result, model=model, **QUIET).log_likelihood["y"][0, 0]
    sd = np.exp(0.1 * np.random.default_rng(0).normal(size=(200_000, 12, 2)).cumsum(1))
    law = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]])
    given_path = law.logpdf(result.observed_data["y"].to_numpy() / sd) - np.log(sd).sum(-1)
    of_all = given_path.sum(1, keepdims=True)
    expected = special.logsumexp(of_all) - special.logsumexp(of_all - given_path, 0)
    np.testing.assert_allclose(found, expected, atol=0.04)


@pytest.mark.parametrize("spelling", ["scan", "Potential", "loop of Normals"])
def test_backtest(spelling):
    options = {"start": 22, "model": ricker(spelling), "draws": 40_000, **QUIET}
    if spelling == "Potential":
        with pytest.raises(ssm.ModelError, match="cannot hide"):
            ssm.backtest(POINT, **options)
        return
    so_far = [ricker_on_grid(Y[:n], **POINT)[0] for n in range(22, 26)]
    np.testing.assert_allclose(
        ssm.backtest(POINT, **options)["log_score"][:, 0], np.diff(so_far), atol=0.05
    )


def test_gaps():
    y = np.where(np.arange(Y.size) % 7 == 3, np.nan, Y)
    estimate = ssm.compile_likelihood(ricker("scan", y))(POINT, 1)
    assert_near(estimate.value, ricker_on_grid(y, **POINT)[0], estimate.mcse, cap=0.05)


@pytest.mark.parametrize("spelling", ["scan", "Markov"])
def test_fit_many(spelling):
    datasets = {n: {"y": ricker_counts(n, seed=n)} for n in (80, 100)}
    options = {"method": "laplace", "draws": 0, "var_names": [], **QUIET}
    fits = ssm.fit_many(datasets, model=ricker(spelling), **options)
    for key, data in datasets.items():
        alone = ssm.fit(ricker(spelling, data["y"]), **options).fit.attrs["log_likelihood"]
        assert fits[key].fit.attrs["log_likelihood"] == pytest.approx(alone, abs=1e-5)
    ahead = ssm.fit_many(datasets, model=ricker(spelling), steps=2, draws=20, **QUIET)
    assert ahead[80].predictions["y"].shape == (1, 20, 2)


def test_a_weighted_likelihood_counts_once():
    y = counts()
    with pm.Model() as model:
        rate = exp(walk("x", pm.HalfNormal("sigma"), shape=30))
        pm.Potential("fit", (0.5 * pm.logp(pm.Poisson.dist(rate), y)).sum())
    halved = lambda s: tuple(0.5 * x for x in oracle.poisson(y)(s))  # noqa: E731
    expected = oracle.laplace(oracle.walk(30, 0.2), halved).value
    assert laplace(model, {"sigma": 0.2}) == pytest.approx(expected)
    marginal = ssm.marginalize(model, method="laplace")
    total = marginal.compile_fn(marginal.potentiallogp, mode="FAST_COMPILE")
    assert total({"sigma_log__": np.log(0.2)}) == pytest.approx(expected)


SQUARES = 4 + np.random.default_rng(0).normal(size=15)


def seen_through_its_square(spelling):
    with pm.Model() as model:
        if spelling == "Markov":
            law = lambda x: pm.Normal.dist(2 * pt.tanh(x), 0.4)  # noqa: E731
            x = ssm.Markov("x", pm.Normal.dist(0, 2), law, shape=15)
        elif spelling == "scan":
            step = lambda z, x: 2 * pt.tanh(x) + 0.4 * z  # noqa: E731
            x = pytensor.scan(
                step, [pm.Normal("z", shape=15)], [pm.Normal("x0")], return_updates=False
            )
        else:
            x = walk("x", 0.3, 0, 2, shape=15)
        pm.Normal("y", x**2, pm.HalfNormal("noise"), observed=SQUARES)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["scan", "walk"])
@pytest.mark.filterwarnings("ignore:The importance weights:pymc_ssm_is.ReliabilityWarning")
def test_two_modes_are_warned_of(spelling):
    model = seen_through_its_square(spelling)
    with pytest.warns(ssm.ReliabilityWarning, match="second mode"):
        ssm.compile_likelihood(model)({"noise": 1}, 1)
    with pytest.warns(ssm.ReliabilityWarning, match="second mode"):
        ssm.sample(model=model, **SHORT)


def test_particles_take_a_markov_process_with_two_modes(caplog):
    model = seen_through_its_square("Markov")
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        estimate = ssm.compile_likelihood(model)({"noise": 1}, 1)
    assert "bootstrap filter takes 'x', since they have more than one mode" in logged(caplog)[0]
    grid = np.linspace(-8, 8, 800)
    transition = stats.norm.pdf(grid, 2 * np.tanh(grid[:, None]), 0.4)
    log_density = stats.norm.logpdf(SQUARES[:, None], grid**2)
    exact, _, _ = oracle.on_grid(grid, stats.norm.pdf(grid, 0, 2), transition, log_density)
    assert abs(estimate.value - exact) < 4 * estimate.mcse < np.log(2)
    x = ssm.sample(model=model, **SHORT | {"draws": 400}).posterior["x"][..., -1]
    assert 0.25 < (x > 0).mean() < 0.75


def test_a_recursion_that_rounding_changes_is_warned_of():
    with pm.Model():
        rate = pm.Normal("rate", initval=0.5)
        step = lambda z, x, rate: rate * x + pt.sin(x) / 9 + z  # noqa: E731
        shocks = pm.Normal("z", shape=80)
        path = pytensor.scan(step, [shocks], [np.float64(0.3)], [rate], return_updates=False)
        pm.Normal("y", path, 0.1, observed=np.random.default_rng(0).normal(size=80))
        ssm.smooth({"rate": 0.5}, **QUIET)
        with pytest.warns(ssm.ReliabilityWarning, match="so unstable.*ssm.Markov"):
            ssm.smooth({"rate": 2}, **QUIET)


def volatile_steps(n=80):
    rng = np.random.default_rng(0)
    steps = np.exp(-0.5 + 0.2 * rng.normal(size=n).cumsum()) * rng.normal(size=n)
    y = steps.cumsum() + rng.normal(0, 0.3, n)
    with pm.Model() as model:
        h = walk("h", pm.HalfNormal("sigma", 0.3), -0.5, 0.5, shape=n)
        level = pm.Deterministic("level", (exp(h) * pm.Normal("z", shape=n)).cumsum())
        pm.Normal("y", level, 0.3, observed=y)
    return model, y


def by_kalman_particles(y, sigma, count=40_000):
    """The log-likelihood of `volatile_steps`, with a Kalman filter for each particle of h."""
    rng = np.random.default_rng(0)
    h, mean, variance, value = rng.normal(-0.5, 0.5, count), np.zeros(count), np.zeros(count), 0.0
    for observation in y:
        variance = variance + np.exp(2 * h)
        log_w = stats.norm.logpdf(observation, mean, np.sqrt(variance + 0.09))
        value += special.logsumexp(log_w, b=1 / count)
        gain = variance / (variance + 0.09)
        kept = rng.choice(count, count, p=special.softmax(log_w))
        mean, variance = (mean + gain * (observation - mean))[kept], (0.09 * gain)[kept]
        h = h[kept] + sigma * rng.normal(size=count)
    return value


def test_a_series_that_scales_another():
    model, y = volatile_steps()
    result = ssm.fit(model, **QUIET)
    assert result.fit.attrs["method"] == "nested Laplace"
    sigma, sd = (float(statistic(result.fit, "sigma", x)) for x in ("estimate", "sd"))
    below, top, above = (by_kalman_particles(y, sigma + x * sd) for x in (-1, 0, 1))
    assert result.fit.attrs["log_likelihood"] == pytest.approx(top, abs=0.2)
    assert top > max(below, above)
    assert ssm.compile_likelihood(model)({"sigma": sigma}, 1).value == pytest.approx(top, abs=0.2)
    assert abs(statistic(result.smoothed, "level", "mean") - y).max() < 1
    assert ssm.forecast(result, 2, model=model, **QUIET).predictions["h"].shape == (1, 1000, 2)
    assert [x.name for x in ssm.marginalize(model).free_RVs] == ["sigma", "h"]


def _kink():
    x = pm.Normal("x", shape=12)
    pm.Potential("total variation", -5 * abs(pt.diff(x)).sum())
    pm.Normal("y", x, pm.HalfNormal("noise"), observed=np.sin(np.arange(12)))


def _hidden_counts():
    total = pm.Poisson("total", exp(walk("x", 0.2, 3, shape=6)), initval=np.full(6, 20))
    pm.Binomial("y", total, 0.3, observed=counts(6))


def _rounded():
    pm.Normal("y", pt.floor(walk("x", 0.3, shape=6)), observed=np.zeros(6))


def _without_data():
    walk("x", pm.HalfNormal("sigma"), shape=6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (_kink, "no smooth mode"),
        (_hidden_counts, "'total' depends on 'x'"),
        (_rounded, "Floor"),
        (_without_data, "No observation reads 'x'"),
    ],
)
def test_all_else_is_sampled_jointly(body, reason, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.ssm_is"):
        body()
        result = ssm.sample(cores=1, **SHORT)
    assert reason in logged(caplog)[0]
    assert result.importance.attrs["route"] == "joint"
    assert result.posterior["x"].shape[:2] == (2, 50)


def _regions():
    y = np.random.default_rng(0).poisson(20, (3, 28))
    with pm.Model() as model:
        level = pm.Normal("start", 3, 1, shape=(3, 1))
        level += nonlinear.summed_walk("z", pm.HalfNormal("sigma", 0.1), (3, 30))
        weekday = pm.Normal("weekday", 0, 0.2, shape=7)[np.arange(28) % 7]
        reports = sum(exp(level)[:, lag : lag + 28] for lag in range(3)).cumsum(0) / 6
        pm.Poisson("y", reports * exp(weekday), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("model", [nonlinear.delayed, nonlinear.joint_volatility, _regions])
def test_the_nonlinear_engine_agrees_with_a_long_joint_run(model):
    model = model()
    ours = ssm.sample(2000, model=model, chains=2, target_accept=0.95, **QUIET)
    assert ours.importance.attrs["route"] == "marginal"
    joint = pm.sample(
        4000, model=model, chains=2, nuts_sampler="nutpie", target_accept=0.97, **QUIET
    )
    assert_same_posterior(ours, joint, [x.name for x in model.free_RVs])

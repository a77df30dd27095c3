"""Our density is the one that PyMC means, also where a graph is easy to misread."""

import operator

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.scan.utils import until
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import IfElse

from .. import oracle
from ..models import QUIET, counts, laplace, statistic, walk

exp = pm.math.exp
Y = counts(30)
NOISE = np.random.default_rng(3).standard_normal(30)


def add_walk():
    level = walk("level", pm.HalfNormal("sigma", 0.5), 1, 1, shape=30)
    pm.Poisson("y", exp(level), observed=Y)
    return level


def assert_moments(result, name, mean, sd):
    """Compare with an exact mean and sd, from enough draws to tell a fifth of that sd."""
    draws = result.posterior[name]
    assert (az.ess(draws.to_dataset())[name] > 250).all()
    assert draws.mean(["chain", "draw"]).to_numpy() == pytest.approx(mean, abs=0.2 * np.max(sd))
    assert draws.std(["chain", "draw"]).to_numpy() == pytest.approx(sd, rel=0.15)


def moments(grid, log_density):
    w = special.softmax(log_density)
    return w @ grid, np.sqrt(w @ grid**2 - (w @ grid) ** 2)


# Transforms.


@pytest.mark.parametrize("kind", ["walk", "groups"])
def test_a_zero_sum_transform_is_kept(kind):
    y, constraint = 3 + 0.5 * NOISE, transforms.ZeroSumTransform([-1])
    with pm.Model():
        if kind == "walk":
            x = walk("x", 0.1, 0, 1, shape=30, transform=constraint)
        else:
            groups = pm.Normal("x", 0, 0.3, shape=6, transform=constraint)
            x = groups[np.arange(30) % 6]
            add_walk()
        pm.Normal("z", pm.Normal("mu", 0, 1) + x, 0.5, observed=y)
        result = ssm.sample(chains=2, target_accept=0.95, **QUIET)
    precision = 1 + 30 / 0.25  # the mean of the data tells of mu alone
    assert_moments(result, "mu", y.sum() / 0.25 / precision, precision**-0.5)
    assert abs(result.posterior["x"].to_numpy().sum(-1)).max() < 1e-9


def test_a_variable_without_data_keeps_its_transform():
    with pm.Model():
        last = add_walk()[-1]
        pm.Normal("ranked", last, 1, shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
        pm.Normal("positive", last - 1, 1, transform=transforms.log, initval=1)
        pm.Deterministic("last", last)
        posterior = ssm.sample(chains=2, **QUIET).posterior
    assert (np.diff(posterior["ranked"]) > 0).all()
    assert (posterior["positive"] > 0).all()
    gaps = (posterior["ranked"] - posterior["last"]).mean(["chain", "draw"])
    assert gaps.to_numpy() == pytest.approx([-0.846, 0, 0.846], abs=0.1)  # order statistics


def test_a_constraint_tells_on_the_parents():
    with pm.Model():
        add_walk()
        pm.Normal("positive", pm.Normal("m"), 1, transform=transforms.log, initval=1)
        result = ssm.sample(chains=2, target_accept=0.95, **QUIET)
    m = np.linspace(-6, 6, 601)
    assert_moments(result, "m", *moments(m, stats.norm.logpdf(m) + stats.norm.logcdf(m)))


def test_bounded_steps_do_not_bound_the_walk():
    y = np.linspace(0, 2, 30) + 0.1 * NOISE
    with pm.Model():
        step = pm.TruncatedNormal.dist(0, 0.1, lower=-0.8, upper=0.8)
        x = pm.RandomWalk("x", init_dist=pm.Normal.dist(0, 1), innovation_dist=step, shape=30)
        pm.Normal("y", x, 0.1, observed=y)
        smoothed = ssm.smooth({}, **QUIET).smoothed
    prior = oracle.walk(30, 0.1)
    exact = prior.loading @ oracle.laplace(prior, oracle.normal(y, 0.1)).shocks
    assert statistic(smoothed, "x", "mean") == pytest.approx(exact, abs=0.015)


# Lengths that depend on a value.

V = np.array([5.0, 4.0, 3.0, 1.0, 0.5, 0.0, 2.0, 1.0])


def sum_until(limit):
    def step(value, total, limit):
        return total + value, until(total + value > limit)

    options = {"sequences": pt.constant(V), "outputs_info": pt.zeros((), "float64")}
    totals = pytensor.scan(step, non_sequences=limit, return_updates=False, **options)
    return totals.mean()


LENGTHS = {
    "slice": (lambda k: pt.constant(V)[k:].mean(), lambda k: V[k:].mean()),
    "mask": (lambda k: pt.constant(V)[np.arange(8) <= k].std(), lambda k: V[: k + 1].std()),
    "arange": (lambda k: pt.arange(k + 1).mean(), lambda k: k / 2),
    "until": (
        lambda k: sum_until(2.5 * k) / 5,
        lambda k: V.cumsum()[: 1 + np.argmax(V.cumsum() > 2.5 * k)].mean() / 5,
    ),
}


def with_a_length(kind):
    """Add data that read such a length, and return the posterior of its variable."""
    symbolic, plain = LENGTHS[kind]
    pm.Normal("z", symbolic(pm.DiscreteUniform("tau", 0, 6)), 0.5, observed=1.6)
    return special.softmax([stats.norm.logpdf(1.6, plain(k), 0.5) for k in range(7)])


@pytest.mark.parametrize("kind", LENGTHS)
def test_a_length_is_not_frozen(kind):
    with pm.Model() as model:
        add_walk()
        exact = with_a_length(kind)
    values = [laplace(model, {"sigma": 0.2, "tau": k}) for k in range(7)]
    assert special.softmax(values) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("kind", "beside_a_walk"),
    [("slice", False), pytest.param("until", True, marks=pytest.mark.slow)],
)
def test_a_length_is_sampled(kind, beside_a_walk):
    with pm.Model():
        if beside_a_walk:
            add_walk()
        exact = with_a_length(kind)
        tau = ssm.sample(3000, chains=2, cores=1, **QUIET).posterior["tau"].to_numpy()
    assert np.bincount(tau.ravel(), minlength=7) / tau.size == pytest.approx(exact, abs=0.05)


def test_a_masked_mean_in_a_nonlinear_density():
    t, y = np.arange(30), 1 + 0.3 * NOISE

    def model(mean):
        with pm.Model() as built:
            x = walk("x", 0.1, shape=30)
            h = walk("h", 0.1, shape=30)
            pm.Normal("y", mean() * exp(x) * h, 0.3, observed=y)
        return built

    masked = model(lambda: pt.constant(y)[t < pm.Uniform("tau", 1, 29)].mean())
    for tau in (3.5, 20.5):
        fixed = model(lambda: y[t < tau].mean())  # noqa: B023
        assert laplace(masked, {"tau": tau}, latents=["x", "h"]) == pytest.approx(
            laplace(fixed, {}, latents=["x", "h"])
        )


# Formulas that overflow as they are written.

X, DOSE = np.array([-1, -0.5, 0.3, 1, 20]), np.array([0.0, 1.0, 2.0])


def logit():
    pm.Bernoulli("z", logit_p=pm.Normal("b", 0, 2) * X, observed=[0, 0, 1, 1, 1])
    b = np.linspace(-10, 12, 2001)
    return b, stats.norm.logpdf(b, 0, 2) + special.log_expit(np.outer(b, abs(X))).sum(1)


def zero_rate():
    pm.Poisson("z", pm.HalfNormal("b", 2) * DOSE, observed=[0, 1, 3])
    b = np.linspace(1e-3, 10, 2001)
    return b, stats.norm.logpdf(b, 0, 2) + 4 * np.log(b) - 3 * b


def narrow_truncated_prior():
    share = pm.TruncatedNormal("share", pm.Normal("b", 0.5, 0.1), 0.01, lower=0, upper=1)
    pm.Normal("z", share, 0.01, observed=0.4)
    b = np.linspace(0.2, 0.6, 2001)
    return b, stats.norm.logpdf(b, 0.5, 0.1) + stats.norm.logpdf(0.4, b, np.hypot(0.01, 0.01))


def log_in_a_switch():
    mean = pt.switch(DOSE > 0, pt.log(pm.HalfNormal("b", 2) * DOSE), 0)
    pm.Normal("z", mean, 0.5, observed=[0.1, 0.3, 1.2])
    b = np.linspace(1e-3, 10, 2001)
    fit = stats.norm.logpdf([0.3, 1.2], np.log(np.outer(b, DOSE[1:])), 0.5).sum(1)
    return b, stats.norm.logpdf(b, 0, 2) + fit


def softplus():
    pm.Normal("z", pt.log(1 + exp(pm.Normal("b", 700, 100))), 20, observed=740)
    b = np.linspace(500, 900, 2001)
    return b, stats.norm.logpdf(b, 700, 100) + stats.norm.logpdf(740, b, 20)


@pytest.mark.parametrize(
    "beside", [logit, zero_rate, narrow_truncated_prior, log_in_a_switch, softplus]
)
def test_what_pytensor_would_stabilise(beside):
    with pm.Model():
        add_walk()
        grid, log_density = beside()
        result = ssm.sample(chains=2, target_accept=0.9, **QUIET)
        mode = ssm.fit(objective="posterior", draws=0, var_names=[], **QUIET).fit
    assert result.importance.attrs["route"] == "marginal"
    assert_moments(result, "b", *moments(grid, log_density))
    step = grid[1] - grid[0]
    assert statistic(mode, "b", "estimate") == pytest.approx(grid[log_density.argmax()], abs=step)


def test_an_offset_that_overflows_as_written():
    with pm.Model() as model:
        offset = pt.log(1 + exp(pm.Normal("b", 800, 10))) - 800
        pm.Poisson("y", exp(walk("x", 0.1, shape=30) + offset), observed=Y)
    exact = oracle.laplace(oracle.walk(30, 0.1, 1.0), oracle.poisson(Y)).value
    assert laplace(model, {"b": 801.0}) == pytest.approx(exact)


# Identities that need a sign.


@pytest.mark.parametrize("b", [-0.3, 0.0, 0.4])
def test_a_share_whose_other_part_may_be_negative(b):
    u, y = np.linspace(0.1, 1, 30), 2.3 + 0.3 * NOISE
    with pm.Model() as model:
        x = walk("x", 0.05, 0, 0.1, shape=30)
        pm.Normal("y", 2 / (1 + pm.Normal("b") * u * exp(x)), 0.3, observed=y)
    density = oracle.differenced(lambda s: stats.norm.logpdf(y, 2 / (1 + b * u * np.exp(s)), 0.3))
    exact = oracle.laplace(oracle.walk(30, 0.05, 0, 0.1), density).value
    assert laplace(model, {"b": b}) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("link", ["product", "sum"])
def test_a_power_of_exact_zeros(link):
    spend = np.tile([0.0, 1.0, 4.0], 10)
    combined = operator.mul if link == "product" else operator.add
    y = np.random.default_rng(0).poisson(combined(10, 5 + 5 * spend**0.6))

    def fitted(spend):
        with pm.Model():
            x, power = walk("x", 0.05, 2, 1, shape=30), spend ** pm.Beta("k", 2, 2)
            pm.Poisson("y", combined(exp(x), 5 + 5 * power), observed=y)
            return ssm.fit(method="laplace", draws=0, var_names=[], **QUIET).fit["k"][:2].to_numpy()

    assert fitted(spend) == pytest.approx(fitted(spend + 1e-100), rel=1e-4)


def test_two_variables_made_of_one_unnamed_distribution_are_independent():
    steps = pm.Normal.dist(0, 0.2, shape=8)
    with pm.Model() as model:
        a, b = (pm.CustomDist(x, steps, dist=lambda z, size: z.cumsum()) for x in "ab")
        pm.Poisson("y", exp(a + b), observed=Y[:8])
    both = oracle.walk(8, 0.2 * np.sqrt(2), 0, 0.2 * np.sqrt(2))
    assert laplace(model, {}) == pytest.approx(oracle.laplace(both, oracle.poisson(Y[:8])).value)


# Deterministics.


def test_deterministics_that_cannot_be_vectorised():
    with pm.Model():
        x, b = add_walk() - 1, pm.Normal("b")
        k = pt.cast(1 + 10 * pm.Uniform("u"), "int64")
        pm.Deterministic("size", IfElse(1)(b > 0, b, -b))
        pm.Deterministic("rolled", pt.roll(x, k))
        pm.Deterministic("first", x[:k].sum())
        pm.Deterministic("above", x[x > 0].shape[0])
        posterior = ssm.sample(100, chains=1, **QUIET).posterior.isel(chain=0)
    x, k = posterior["level"].to_numpy() - 1, (1 + 10 * posterior["u"].to_numpy()).astype(int)
    assert np.array_equal(posterior["size"], abs(posterior["b"]))
    assert np.allclose(posterior["rolled"], list(map(np.roll, x, k)))
    assert np.allclose(posterior["first"], x.cumsum(1)[np.arange(100), k - 1])
    assert np.array_equal(posterior["above"], (x > 0).sum(1))


def test_a_deterministic_that_fails_costs_no_draws():
    with pm.Model():
        x = add_walk()
        k = pt.cast(40 * pm.Uniform("u"), "int64")
        pm.Deterministic("picked", x[k])
        pm.Deterministic("rate", exp(x))
        with pytest.warns(ssm.ReliabilityWarning, match="'picked' cannot be worked out"):
            posterior = ssm.sample(100, chains=1, **QUIET).posterior.isel(chain=0)
    k = (40 * posterior["u"].to_numpy()).astype(int)
    padded = np.pad(posterior["level"], [(0, 0), (0, 10)], constant_values=np.nan)
    assert np.array_equal(posterior["picked"], padded[np.arange(100), k], equal_nan=True)
    assert np.allclose(posterior["rate"], np.exp(posterior["level"]))

"""Every verb on a model of each engine, against quadrature over a scalar state."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning import costs

from .. import oracle
from ..models import QUIET, assert_mean, assert_near, statistic, walk
from ..nonlinear import grown

GRID = np.linspace(-2.5, 6, 341)
SIGMA, SIGMAS = 0.3, np.linspace(0.03, 1.2, 40)
POINT, PRIOR = {"sigma": SIGMA}, stats.gamma(4, scale=0.08)
Y = np.array([5, 3, 9, 14, 8, 17, 11, 4, 7, 15, 21, 9, 12, 5, 8, 16.0])
START = (1.5, 0.5)


def linear(sigma):
    return walk("state", sigma, *START, dims="time")


def by_scan(sigma):
    first = pm.Normal("first", *START)
    later = pytensor.scan(
        lambda z, x, sigma: grown(x, 0.5) + sigma * z,
        sequences=[pm.Normal("z", shape=pm.modelcontext(None).dim_lengths["time"] - 1)],
        outputs_info=[first],
        non_sequences=[sigma],
        return_updates=False,
    )
    return pt.concatenate([first[None], later])


def by_markov(sigma):
    law = lambda x: pm.Normal.dist(grown(x, 0.5), sigma)  # noqa: E731
    return ssm.Markov("state", pm.Normal.dist(*START), law, dims="time")


class Case(NamedTuple):
    path: Callable
    #: The mean of the next state, from each point of the grid.
    mean: np.ndarray
    method: object = "auto"


CASES = {
    "kalman": Case(linear, GRID),
    "sparse": Case(linear, GRID),
    "nonlinear": Case(by_scan, grown(GRID, 0.5, np)),
    "particles": Case(by_markov, grown(GRID, 0.5, np), ssm.Bootstrap(2000)),
}
#: The cells that the table of refusals in the docs lists, with a part of each message.
REFUSED = {
    ("nonlinear", "filter"): "needs a linear process",
    ("nonlinear", "residuals"): "needs a linear process",
    ("particles", "marginalize"): "gradient",
    ("particles", "fit"): "gradient",
    ("particles", "fit_many"): "gradient",
    ("particles", "profile"): "gradient",
}


def build(engine, y=Y):
    with pm.Model(coords={"time": range(len(y))}, model=None) as model:
        path = CASES[engine].path(pm.Gamma("sigma", 4, 12.5))
        pm.Poisson("y", pt.exp(pm.Deterministic("x", path, dims="time")), observed=y, dims="time")
    return model


def exact(engine, sigma=SIGMA, y=Y):
    """Return the log-likelihood, and the filtered and smoothed probabilities. NaN is a gap."""
    step = stats.norm.pdf(GRID, CASES[engine].mean[:, None], sigma)
    log_density = np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(GRID)))
    return oracle.on_grid(GRID, stats.norm.pdf(GRID, *START), step, log_density)


def log_likelihood(engine, sigma=SIGMA, y=Y):
    return exact(engine, sigma, y)[0]


@cache
def maximum(engine):
    top = optimize.minimize_scalar(lambda s: -log_likelihood(engine, s), bounds=(0.05, 1))
    return top.x, -top.fun


def predicted(engine, t):
    """Return the probabilities of the state at a time, given the data before it."""
    return exact(engine, y=np.r_[Y[:t], np.nan])[1][-1]


def assert_moments(mean, sd, laws):
    centre = laws @ GRID
    spread = np.sqrt(laws @ GRID**2 - centre**2)
    np.testing.assert_allclose((mean - centre) / spread, 0, atol=0.12)
    np.testing.assert_allclose(sd, spread, rtol=0.1)


def options(engine):
    return QUIET | {"method": CASES[engine].method}


def check_compile_likelihood(engine):
    likelihood = ssm.compile_likelihood(method=CASES[engine].method)
    values = [likelihood(POINT, seed).value for seed in range(10)]
    assert special.logsumexp(values, b=0.1) == pytest.approx(log_likelihood(engine), abs=0.1)


def check_marginalize(engine):
    marginal = ssm.marginalize(method=CASES[engine].method, random_seed=1)
    at = {"sigma_log__": np.log(SIGMA)}
    f = lambda u: log_likelihood(engine, np.exp(u)) + PRIOR.logpdf(np.exp(u)) + u  # noqa: E731
    assert marginal.compile_logp()(at) == pytest.approx(f(np.log(SIGMA)), abs=0.05)
    slope = (f(np.log(SIGMA) + 1e-4) - f(np.log(SIGMA) - 1e-4)) / 2e-4
    assert marginal.compile_dlogp()(at) == pytest.approx(slope, abs=0.1)


def assert_maximum(result, engine):
    sigma, height = maximum(engine)
    assert result.importance.attrs["engine"] == engine
    assert statistic(result.fit, "sigma", "estimate") == pytest.approx(sigma, rel=0.02)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(height, abs=0.05)


def check_fit(engine):
    assert_maximum(ssm.fit(**options(engine)), engine)


def check_fit_many(engine):
    (result,) = ssm.fit_many(
        {"only": {"y": Y}}, model=build(engine, Y[::-1]), **options(engine)
    ).values()
    assert_maximum(result, engine)


def check_profile(engine):
    found = ssm.profile(ssm.fit(draws=0, **QUIET), "sigma", **options(engine))
    falls = [maximum(engine)[1] - log_likelihood(engine, x) for x in found.attrs["interval"]]
    np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=0.1)


@cache
def on_sigmas(engine):
    """Return the log-likelihood and the smoothed means at each of the SIGMAS."""
    values, _, smoothed = zip(*(exact(engine, x) for x in SIGMAS), strict=True)
    return np.array(values), np.array(smoothed) @ GRID


@cache
def sampled(engine):
    return ssm.sample(chains=2, **options(engine))


def assert_posterior(result, engine):
    assert result.importance.attrs["engine"] == engine
    values, means = on_sigmas(engine)
    weights = special.softmax(values + PRIOR.logpdf(SIGMAS))
    for name, mean in (("sigma", weights @ SIGMAS), ("x", weights @ means)):
        assert_mean(result.posterior[name], mean, errors=4.5)


def check_sample(engine):
    assert_posterior(sampled(engine), engine)


def check_smooth(engine):
    result = ssm.smooth(POINT, **options(engine))
    assert result.importance.attrs["engine"] == engine
    mean, sd, _ = result.smoothed["x"].to_numpy()
    assert_moments(mean, sd, exact(engine)[2])


def check_compute_log_likelihood(engine):
    result = ssm.compute_log_likelihood(
        ssm.smooth(POINT, draws=40, **options(engine)), **options(engine)
    )
    without = [np.where(np.arange(Y.size) == t, np.nan, Y) for t in range(Y.size)]
    expected = [log_likelihood(engine) - log_likelihood(engine, y=y) for y in without]
    found, error = result.log_likelihood["y"][0, 0], 0.0
    if result.log_likelihood.attrs["method"] == "paths":  # a harmonic mean over 4000 paths
        inverse = 1 / stats.poisson.pmf(Y[:, None], np.exp(GRID.clip(0.5, 3.7)))
        error = np.sqrt((exact(engine)[2] * inverse**2).sum(axis=1) / 4000) * np.exp(expected)
    assert (abs(found - expected) < 0.05 + 3 * error).all()


def check_filter(engine):
    filtered = ssm.filter(POINT, **options(engine)).filtered
    mean, sd = (statistic(filtered, "x", x) for x in ("mean", "sd"))
    assert_moments(mean, sd, exact(engine)[1])


def check_residuals(engine):
    found = special.ndtr(ssm.residuals(POINT, **options(engine))["y"].to_numpy())
    for t, y in enumerate(Y):
        low, high = stats.poisson.cdf([[y - 1], [y]], np.exp(GRID)) @ predicted(engine, t)
        assert low - 0.03 < found[t] < high + 0.03


def check_forecast(engine):
    x = ssm.forecast(POINT, steps=1, draws=4000, **options(engine)).predictions["x"].to_numpy()
    assert_moments(x.mean(), x.std(), predicted(engine, Y.size))
    for later in ([np.nan, np.nan], [np.nan, 30, np.nan]):
        y = np.r_[Y, later]
        found = ssm.forecast(POINT, future=build(engine, y), draws=4000, **options(engine))
        x = found.predictions["x"].to_numpy()[0]
        assert_moments(x.mean(axis=0), x.std(axis=0), exact(engine, y=y)[2][Y.size :])


def check_backtest(engine):
    scores = (
        ssm.backtest(POINT, start=13, draws=4000, **options(engine))["log_score"].to_numpy().ravel()
    )
    expected = np.diff([log_likelihood(engine, y=Y[:t]) for t in range(13, Y.size + 1)])
    np.testing.assert_allclose(scores, expected, atol=0.1)


def check_sample_many(engine):
    (result,) = ssm.sample_many(
        {"only": {"y": Y}}, model=build(engine, Y[:9]), chains=2, **options(engine)
    ).values()
    assert_posterior(result, engine)


def check_evidence(engine):
    found = ssm.evidence(sampled(engine), **options(engine))
    values, _ = on_sigmas(engine)
    total = special.logsumexp(values + PRIOR.logpdf(SIGMAS)) + np.log(SIGMAS[1] - SIGMAS[0])
    assert_near(found.value, total, found.mcse, cap=0.05)


def check_describe(engine):
    assert re.search(f"Engines:.*{engine}: ", ssm.describe(), re.DOTALL)


CHECKS = {name.removeprefix("check_"): x for name, x in globals().items() if "check_" in name}


def test_no_verb_is_left_out():
    verbs = {x for x in ssm.__all__ if getattr(ssm, x).__doc__ and x.islower()}
    takes_a_model = {
        x for x in verbs if "latents" in getattr(getattr(ssm, x), "__annotations__", ())
    }
    assert takes_a_model == CHECKS.keys()


@pytest.mark.parametrize("verb", CHECKS)
@pytest.mark.parametrize("engine", CASES)
def test_a_verb_is_right_or_refuses(monkeypatch, engine, verb):
    if engine == "sparse":  # which the planner would keep for a larger model
        monkeypatch.setattr(costs, "kalman_work", lambda *_, **__: np.inf)
    with build(engine):
        if (engine, verb) in REFUSED:
            with pytest.raises(ssm.ModelError, match=REFUSED[engine, verb]):
                CHECKS[verb](engine)
        else:
            CHECKS[verb](engine)


@pytest.mark.parametrize(
    "verb", ["compile_likelihood", "marginalize", "profile", "smooth", "filter", "residuals"]
)
def test_the_verbs_about_latents_refuse_a_model_without_any(verb):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("sigma", 4, 12.5), observed=Y)
        arguments = (ssm.fit(**QUIET), "sigma") if verb == "profile" else ()
        with pytest.raises(ssm.ModelError, match="no latent Gaussian time series"):
            getattr(ssm, verb)(*arguments)

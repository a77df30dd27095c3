"""A walk beside a chain, with counts so large that it has a narrow mode for each path."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import ndimage, special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.regimes.engine import RegimeEngine

from ...models import QUIET, assert_mean, statistic
from ...regimes import simulated, stationary

N, MOVES = 80, np.array([[0.92, 0.08], [0.25, 0.75]])
SIGMAS = np.linspace(0.015, 0.11, 20)


@cache
def counts(level, lift):
    rng = np.random.default_rng(0)
    signal = level + 0.05 * rng.normal(size=N).cumsum() + lift * simulated(MOVES, N, rng)
    return rng.poisson(np.exp(signal))


def on_a_grid(y, level, sigma, lift):
    """Return the log-likelihood and the probabilities of regime 1, with the walk on a grid."""
    step = min(sigma, y.max() ** -0.5) / 1.5
    x = np.arange(np.log(y.min()) - lift - 0.6, np.log(y.max()) + 0.6, step)
    densities = stats.poisson.pmf(y[:, None, None], np.exp([x, x + lift]))

    def spread(law):
        return ndimage.gaussian_filter1d(law, sigma / step, mode="constant", truncate=9)

    law, filtered, total = np.outer(stationary(MOVES), stats.norm.pdf(x, level) * step), [], 0.0
    for own in densities:
        mass = (law * own).sum()
        filtered.append(law * own / mass)
        law, total = spread(MOVES.T @ filtered[-1]), total + np.log(mass)
    later, probabilities = np.ones_like(law), []
    for own, law in zip(densities[::-1], filtered[::-1], strict=True):
        later /= (law * later).sum()
        probabilities.append((law * later)[1].sum())
        later = spread(MOVES @ (own * later))
    return total, probabilities[::-1]


@cache
def by_quadrature(level, lift):
    """Return the lifts, and the log-likelihoods and probabilities at each sigma and lift."""
    lifts = lift + np.linspace(-1, 1, 17) * (0.3 if level < 5 else 0.12)
    found = [on_a_grid(counts(level, lift), level, a, b) for a in SIGMAS for b in lifts]
    logs, probabilities = (
        np.reshape(x, (SIGMAS.size, lifts.size, -1)) for x in zip(*found, strict=True)
    )
    return lifts, logs[..., 0], probabilities


def outbreaks(level, lift, spelling="a sum"):
    """Return a model whose search starts far from the lift."""
    with pm.Model() as model:
        sigma, size = pm.Gamma("sigma", 8, 150), pm.Gamma("lift", 3, 4)
        on = ssm.Regimes("on", MOVES, shape=N)
        if spelling == "shocks":
            z = pm.Normal("z", shape=N)
            x = level + pt.concatenate([z[:1], sigma * z[1:]]).cumsum()
        else:
            start = pm.Normal.dist(level)
            x = pm.GaussianRandomWalk("x", 0, sigma, init_dist=start, shape=N)
        if spelling == "a product":
            rate = pt.exp(x) * pt.stack([1, pt.exp(size)])[on]
        elif spelling == "a switch":  # in which no sum is found
            rate = pt.switch(on, pt.exp(x + size), pt.exp(x))
        else:
            rate = pt.exp(x + size * on)
        pm.Poisson("y", rate, observed=counts(level, lift))
    return model


def assert_posterior(result, level, lift):
    lifts, logs, probabilities = by_quadrature(level, lift)
    priors = stats.gamma.logpdf(SIGMAS, 8, scale=1 / 150)[:, None]
    weights = special.softmax(logs + priors + stats.gamma.logpdf(lifts, 3, scale=1 / 4))
    assert result.importance.attrs["engine"] == "regimes"
    assert not any(x.startswith("::") for x in result.posterior.data_vars)
    assert_mean(result.posterior["sigma"], weights.sum(axis=1) @ SIGMAS)
    assert_mean(result.posterior["lift"], weights.sum(axis=0) @ lifts)
    found = result.posterior["on"].mean(["chain", "draw"])
    np.testing.assert_allclose(found, np.tensordot(weights, probabilities), atol=0.06)


def test_sample_finds_the_right_mode():
    assert_posterior(ssm.sample(2000, chains=2, model=outbreaks(3, 1.8), **QUIET), 3, 1.8)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["a sum", "shocks", "a product", "a switch"])
@pytest.mark.parametrize("level", [3, 8])
def test_it_does_so_in_any_spelling_and_at_any_level(level, spelling):
    result = ssm.sample(2000, chains=2, model=outbreaks(level, 1.8, spelling), **QUIET)
    assert_posterior(result, level, 1.8)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["a sum", "shocks", "a product"])
def test_many_modes_get_their_weights_where_a_step_may_pass_for_a_lift(spelling):
    result = ssm.sample(2000, chains=2, model=outbreaks(8, 0.2, spelling), **QUIET)
    assert_posterior(result, 8, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("level", [3, 8])
def test_fit_finds_the_right_mode(level):
    _, logs, _ = by_quadrature(level, 1.8)
    result = ssm.fit(model=outbreaks(level, 1.8), **QUIET)
    point = [float(statistic(result.fit, x, "estimate")) for x in ("sigma", "lift")]
    height, probabilities = on_a_grid(counts(level, 1.8), level, *point)
    assert height > logs.max() - 0.05
    assert result.fit.attrs["log_likelihood"] == pytest.approx(height, abs=0.1)
    found = result.posterior["on"].mean(["chain", "draw"])
    np.testing.assert_allclose(found, probabilities, atol=0.06)


@pytest.mark.slow
def test_a_run_in_a_wrong_mode_is_repeated_in_centred_form_or_warned_of(monkeypatch):
    def into_a_wrong_mode(engine, draws, rng):
        wrong = {"x": np.log(counts(8, 1.8)) - 1.8 * (np.arange(N) == 5)}
        return {k: x[-1] for k, x in draws.items()} | wrong if "x" in draws else None

    monkeypatch.setattr(RegimeEngine, "_escape", into_a_wrong_mode)
    assert_posterior(ssm.sample(2000, chains=2, model=outbreaks(8, 1.8), **QUIET), 8, 1.8)
    with pytest.warns(ssm.ReliabilityWarning) as caught:
        ssm.sample(200, chains=1, model=outbreaks(8, 1.8, "a switch"), **QUIET)
    assert any("'x' has a mode for each path of 'on'" in str(x.message) for x in caught)

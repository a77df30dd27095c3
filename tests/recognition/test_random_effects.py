"""Which variables are random effects, and what the verbs make of them, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning.regimes import planner_for

from ..models import QUIET, laplace, statistic, walk
from ..structured import LINE

GROUPS, N = 6, 10
_RNG = np.random.default_rng(0)
Y = _RNG.normal(0, 0.8, (GROUPS, 1)) + 0.3 * _RNG.normal(size=N).cumsum()
Y = Y + 0.5 * _RNG.normal(size=(GROUPS, N))
#: An effect u with the hyperparameter s, and the covariance of what it adds to each group.
EFFECTS = {
    "centred": (lambda s: pm.Normal("u", 0, s, shape=GROUPS), np.eye(GROUPS)),
    "non-centred": (lambda s: s * pm.Normal("u", shape=GROUPS), np.eye(GROUPS)),
    "zero sum": (lambda s: pm.ZeroSumNormal("u", s, shape=GROUPS), np.eye(GROUPS) - 1 / GROUPS),
    "CAR": (
        lambda s: pm.CAR("u", np.zeros(GROUPS), LINE, 0.5, s**-2),
        np.linalg.inv(np.diag(LINE.sum(0)) - 0.5 * LINE),
    ),
}


def build(effect, y=Y):
    with pm.Model() as model:
        added = pm.Deterministic("added", effect(pm.HalfNormal("s")))
        pm.Normal("y", added[:, None] + walk("trend", 0.3, shape=N), 0.5, observed=y)
    return model


def covariance(of_effect):
    trend = 1 + 0.09 * np.minimum.outer(np.arange(N), np.arange(N))
    between = np.kron(np.ones((GROUPS, GROUPS)), trend)
    return between + np.kron(of_effect, np.ones((N, N))) + 0.25 * np.eye(Y.size)


def log_likelihood(of_effect, times=N):
    seen = np.tile(np.arange(N) < times, GROUPS)
    law = stats.multivariate_normal(cov=covariance(of_effect)[np.ix_(seen, seen)])
    return law.logpdf(Y.ravel()[seen])


def maximum(unit, times=N):
    top = optimize.minimize_scalar(lambda s: -log_likelihood(s**2 * unit, times), bounds=(0.01, 5))
    return top.x, -top.fun


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda s: s + pm.Normal("u", 1, 0.5, shape=GROUPS), []),
        (lambda s: s + 2 * pm.Normal("u", shape=GROUPS), []),
        (lambda s: pm.Normal("u", pm.Normal("mu"), 1, shape=GROUPS) + s, ["u"]),
        (lambda s: pm.Normal("u", 0, s) * np.ones(GROUPS), []),
        (lambda s: pm.Normal("u", 0, s) + pm.Normal("v", 0, s) * np.arange(GROUPS), ["u", "v"]),
        (lambda s: pm.StudentT("u", 4, sigma=s, shape=GROUPS), ["u"]),
        (lambda s: pm.math.sqrt(s) * pm.Normal("u", shape=GROUPS), ["u"]),
    ],
)
def test_an_effect_has_a_free_prior_or_a_free_scale(effect, expected):
    assert planner_for(build(effect), None).effects == expected


@pytest.mark.parametrize("kind", EFFECTS)
def test_fit_integrates_an_effect_out_and_lists_it(kind):
    effect, unit = EFFECTS[kind]
    s, height = maximum(unit)
    with build(effect):
        result = ssm.fit(**QUIET)
        interval = ssm.profile(result, "s", **QUIET).attrs["interval"]
    assert statistic(result.fit, "s", "estimate") == pytest.approx(s, rel=1e-3)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(height, abs=1e-5)
    assert result.fit.attrs["aic"] == pytest.approx(2 - 2 * height)
    falls = [height - log_likelihood(x**2 * unit) for x in interval]
    np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=0.03)

    cross = np.kron(s**2 * unit, np.ones(N))
    gain = np.linalg.solve(covariance(s**2 * unit), cross.T).T
    sd = np.sqrt(np.diag(s**2 * unit - gain @ cross.T))
    scale = s if kind == "non-centred" else 1
    mean = scale * statistic(result.fit, "u", "estimate")
    np.testing.assert_allclose((mean - gain @ Y.ravel()) / sd, 0, atol=0.1)
    np.testing.assert_allclose(scale * statistic(result.fit, "u", "sd"), sd, rtol=0.1)


def test_a_likelihood_keeps_an_effect_unless_all_latents_are_asked_for():
    effect, unit = EFFECTS["centred"]
    with build(effect):
        assert [x.name for x in ssm.marginalize().free_RVs] == ["s", "u"]
        assert [x.name for x in ssm.marginalize(latents="all").free_RVs] == ["s"]
        assert laplace(None, {"s": 0.7, "u": np.zeros(GROUPS)}) == pytest.approx(
            log_likelihood(0 * unit)
        )
        assert laplace(None, {"s": 0.7}, latents="all") == pytest.approx(
            log_likelihood(0.49 * unit)
        )


def test_an_effect_is_held_only_where_params_has_it():
    with build(EFFECTS["centred"][0]):
        held = ssm.smooth({"s": 0.7, "u": np.ones(GROUPS)}, draws=5, **QUIET)
        free = ssm.smooth({"s": 0.7}, draws=5, **QUIET)
    assert (held.posterior["added"] == 1).all()
    assert (free.posterior["added"].std("draw") > 0).all()


def test_each_of_many_fits_integrates_its_effect_out():
    effect, unit = EFFECTS["non-centred"]
    fits = ssm.fit_many({"a": {"y": Y}}, model=build(effect, 0 * Y), draws=0, **QUIET)
    assert fits["a"].fit.attrs["log_likelihood"] == pytest.approx(maximum(unit)[1], abs=1e-5)


@pytest.mark.parametrize("kind", ["centred", "CAR"])
def test_a_backtest_that_refits_integrates_an_effect_out(kind):
    effect, unit = EFFECTS[kind]
    with build(effect):
        scores = ssm.backtest(start=N - 1, refit=True, draws=200, **QUIET)["log_score"]
    whole = covariance(maximum(unit, N - 1)[0] ** 2 * unit)
    past = np.tile(np.arange(N) < N - 1, GROUPS)
    gain = np.linalg.solve(whole[np.ix_(past, past)], whole[np.ix_(past, ~past)]).T
    sd = np.sqrt(np.diag(whole[np.ix_(~past, ~past)] - gain @ whole[np.ix_(past, ~past)]))
    expected = stats.norm.logpdf(Y[:, -1], gain @ Y.ravel()[past], sd)
    np.testing.assert_allclose(scores.to_numpy().ravel(), expected, atol=1e-3)

"""Baselines, which have no latents, through the verbs that compare models."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pymc_ssm_is as ssm

from ..inference.forecasting.moments import assert_moments, conditional, draws_of, padded
from ..models import QUIET, assert_mean, assert_near, statistic

RNG = np.random.default_rng(0)
X = RNG.normal(size=43)
COUNTS = RNG.poisson(np.exp(1 + 0.5 * X[:40]))
SERIES = sm.tsa.ArmaProcess([1, -0.7]).generate_sample(40, 0.5, RNG.standard_normal)
WEEKS = pd.date_range("2024-01-01", periods=43, freq="W-MON")


def regression(y=COUNTS):
    with pm.Model(coords={"week": WEEKS[: len(y)]}) as model:
        x = pm.Data("x", X[: len(y)], dims="week")
        rate = pm.Deterministic("rate", pt.exp(pm.Normal("a") + pm.Normal("b") * x), dims="week")
        pm.Poisson("y", rate, observed=y, dims="week")
    return model


def glm(n):
    return sm.GLM(COUNTS[:n], sm.add_constant(X[:n]), sm.families.Poisson()).fit()


def test_a_regression_is_fitted_as_a_glm_is():
    result, theirs = ssm.fit(regression(), **QUIET), glm(40)
    for which, exact in (("estimate", theirs.params), ("sd", theirs.bse)):
        np.testing.assert_allclose(
            [statistic(result.fit, x, which) for x in "ab"], exact, rtol=1e-3
        )
    assert result.fit.attrs["aic"] == pytest.approx(theirs.aic, abs=1e-4)
    assert result.importance.attrs["engine"] == "joint"
    rates = theirs.predict(sm.add_constant(X[40:]))
    for how in ({"data": {"x": X[40:]}}, {"future": regression(padded(COUNTS, 3))}):
        future = ssm.forecast(result, model=regression(), **how, **QUIET)
        assert_moments(draws_of(future, "y"), rates, np.sqrt(rates))
        assert future.predictions.indexes["week"].equals(WEEKS[40:])


def test_a_regression_is_refitted_in_each_window():
    scores = ssm.backtest(model=regression(), start=35, horizon=2, refit=True, **QUIET)
    assert scores.indexes["origin"].equals(WEEKS[34:38])
    for i, n in enumerate(range(35, 39)):
        law = stats.poisson(glm(n).predict(np.c_[np.ones(2), X[n : n + 2]]))
        np.testing.assert_allclose(scores["log_score"][i], law.logpmf(COUNTS[n : n + 2]), atol=1e-3)
        np.testing.assert_array_equal(scores["observed"][i], COUNTS[n : n + 2])
        mean, *quantiles = scores["predicted"][i].T
        np.testing.assert_allclose(mean, law.mean(), atol=4.5 * np.sqrt(law.mean().max() / 1000))
        np.testing.assert_allclose(quantiles, law.ppf([[0.05], [0.5], [0.95]]), atol=1)


def test_a_constant_rate_has_the_conjugate_answers():
    y = np.where(np.arange(40) == 5, np.nan, COUNTS)
    seen = y[~np.isnan(y)]
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=y)
        result = ssm.sample(chains=2, **QUIET)
        future = ssm.forecast(result, steps=2, **QUIET)
        loo = az.loo(ssm.compute_log_likelihood(result, **QUIET), pointwise=True)
        found = ssm.evidence(result, **QUIET)
        (other,) = ssm.sample_many({"a": {"y": y[:20]}}, **QUIET).values()
    a, b = 2 + seen.sum(), 1 + seen.size
    assert result.importance.attrs["engine"] == "joint"
    assert_mean(result.posterior["rate"], a / b)
    assert_mean(other.posterior["rate"], (2 + seen[:19].sum()) / 20)
    assert_moments(draws_of(future, "y"), a / b, np.sqrt(a / b + a / b**2))
    left_out = stats.nbinom.logpmf(seen, a - seen, (b - 1) / b)
    np.testing.assert_allclose(
        loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, left_out, atol=0.1
    )
    exact = special.gammaln(a) - a * np.log(b) - special.gammaln(seen + 1).sum()
    assert_near(found.value, exact, found.mcse, cap=0.05)


def autoregression(y=SERIES):
    with pm.Model() as model:
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 2), observed=y)
    return model


def ar_cov(n, rho=0.7, sigma=0.5):
    root = np.tril(rho ** abs(np.subtract.outer(*[np.arange(n)] * 2))) * np.r_[2, [sigma] * (n - 1)]
    return root @ root.T


@pytest.mark.parametrize("gap", [None, 38])
def test_an_observed_autoregression(gap):
    y, point = np.where(np.arange(40) == gap, np.nan, SERIES), {"rho": 0.7, "sigma": 0.5}
    seen = ~np.isnan(y)

    def loss(x):
        return -stats.multivariate_normal(cov=ar_cov(40, *x)[np.ix_(seen, seen)]).logpdf(y[seen])

    top = optimize.minimize(loss, [0.7, 0.5], method="Nelder-Mead")
    with autoregression(y):
        result = ssm.fit(**QUIET)
        scores = ssm.backtest(point, start=35, horizon=3, stride=9, **QUIET)["log_score"]
        left_out = ssm.compute_log_likelihood(result, **QUIET).log_likelihood
        by_steps = ssm.forecast(point, 3, draws=3000, **QUIET)
    by_model = ssm.forecast(
        point, model=autoregression(y), future=autoregression(padded(y, 3)), **QUIET
    )
    np.testing.assert_allclose(
        [statistic(result.fit, x, "estimate") for x in point], top.x, atol=1e-3
    )
    assert result.fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=1e-3)
    moments = [x[-3:] for x in conditional(ar_cov(43), padded(y, 3))]
    assert_moments(draws_of(by_steps, "y"), *moments)
    assert_moments(draws_of(by_model, "y"), *moments, effective=300 if gap else None)
    law = stats.norm(*conditional(ar_cov(38), padded(y[:35], 3)))
    np.testing.assert_allclose(scores[0], law.logpdf(y[35:38]), atol=1e-3)
    mean, sd = conditional(ar_cov(40, *top.x), np.where(np.arange(40) == 9, np.nan, y))
    (found,) = left_out.data_vars.values()
    assert found[0, 0, 9] == pytest.approx(stats.norm.logpdf(y[9], mean[0], sd[0]), abs=0.01)


def test_an_observed_garch_is_fed_back():
    def build(y):
        with pm.Model() as model:
            pm.GARCH11("y", pm.HalfNormal("omega"), 0.3, 0.6, 1.0, observed=y)
        return model

    variances = [1.0]
    for value in SERIES:
        variances.append(0.1 + 0.3 * value**2 + 0.6 * variances[-1])
    ahead = np.sqrt([variances[-1], 0.1 + 0.9 * variances[-1]])
    with build(SERIES):
        assert_moments(
            draws_of(ssm.forecast({"omega": 0.1}, 2, draws=4000, **QUIET), "y"), 0, ahead
        )
        scores = ssm.backtest({"omega": 0.1}, start=36, horizon=2, **QUIET)["log_score"]
    models = {"model": build(SERIES), "future": build(padded(SERIES, 2))}
    future = ssm.forecast({"omega": 0.1}, **models, draws=4000, **QUIET)
    assert_moments(draws_of(future, "y"), 0, ahead)
    exact = stats.norm.logpdf(SERIES[36:39], 0, np.sqrt(variances[36:39]))
    np.testing.assert_allclose(scores[:, 0], exact)


def change_point(y):
    with pm.Model() as model:
        after = np.arange(len(y)) >= pm.DiscreteUniform("tau", 1, 19)
        pm.Poisson(
            "y", pt.where(after, pm.Gamma("late", 2, 1), pm.Gamma("early", 2, 1)), observed=y
        )
    return model


def test_a_change_point_is_forecast_scored_and_weighed():
    y = np.random.default_rng(1).poisson(np.repeat([1.5, 4.0], 10))

    def marginal(x):
        a = 2 + x.sum()
        return special.gammaln(a) - a * np.log(1 + x.size) - special.gammaln(x + 1).sum()

    by_tau = np.array([marginal(y[:t]) + marginal(y[t:]) for t in range(1, 20)]) - np.log(19)
    late = special.softmax(by_tau) @ [(2 + y[t:].sum()) / (21 - t) for t in range(1, 20)]
    with change_point(y):
        result = ssm.sample(2000, chains=2, cores=1, **QUIET)
        found = ssm.evidence(result, **QUIET)
        scores = ssm.backtest(result, start=19, draws=4000, **QUIET)
        refitted = ssm.backtest(result, start=19, refit=True, **QUIET)
    assert 3 < float(refitted["predicted"].sel(statistic="mean").squeeze()) < 5
    future = ssm.forecast(result, model=change_point(y), future=change_point(padded(y, 1)), **QUIET)
    assert_near(found.value, special.logsumexp(by_tau), found.mcse, cap=0.05)
    assert_mean(future.predictions["y"], late)
    assert float(scores["predicted"].sel(statistic="mean").squeeze()) == pytest.approx(
        late, abs=0.2
    )


def test_group_effects_are_integrated_out_of_a_fit():
    group = np.arange(40) % 8
    y = SERIES + np.random.default_rng(2).normal(size=8)[group]
    with pm.Model():
        effect = pm.HalfNormal("spread") * pm.Normal("z", shape=8)
        pm.Normal("y", pm.Normal("mean") + effect[group], pm.HalfNormal("noise"), observed=y)
        result = ssm.fit(**QUIET)
        future = ssm.backtest(result, start=38, **QUIET)
    theirs = sm.MixedLM(y, np.ones(40), group).fit(reml=False)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(theirs.llf, abs=0.02)
    assert statistic(result.fit, "spread", "estimate") == pytest.approx(
        theirs.cov_re[0, 0] ** 0.5, rel=0.01
    )
    assert result.fit.attrs["n_parameters"] == 3
    assert np.isfinite(future["log_score"]).all()


def test_a_series_that_cannot_be_integrated_out_is_no_parameter():
    with pm.Model():
        level = (pm.HalfNormal("sigma") * pm.Laplace("z", 0, 1, shape=40)).cumsum()
        pm.Normal("y", level, 0.5, observed=SERIES)
        with pytest.raises(ssm.ModelError, match="'z' has a value for each time"):
            ssm.fit(**QUIET)
        with pytest.raises(ssm.ModelError, match="'z' is not integrated out"):
            ssm.backtest({"sigma": 1, "z": 0}, start=30, **QUIET)


def test_lags_in_a_plain_array_give_a_warning_beyond_one_step():
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * np.exp(SERIES[:-1]), 0.5, observed=SERIES[1:])
        ssm.backtest({"b": 0.5}, start=35, **QUIET)
        with pytest.warns(ssm.ReliabilityWarning, match="looks like its own values 1 step"):
            ssm.backtest({"b": 0.5}, start=35, horizon=2, **QUIET)


def test_observations_that_are_a_function_of_their_lags_are_not_scored_beyond_one_step():
    with pm.Model():
        D = pm.Data("D", np.exp(SERIES))
        pm.Normal("y", pm.Normal("b") * pt.log(D[:-1]), 0.5, observed=pt.log(D[1:]))
        ssm.backtest({"b": 0.5}, start=35, **QUIET)
        with pytest.raises(ssm.ModelError, match="'y' is worked out from 'D'"):
            ssm.backtest({"b": 0.5}, start=35, horizon=2, **QUIET)


def test_a_data_set_needs_only_the_pm_data_that_its_observations_are_cut_from():
    with pm.Model():
        D = pm.Data("D", SERIES[:9])
        pm.Normal("y", pm.Normal("b") * D[:-1], 0.5, observed=D[1:])
        (result,) = ssm.fit_many({"a": {"D": SERIES}}, steps=2, **QUIET).values()
    b = SERIES[1:] @ SERIES[:-1] / (SERIES[:-1] @ SERIES[:-1])
    assert statistic(result.fit, "b", "estimate") == pytest.approx(b, rel=1e-3)
    assert_moments(draws_of(result, "y"), SERIES[-1] * b ** np.r_[1, 2], 0.5 * np.hypot(1, [0, b]))


def test_time_is_not_taken_to_be_the_series_or_the_rows():
    with pm.Model(coords={"region": list("abcdefgh"), "when": range(2000, 2005)}):
        pm.Poisson(
            "y", pm.Gamma("rate", 2, 1), observed=COUNTS.reshape(8, 5), dims=("region", "when")
        )
        scores = ssm.backtest({"rate": 3.0}, start=3, **QUIET)
    assert scores.indexes["origin"].tolist() == [2002, 2003]
    with pm.Model(coords={"row": WEEKS[:10].tolist() * 4}):
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=COUNTS, dims="row")
        scores = ssm.backtest({"rate": 3.0}, start=9, **QUIET)
    np.testing.assert_array_equal(scores["observed"].squeeze(), COUNTS[9::10])
    with pm.Model(coords={"week": WEEKS[:10]}):
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=COUNTS)
        with pytest.warns(ssm.ReliabilityWarning, match="Each row of 'y' counts as a time"):
            ssm.backtest({"rate": 3.0}, start=38, **QUIET)

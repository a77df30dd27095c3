"""The sparse engine against the other engines, and on panels that only it can take."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._engines.planning import costs
from pymc_ssm_is._engines.planning.forms import Forms
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.recognise import recognise

from ... import structured
from ...models import QUIET, assert_near, objective_with, statistic
from .test_approximate import differences

MODELS = ["regression", "shared_trend", "pooled", "two_signals", "league", "places"]


def objective(form, method):
    """Return the log-likelihood of the unconstrained vector, and a point off the centre."""
    unconstrained = Unconstrained(form, with_priors=False)
    x = unconstrained.unconstrain(form.initial_point())
    x += np.random.default_rng(0).uniform(-0.2, 0.2, x.size)
    return objective_with(unconstrained, Estimator(form, method).with_seed(1)), x


@pytest.mark.parametrize("name", MODELS)
def test_three_engines_have_one_laplace_value_and_gradient(name):
    forms = Forms(recognise(getattr(structured, name)()))
    f, x = objective(forms.sparse(), ssm.Laplace())
    for other in (forms.kalman(), forms.general()):
        value, gradient = objective(other, ssm.Laplace())[0](x)
        assert f(x)[0] == pytest.approx(value, abs=1e-6)
        np.testing.assert_allclose(f(x)[1], gradient, atol=1e-5)


@pytest.mark.parametrize("method", [ssm.Laplace(16), ssm.EIS(0), ssm.EIS(16)], ids=repr)
@pytest.mark.parametrize("name", ["regression", "two_signals", "places"])
def test_the_gradient_is_that_of_the_value(name, method):
    forms = Forms(recognise(getattr(structured, name)()))
    f, x = objective(forms.sparse(forms.space.hyperparameters), method)
    np.testing.assert_allclose(f(x)[1], differences(f, x), rtol=1e-4, atol=1e-4)


def on_both(monkeypatch, work):
    """Return the work of the sparse engine and of the Kalman filter."""
    found = []
    for cost in (np.inf, 0):
        monkeypatch.setattr(costs, "kalman_work", lambda *_, cost=cost, **__: cost)
        found.append(work())
    return found


@pytest.mark.parametrize("name", ["shared_trend", "two_signals"])
def test_paths_and_leave_one_out_agree_with_the_kalman_filter(monkeypatch, name):
    model = getattr(structured, name)()
    sampled = ssm.sample(
        30, tune=200, chains=2, model=model, compute_convergence_checks=False, **QUIET
    )
    means = sampled.posterior.mean(["chain", "draw"])
    point = {x: means[x].to_numpy() for x in recognise(model).hyperparameters}

    ours, theirs = on_both(monkeypatch, lambda: ssm.smooth(point, model=model, **QUIET))
    assert [x.importance.attrs["engine"] for x in (ours, theirs)] == ["sparse", "kalman"]
    for variable in theirs.smoothed.data_vars:
        (mean, sd, error), (other_mean, other_sd, other_error) = (
            x.smoothed[variable].to_numpy() for x in (ours, theirs)
        )
        both = np.hypot(error, other_error)
        assert_near(mean, other_mean, both, cap=0.15 * sd, errors=5, slack=0.02 * sd)
        np.testing.assert_allclose(sd, other_sd, rtol=0.15)

    def left_out():
        return ssm.compute_log_likelihood(sampled.copy(), model=model, **QUIET).log_likelihood["y"]

    np.testing.assert_allclose(*on_both(monkeypatch, left_out), atol=0.02)


def test_two_thousand_series_with_a_shared_trend_go_through_every_verb():
    """The series are exchangeable and Gaussian, so their mean and their contrasts are apart."""
    series, n, rng = 2000, 8, np.random.default_rng(0)
    y = 0.3 * rng.normal(size=n).cumsum() + 0.2 * rng.normal(size=(series, n)).cumsum(1)
    y += 0.5 * rng.normal(size=y.shape)
    with pm.Model() as model:
        common = pm.Deterministic("common", structured.steps("w", 0.3, n))
        own = structured.steps("z", pm.HalfNormal("sigma", 0.5), (series, n))
        pm.Normal("y", common + own, pm.HalfNormal("noise"), observed=y)
    walk, mean = np.tri(n) @ np.tri(n).T, y.mean(axis=0)

    def covariances(sigma, noise):
        """Return that of one series given the trend, and that of the mean of all."""
        apart = sigma**2 * walk + noise**2 * np.eye(n)
        return apart, 0.09 * walk + apart / series

    def log_likelihood(sigma, noise):
        apart, of_mean = covariances(sigma, noise)
        law = stats.multivariate_normal
        given_mean = law(mean, apart).logpdf(y).sum() - law(mean, apart / series).logpdf(mean)
        return given_mean + law(cov=of_mean).logpdf(mean)

    with model:
        result = ssm.fit(draws=20, **QUIET)
        point = {x: float(statistic(result.fit, x, "estimate")) for x in ("sigma", "noise")}
        assert result.fit.attrs["log_likelihood"] == pytest.approx(log_likelihood(**point))
        assert point == pytest.approx({"sigma": 0.2, "noise": 0.5}, abs=0.015)

        marginal = ssm.marginalize()
        at = {f"{name}_log__": np.log(x) for name, x in point.items()}
        found = marginal.compile_fn(marginal.datalogp)(at)
        assert found == pytest.approx(log_likelihood(**point))

        apart, of_mean = covariances(**point)
        smoothed = ssm.smooth(point, draws=2, var_names=["common"], **QUIET).smoothed["common"]
        expected = 0.09 * walk @ np.linalg.solve(of_mean, mean)
        assert (abs(smoothed[0] - expected) < 0.15 * smoothed[1]).all()

        left_out = ssm.compute_log_likelihood(result, **QUIET).log_likelihood["y"][0, 0]
    within, between = np.linalg.inv(apart), np.linalg.inv(series * of_mean)
    precision = np.diag(within + (between - within) / series)
    gap = ((y - mean) @ within + mean @ between) / precision
    np.testing.assert_allclose(left_out, stats.norm.logpdf(gap, 0, precision**-0.5), atol=1e-6)


@pytest.mark.slow
def test_two_thousand_series_of_counts_give_back_their_sd():
    with structured.shared_trend(2000, 12):
        result = ssm.fit(draws=20, **QUIET)
        assert result.importance.attrs["engine"] == "sparse"
        estimate, sd, _ = result.fit["own_sigma"].to_numpy()
        assert abs(estimate - 0.1) < 4 * sd
        left_out = ssm.compute_log_likelihood(result, **QUIET).log_likelihood["y"]
    tenth = ssm.fit(structured.shared_trend(200, 12), draws=0, var_names=[], **QUIET)
    assert statistic(tenth.fit, "own_sigma", "sd") == pytest.approx(10**0.5 * sd, rel=0.25)
    assert left_out.shape == (1, 20, 2000, 12)
    assert np.isfinite(left_out).all()

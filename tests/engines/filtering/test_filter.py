"""`ssm.filter` against quadrature, statsmodels and exact posteriors."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_ssm_is as ssm

from ... import models, oracle
from ...kernels.filters.test_particle_filter import Y, gappy, poisson_logp, ricker, ricker_on_grid
from ...models import QUIET, ar1, counts, statistic

exp = pm.math.exp


def check(found, grid, probabilities, tolerance=0.06):
    """Compare all five statistics with laws on a grid, in units of their sd."""
    mean = probabilities @ grid
    sd = np.sqrt(probabilities @ grid**2 - mean**2)
    below = probabilities.cumsum(axis=1) - probabilities / 2
    quantiles = np.transpose([np.interp([0.05, 0.5, 0.95], row, grid) for row in below])
    errors = (found.to_numpy() - [mean, sd, *quantiles]) / sd
    assert np.all(np.abs(errors) < tolerance * np.array([1, 1, 2.5, 1.3, 2.5])[:, None])


@pytest.mark.parametrize("method", ["auto", ssm.Bootstrap(40_000), ssm.Auxiliary(40_000)])
def test_filtered_laws_and_predictive_densities(method):
    with gappy() as model:
        pm.Deterministic("rate", 2 * exp(model["x"]))
        filtered = ssm.filter(method=method, **QUIET).filtered
    grid, _, laws, _ = oracle.ar1_on_grid(poisson_logp(Y), 0.7, 0.6)
    assert list(filtered["statistic"]) == ["mean", "sd", "q05", "q50", "q95"]
    check(filtered["x"], grid, laws)
    check(filtered["rate"], 2 * np.exp(grid), laws, 0.1)
    running = [oracle.ar1_on_grid(poisson_logp(Y[:n]), 0.7, 0.6)[1] for n in range(1, 13)]
    np.testing.assert_allclose(filtered["log_predictive"].cumsum(), running, atol=0.08)


@pytest.mark.parametrize("lag", [2, 20])
def test_fixed_lag_smoothing(lag):
    runs = [oracle.ar1_on_grid(poisson_logp(Y[: t + lag + 1]), 0.7, 0.6) for t in range(12)]
    filtered = ssm.filter(model=gappy(), lag=lag, method=ssm.Guided(40_000), **QUIET).filtered
    check(filtered["x"], runs[0][0], np.array([run[3][t] for t, run in enumerate(runs)]))
    assert filtered["log_predictive"].sum() == pytest.approx(runs[-1][1], abs=0.05)


def test_sp500():
    filtered = ssm.filter(models.SP500, model=models.sp500(), var_names=["x"], **QUIET).filtered
    mean, sd = filtered["x"].to_numpy()[:2, [0, 1000]]
    assert np.all(np.abs(mean - [-0.2128, -1.2604]) < 4 * sd / np.sqrt(2000))
    assert filtered["log_predictive"].sum() == pytest.approx(-3439.3015, abs=1.0)


def test_nonlinear_process():
    with pm.Model():
        pm.Poisson("y", ricker(), observed=Y)
        filtered = ssm.filter(**QUIET).filtered
    grid, _, laws, _ = ricker_on_grid()
    check(filtered["x"], grid, laws, 0.1)


def test_gaussian_model_is_filtered_exactly():
    gas = np.log(ssm.datasets.ukgas()["gas"]).mask(lambda y: np.isin(np.arange(108), [30, 31, 107]))
    with pm.Model(coords={"quarter": gas.index}):
        trend = ssm.LocalLinearTrend("trend", 0.05, 0.01, dims="quarter")
        season = ssm.Seasonal("season", 4, 0.1, dims="quarter")
        pm.Deterministic("both", exp(trend) * exp(season), dims="quarter")
        pm.Normal("y", trend + season, 0.1, observed=gas, dims="quarter")
        filtered, value = ssm.filter(**QUIET).filtered, models.laplace()
    options = {"level": "lltrend", "seasonal": 4, "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(gas.to_numpy(), **options).filter(
        [0.01, 0.0025, 1e-4, 0.01]
    )
    mean, cov = theirs.filtered_state[:, 4:], theirs.filtered_state_cov[..., 4:]
    np.testing.assert_allclose(filtered["trend_state"][0, 4:].T, mean[:2], atol=1e-8)
    np.testing.assert_allclose(filtered["season"][1, 4:] ** 2, cov[2, 2], atol=1e-9)
    np.testing.assert_allclose(
        filtered["trend"][4, 4:], stats.norm.ppf(0.95, mean[0], cov[0, 0] ** 0.5)
    )
    assert np.isinf(statistic(filtered, "trend", "sd")[:4]).all()
    both = np.exp(mean[0] + mean[2] + (cov[0, 0] + cov[2, 2] + 2 * cov[0, 2]) / 2)
    np.testing.assert_allclose(filtered["both"][0, 4:], both, rtol=1e-4)
    assert filtered["log_predictive"].dims == ("quarter",)
    np.testing.assert_allclose(filtered["log_predictive"][5:], theirs.llf_obs[5:], atol=1e-7)
    assert filtered["log_predictive"].sum() == pytest.approx(value)


def test_hand_written_walk_is_filtered_in_its_own_time():
    y = np.log(counts(10) + 1)
    with pm.Model():
        steps = pm.math.concatenate([[0.0], 0.3 * pm.Normal("z", shape=9).cumsum()])
        pm.Normal("y", pm.Deterministic("level", pm.Normal("start") + steps), 0.5, observed=y)
        filtered = ssm.filter(**QUIET).filtered
    for t in range(10):
        prior = oracle.walk(t + 1, 0.3)
        dense = oracle.laplace(prior, oracle.normal(y[: t + 1], 0.5))
        assert filtered["level"][0, t] == pytest.approx(prior.loading[t] @ dense.shocks)
        assert t == 0 or filtered["z"][0, t - 1] == pytest.approx(dense.shocks[t])
        assert filtered["log_predictive"][: t + 1].sum() == pytest.approx(dense.value)


@pytest.mark.parametrize("options", [{}, {"method": "auxiliary"}, {"learn": ["sigma"]}])
def test_later_data_move_nothing_earlier(options):
    a, b = (
        ssm.filter(
            {"sigma": 0.3}, model=models.small(np.r_[counts(20), [end] * 5]), **options, **QUIET
        ).filtered
        for end in (2, 4)
    )
    assert a.isel(week=slice(20)).equals(b.isel(week=slice(20)))
    assert not a.equals(b)


def test_liu_west_learns_a_hyperparameter():
    y = np.array([counts(40, seed) for seed in (1, 2)])
    with pm.Model(coords={"series": [0, 1], "t": range(40)}):
        mu = pm.Normal("mu", 0, 1.5)
        x = ar1("x", 0.7, pm.HalfNormal("sigma"), dims=("series", "t"))
        pm.Poisson("y", pm.Deterministic("rate", exp(mu + x)), observed=y)
        filtered = ssm.filter({"sigma": 0.3}, learn=["mu"], **QUIET).filtered
    mus = np.linspace(-2, 3, 51)
    for n in (5, 40):
        runs = [
            [
                oracle.ar1_on_grid(lambda s, r=row, m=m: poisson_logp(r)(s + m), 0.7, 0.3, 101)
                for row in y[:, :n]
            ]
            for m in mus
        ]
        values = np.array([a[1] + b[1] for a, b in runs])
        mean, sd = oracle.grid_posterior(mus, values, stats.norm(0, 1.5))
        np.testing.assert_allclose(filtered["mu"][:2, n - 1], [mean, sd], atol=0.25 * sd)
        w = np.exp(values) * stats.norm.pdf(mus, 0, 1.5) * 0.1
        rates = [a[2][-1] @ np.exp(m + a[0]) for m, (a, _) in zip(mus, runs, strict=True)]
        assert filtered["rate"][0, 0, n - 1] == pytest.approx(
            np.average(rates, weights=w), rel=0.05
        )
        assert filtered["log_predictive"][:n].sum() == pytest.approx(np.log(w.sum()), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_liu_west_stays_near_the_posterior_on_a_long_series(seed):
    returns, names = ssm.datasets.sp500()["return_percent"][:1400], ["mu", "phi", "sigma"]
    with pm.Model():
        mu, phi, sigma = pm.Normal("mu"), pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        pm.Normal("y", 0, exp((mu + ar1("h", phi, sigma, shape=1400)) / 2), observed=returns)
        exact = ssm.sample(var_names=[], **QUIET).posterior
        learned = ssm.filter(learn=names, var_names=[], **QUIET | {"random_seed": seed}).filtered
    for name in names:
        assert abs(learned[name][0, -1] - exact[name].mean()) < 3 * exact[name].std()


@pytest.mark.parametrize("method", ["auto", ssm.Guided(40_000)])
def test_a_deterministic_is_reported_at_its_own_time(method):
    y, t = np.array([1, 0, 2, np.nan, 3, 0, 2, 3]), np.arange(8)
    with pm.Model():
        x = models.walk("x", 0.4, shape=8)
        pm.Normal("y", x, 1, observed=y)
        pm.Deterministic("lagged", pm.math.concatenate([[0.0], x[:-1]]))
        pm.Deterministic("centred", x - x.mean())
        filtered = ssm.filter(method=method, **QUIET).filtered
        with pytest.raises(ssm.ModelError, match=r"'centred' cannot be filtered.*later times"):
            ssm.filter(var_names=["centred"])
    assert "centred" not in filtered
    assert filtered["log_predictive"].size == 8
    cov = 1 + 0.16 * np.minimum.outer(t, t)
    for now in t[1:]:
        seen = t[(t <= now) & ~np.isnan(y)]
        mean = cov[now - 1, seen] @ np.linalg.solve(cov[seen][:, seen] + np.eye(seen.size), y[seen])
        assert filtered["lagged"][0, now] == pytest.approx(
            mean, abs=1e-9 if method == "auto" else 0.03
        )


def test_what_cannot_be_filtered():
    with models.small() as model:
        pm.Deterministic("total", model["rate"].cumsum())
        assert "total" not in ssm.filter({"sigma": 0.3}, method="bootstrap", **QUIET).filtered
        with pytest.raises(ssm.ModelError, match="'total' cannot be filtered"):
            ssm.filter({"sigma": 0.3}, var_names=["total"])
        with pytest.raises(ValueError, match="cannot use Twisted"):
            ssm.filter({"sigma": 0.3}, method="twisted")
        with pytest.raises(ssm.ModelError, match="`learn` has 'level'"):
            ssm.filter(learn=["level"])

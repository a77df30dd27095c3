"""`renewal` finds the R of simulated epidemics, however they are reported."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, signal, stats

import pymc_ssm_is as ssm
from pymc_ssm_is import epi
from pymc_ssm_is._compat import groups_of
from pymc_ssm_is.epi._parts.trends import smooth_process
from pymc_ssm_is.epi._reading.imports import by_infection

from ..models import QUIET
from .simulated import DAYS, GENERATION, LONG_R, R, expected, made_up, reports, unfinished

CASES = reports()
DELAY = epi.lags(5, 2.5, first=0, last=14)
TRUNCATION = np.array([0.1, 0.3, 0.3, 0.2, 0.1])
KNOWN = np.r_[np.ones(len(DAYS) - 4), 0.9, 0.7, 0.4, 0.1]
WEEKEND = DAYS.day_of_week > 4
may_warn_of_gaps = pytest.mark.filterwarnings("ignore:`cases` has .* taken as")
POINT = {"trend_sigma": 0.2, "dispersion": 60}


def median_R(cases, generation_time=GENERATION, **options):
    model = epi.renewal(cases, generation_time, **options)
    result = ssm.fit(model, draws=200, var_names=["R"], method="laplace", **QUIET)
    return result.posterior["R"].median(["chain", "draw"]).to_pandas()


def changed(cases, **by_day):
    cases = cases.astype(float)
    for day, value in by_day.items():
        cases.iloc[int(day[1:])] = value
    return cases


@pytest.mark.parametrize("level", [1, 100])
def test_the_graph_is_the_renewal_equation(level):
    """Few cases take the recursion in logs, and many the plain one."""
    cases = changed(reports(level=level), _30=np.nan)
    imports = pd.Series(np.arange(len(DAYS)) % 3, DAYS)
    options = {"delay": DELAY, "truncation": TRUNCATION, "imports": imports, "weekday": True}
    model = epi.renewal(cases, GENERATION, gaps="accumulate", infections="expected", **options)
    log_R = np.r_[np.zeros(5), np.log(R[5:])]
    effects = np.array([0.3, 0.2, 0, 0, 0, -0.1, -0.4])
    fixed = pm.do(
        model, {"trend": log_R, "log_seed": np.log(level), "weekday_effect": effects, **POINT}
    )

    traced = by_infection(imports.to_numpy()[:, None], DELAY.to_numpy(), KNOWN)[:, 0]
    infections, imported = [level * np.exp(effects).mean()] * 20, [0] * 6 + [*traced[:14]]
    for r, new in zip(np.exp(log_R), traced[14:], strict=True):
        infectors = np.add(infections, imported)[::-1][: len(GENERATION)]
        infections.append(r * GENERATION.to_numpy() @ infectors)
        imported.append(new)
    mean = np.convolve(infections, DELAY)[20 : 20 + len(DAYS)]
    mean *= np.resize(np.exp(effects) / np.exp(effects).mean(), len(DAYS))
    growth = np.divide(infections[20:], infections[19:-1])
    for name, values in (("infections", infections[20:]), ("expected", mean), ("growth", growth)):
        np.testing.assert_allclose(fixed[name].eval(mode="FAST_COMPILE"), values)

    mean *= KNOWN
    mean[31] += mean[30]
    found = pm.logp(fixed["cases_observed"], cases.dropna()).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(
        found, np.delete(stats.nbinom.logpmf(cases, 60, 60 / (60 + mean)), 30)
    )


REPORTED = {
    "clean": lambda: (CASES, {}),
    "holes": lambda: (CASES[np.random.default_rng(0).random(len(DAYS)) > 0.2].reindex(DAYS), {}),
    "weekend zeros": lambda: (made_up(CASES, WEEKEND & (DAYS[30] < DAYS)), {}),
    "Mondays to Fridays": lambda: (CASES[~WEEKEND], {}),
    "twice a week": lambda: (made_up(CASES, ~DAYS.day_of_week.isin([1, 4])), {}),
    "a correction": lambda: (changed(CASES, _40=-3000), {}),
    "weekly totals": lambda: (CASES.resample("W").sum(), {}),
    "delay and truncation": lambda: (
        (reports(delay=DELAY) * KNOWN).round(),
        {"delay": DELAY, "truncation": TRUNCATION},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", REPORTED)
@may_warn_of_gaps
def test_R_is_recovered(kind):
    cases, options = REPORTED[kind]()
    assert abs(median_R(cases, **options) - R)[10:-10].max() < 0.1


def test_a_day_that_is_reported_late_leaves_R_alone():
    with pytest.warns(ssm.ReliabilityWarning, match="on 2024-02-20: taken as made up by the next"):
        late = median_R(made_up(CASES, DAYS[50] == DAYS))
    assert abs(late - median_R(CASES)).max() < 0.03


def test_each_gap_is_decided_by_itself(caplog):
    cases = changed(
        made_up(CASES, DAYS.isin(DAYS[20:22])), _20=np.nan, _21=np.nan, _50=np.nan, _51=np.nan
    )
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        with pytest.warns(ssm.ReliabilityWarning, match="2024-01-21, 2024-01-22: taken as made up"):
            epi.renewal(cases, GENERATION)
        assert "2024-02-20, 2024-02-21: taken as lost" in caplog.text
        epi.renewal(cases, GENERATION, gaps="missing")
        assert "2024-01-22, 2024-02-20 and 1 more: taken as lost" in caplog.text


@pytest.mark.parametrize("level", [0.5, 3, 10])
def test_true_zeros_stand(level):
    assert "cases_unobserved" not in epi.renewal(reports(level=level), GENERATION).named_vars


def test_the_zeros_before_and_after_an_outbreak_stand():
    wave = np.interp(np.arange(26), [0, 13, 25], [2, 25, 3]).round()
    growth = np.random.default_rng(0).poisson(2 * 1.15 ** np.arange(30))
    for counts in (np.r_[wave, np.zeros(35)], np.r_[np.zeros(60), growth]):
        assert "cases_unobserved" not in epi.renewal(pd.Series(counts), GENERATION).named_vars


def test_incomplete_counts_are_warned_of():
    cases = (CASES * KNOWN).round()
    for build in (epi.renewal, epi.reproduction_number):
        with pytest.warns(ssm.ReliabilityWarning, match="look incomplete"):
            build(cases, GENERATION)


@pytest.mark.slow
def test_a_nowcast_serves_as_the_truncation():
    whole = np.random.default_rng(0).multinomial(CASES, TRUNCATION)
    triangle = unfinished(pd.DataFrame(whole, DAYS))
    nowcast = ssm.sample(
        100, model=epi.nowcast(triangle), chains=2, compute_convergence_checks=False, **QUIET
    )
    found = median_R(triangle.sum(axis=1), truncation=nowcast)
    assert abs(found - median_R(triangle.sum(axis=1), truncation=TRUNCATION)).max() < 0.03


def test_an_outbreak_has_an_R_from_its_first_days():
    rng, weights = np.random.default_rng(0), epi.lags(11, 3, last=20).to_numpy()
    cases = [0] * 19 + [3]
    for day in range(44):
        cases.append(rng.poisson((5 if day < 28 else 0.5) * weights[::-1] @ cases[-20:]))
    cases = pd.Series(cases[19:])
    model = epi.renewal(cases, weights, priors={"timescale": 22})
    result = ssm.sample(200, model=model, chains=2, **QUIET)
    assert result.importance.attrs["route"] == "marginal"
    assert result.posterior["R"].median(["chain", "draw"])[:20].min() > 2

    # The abrupt fall asks for a short timescale. R is then vague until the first cases infect.
    result = ssm.sample(200, model=epi.renewal(cases, weights), chains=2, **QUIET)
    low, median, high = result.posterior["R"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])[:, :20]
    assert low.max() < 5 < high.min()
    assert median[np.flatnonzero(cases)[1] :].min() > 2
    with pytest.warns(ssm.ReliabilityWarning, match="first 20 of 45 dates.*renewal"):
        epi.reproduction_number(cases, weights, weekday=False)


def test_imported_cases_are_no_sign_of_growth():
    rng = np.random.default_rng(0)
    imports = pd.Series(rng.poisson(40, len(DAYS)), DAYS)
    every, local = [0] * 14, []
    for new in imports:
        local.append(rng.poisson(0.6 * GENERATION.to_numpy()[::-1] @ every[-14:]))
        every.append(local[-1] + new)
    local = pd.Series(local, DAYS)
    for build, point in (
        (epi.renewal, {"trend_sigma": 0.5}),
        (epi.reproduction_number, {"national_sigma": 0.02}),
    ):
        model = build(local, GENERATION, imports=imports, family="poisson", weekday=False)
        result = ssm.smooth(point, model=model, **QUIET)
        assert result.posterior["R"][..., -60:].mean() == pytest.approx(0.6, abs=0.03)
    assert epi.cori(local, GENERATION, imports=imports)["estimate"][20:].mean() == pytest.approx(
        0.6, abs=0.03
    )


@pytest.mark.parametrize("peak", [30, 70])
def test_imports_are_dated_by_report_as_the_cases_are(peak):
    rng, delay = np.random.default_rng(0), epi.lags(7, 2, first=0)
    imported = 5 + 295 * np.exp(-0.5 * ((np.arange(-60, len(DAYS)) - peak) / 8) ** 2)
    every, local = [0] * 14, []
    for new in imported:
        local.append(0.7 * GENERATION.to_numpy()[::-1] @ every[-14:])
        every.append(local[-1] + new)
    cases, imports = (
        pd.Series(rng.poisson(np.convolve(x, delay)[60 : len(x)]), DAYS) for x in (local, imported)
    )
    model = epi.renewal(cases, GENERATION, delay=delay, imports=imports, weekday=False)
    result = ssm.smooth({"trend_sigma": 0.3, "dispersion": 500}, model=model, **QUIET)
    assert abs(result.posterior["R"].median(["chain", "draw"]) - 0.7)[10:-10].max() < 0.1


def test_holidays_leave_R_alone_and_go_on_into_a_forecast():
    holidays = [*DAYS[[20, 21, 45, 80, 81]], DAYS[-1] + pd.Timedelta(days=2)]
    cases = (CASES * np.where(DAYS.isin(holidays), 0.3, 1)).round()
    with epi.renewal(cases, GENERATION, holidays=[str(x.date()) for x in holidays]):
        found = ssm.smooth(POINT, **QUIET).posterior.median(["chain", "draw"])
        ahead = ssm.forecast(POINT, 3, **QUIET).predictions["expected"].median(["chain", "draw"])
    with epi.renewal(CASES, GENERATION):
        plain = ssm.smooth(POINT, **QUIET).posterior.median(["chain", "draw"])
        usual = ssm.forecast(POINT, 3, **QUIET).predictions["expected"].median(["chain", "draw"])
    assert found["holiday_factor"] == pytest.approx(0.3, rel=0.15)
    assert abs(found["R"] - plain["R"]).max() < 0.05
    np.testing.assert_allclose(ahead / usual, [1, 0.3, 1], rtol=0.15)


def test_poisson_counts_are_no_reason_to_warn():
    result = ssm.fit(epi.renewal(expected().round(), GENERATION), draws=0, var_names=[], **QUIET)
    assert result.fit["dispersion"][0] > 1e4


@pytest.mark.parametrize("is_weekly", [False, True])
@may_warn_of_gaps
def test_forecast_and_backtest(is_weekly):
    cases = CASES.resample("W").sum() if is_weekly else made_up(CASES, WEEKEND & (DAYS[60] > DAYS))
    start, step = (10, "week") if is_weekly else (70, "date")
    early = epi.renewal(cases[:start], GENERATION, delay=DELAY)
    future = ssm.forecast(POINT, 5, model=early, draws=4000, **QUIET)
    ssm.plot_forecast(future)
    drawn = future.predictions["cases"][0].to_pandas()
    assert drawn.columns.name == step
    assert drawn.columns[0] == cases.index[start]
    truth = (expected().resample("W").sum() if is_weekly else expected()).iloc[start]
    assert drawn.iloc[:, 0].mean() == pytest.approx(truth, rel=0.3)

    # A window of the whole model forecasts as a model of that window does.
    with epi.renewal(cases, GENERATION, delay=DELAY):
        scores = ssm.backtest(POINT, start=start, stride=99, draws=4000, **QUIET)
    assert scores.indexes["origin"][0] == cases.index[start - 1]
    draws = drawn.iloc[:, 0].to_numpy()
    crps = abs(draws - cases.iloc[start]).mean() - abs(draws - np.roll(draws, 1)).mean() / 2
    assert scores["crps"].item() == pytest.approx(crps, rel=0.1)


@pytest.mark.slow
def test_a_small_region_leans_on_the_others():
    cases = pd.DataFrame({"large": CASES, "small": reports(1, level=8), "silent": np.nan})[:56]
    point = POINT | {"regional_sigma": 0.03}
    with epi.renewal(cases, GENERATION):
        pooled = ssm.smooth(point, draws=200, **QUIET).posterior["R"].sel(region="small")[0]
    with epi.renewal(cases["small"], GENERATION):
        alone = ssm.smooth(POINT, draws=200, **QUIET).posterior["R"][0]
    assert abs(pooled.mean("draw") - R[:56])[10:-10].max() < 0.1
    assert pooled.std("draw").mean() < 0.8 * alone.std("draw").mean()


@pytest.mark.parametrize("timescale", [2.0, 20.0, 200.0])
def test_the_trend_is_stationary(timescale):
    with pm.Model(coords={"date": range(40)}):
        trend = smooth_process("trend", pt.as_tensor(0.5), pt.as_tensor(timescale), ("date",))
    rho, sigma, start, *_ = trend.owner.inputs
    rho, sigma, cov = (x.eval(mode="FAST_COMPILE") for x in (rho, sigma, start.owner.inputs[-1]))
    response = signal.lfilter([sigma], np.r_[1, -rho], np.arange(20_000) == 0)
    covariances = [response[lag:] @ response[: response.size - lag] for lag in range(3)]
    np.testing.assert_allclose(covariances[0], 0.25, rtol=1e-5)
    np.testing.assert_allclose(cov, linalg.toeplitz(covariances), rtol=1e-5)


def test_a_result_without_a_timescale_is_forecast_from_new_paths():
    """Such a result is of a release in which the trend was rougher."""
    with epi.renewal(CASES, GENERATION):
        result = ssm.smooth(POINT, **QUIET)
        fresh = ssm.forecast(result, 7, **QUIET).predictions["R"]
        older = result.copy()
        older["posterior"] = groups_of(result)["posterior"].drop_vars("timescale")
        older.posterior["trend"].values[..., -1] += 0.05
        found = ssm.forecast(older, 7, **QUIET).predictions["R"]
    assert abs(found.mean() - fresh.mean()) < 0.02


def test_priors_can_be_replaced():
    priors = {"trend_sigma": pm.Gamma.dist(50, 500), "dispersion": 7, "timescale": 30}
    for _ in range(2):
        model = epi.renewal(CASES, GENERATION, priors=priors)
        assert model["trend_sigma"].owner.op.name == "gamma"
        assert "dispersion" not in model.named_vars
    with pytest.raises(ssm.ModelError, match=r"names 'sigma'.*'trend_sigma'"):
        epi.renewal(CASES, GENERATION, priors={"sigma": 1})


@pytest.mark.slow
@may_warn_of_gaps
@pytest.mark.filterwarnings("ignore:1 of 2 fits gave a warning.*taken as")
def test_fit_many_reads_each_table_anew_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    tables = {"holes": made_up(CASES, WEEKEND)[3:], "weekly": CASES.resample("W").sum()}
    options = {"draws": 20, "method": "laplace", **QUIET}
    model = epi.renewal(CASES, GENERATION, delay=DELAY)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        datasets = {key: {"cases": x} for key, x in tables.items()}
        fits = ssm.fit_many(datasets, model=model, steps=7, executor=client, **options)
    for key, cases in tables.items():
        alone = ssm.fit(epi.renewal(cases, GENERATION, delay=DELAY), **options)
        assert fits[key].fit.attrs["log_likelihood"] == pytest.approx(
            alone.fit.attrs["log_likelihood"]
        )
        assert fits[key].predictions.sizes["date"] == 7
    pm.Deterministic("extra", 2 * model["R"], model=model)
    with pytest.raises(ssm.ModelError, match="would lose 'extra'"):
        ssm.fit_many(datasets, model=model)


@pytest.mark.slow
def test_a_long_series_with_a_delay_has_a_mode():
    waves = 3e4 * np.exp(3 * np.sin(np.arange(600) / 40) - 2)
    cases = pd.Series(np.random.default_rng(0).negative_binomial(30, 30 / (30 + waves)))
    found = median_R(cases, delay=DELAY)
    growth = np.exp(3 / 40 * np.cos((np.arange(600) + 5) / 40))
    assert abs(found - epi.growth_to_R(growth, GENERATION))[20:-20].max() < 0.1


def test_cori():
    cases, w = CASES.to_numpy(), GENERATION.to_numpy()
    infectors = np.array([cases[:t][::-1][:14] @ w[:t] for t in range(len(cases))])
    found = epi.cori(CASES, GENERATION).iloc[50]
    law = stats.gamma(1 + cases[44:51].sum(), scale=1 / (0.2 + infectors[44:51].sum()))
    np.testing.assert_allclose(
        found[["estimate", "q0.975"]], [cases[44:51].sum() / infectors[44:51].sum(), law.ppf(0.975)]
    )
    np.testing.assert_allclose(
        epi.cori(CASES, w, window=1)["estimate"][1:], cases[1:] / infectors[1:]
    )
    by_region = epi.cori(pd.DataFrame({"a": CASES, "b": 2 * CASES}), w)
    assert by_region.loc[(DAYS[50], "b"), "estimate"] == pytest.approx(found["estimate"])


def test_case_reproduction_number():
    found = epi.case_reproduction_number(R, GENERATION)
    assert found.iloc[3] == pytest.approx(LONG_R[44:58] @ GENERATION)
    assert found.isna().sum() == len(GENERATION)
    draws = (
        pd.DataFrame({0: R, 1: 2 * R}).rename_axis(index="date", columns="draw").stack().to_xarray()
    )
    np.testing.assert_allclose(epi.case_reproduction_number(draws, GENERATION)[:, 1], 2 * found)


def test_holidays_of_an_earlier_year_are_warned_of():
    with pytest.warns(ssm.ReliabilityWarning, match="Check their year"):
        epi.renewal(reports(), GENERATION, holidays=["2023-02-12"])


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tail_of_weights_is_left_to_the_filter(seed):
    """Four weekly totals leave the growth before them vague, and so skew the paths' weights."""
    cases = pd.Series([30, 70, 130, 290], pd.date_range("2024-01-07", periods=4, freq="W"))
    with epi.renewal(cases, epi.lags(3, 1.5), family="poisson"):
        found, filtered = (
            ssm.smooth({"trend_sigma": 0.3}, method=x, random_seed=seed, progressbar=False)
            for x in ("auto", "twisted")
        )
    means = (x.posterior["R"].mean(["chain", "draw"]) for x in (found, filtered))
    np.testing.assert_allclose(*means, atol=0.02)

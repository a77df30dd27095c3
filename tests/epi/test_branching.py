"""With infections="random", `renewal` follows a small outbreak to its end."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is import epi

from ..models import QUIET
from .simulated import DAYS, GENERATION, R, branching, delayed, made_up, reports

WEIGHTS = GENERATION.to_numpy()
FEW = reports(level=3)
DELAY = epi.lags(5, 2.5, first=0, last=14)
POINT = {"trend_sigma": 0.4, "timescale": 15, "dispersion": 30}
NOISE = np.random.default_rng(0).normal(size=len(DAYS))
SHORT = {"draws": 250, "chains": 2, "compute_convergence_checks": False, **QUIET}


def held(model, **values):
    values = POINT | {"trend": np.log(R), "log_seed": 0.5, "infection_noise": NOISE} | values
    return pm.do(model, {k: np.asarray(x) for k, x in values.items() if k in model.named_vars})


def value(var):
    return var.eval(mode="FAST_COMPILE")


def median(result, name="R"):
    return result.posterior[name].median(["chain", "draw"]).to_pandas()


def from_before(day, first=0, is_daily=True):
    log_seed = 0.5 + 2 * NOISE[day] * (is_daily and day == first)
    return np.exp(log_seed) * WEIGHTS[day - first :].sum() * (day >= first) + 1e-4


def test_complete_poisson_counts_have_the_likelihood_of_a_branching_process():
    cases = FEW.where(DAYS[4] < DAYS, 0)
    first = (cases > 0).argmax()
    model = held(epi.renewal(cases, GENERATION, family="poisson", infections="random"))
    infectors = np.convolve(cases, np.r_[0, WEIGHTS])[: len(DAYS)]
    mean = R * infectors + [from_before(day, first) for day in range(len(DAYS))]
    found = value(pm.logp(model["cases"], cases))
    np.testing.assert_allclose(found, stats.poisson.logpmf(cases, mean), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(value(model["infections"]), cases, atol=1e-5)
    np.testing.assert_allclose(value(model["growth"]), epi.R_to_growth(R, GENERATION), rtol=1e-3)


@pytest.mark.parametrize("kind", ["made up", "lost", "weekly"])
def test_the_graph_is_the_recursion(kind):
    """Each count mends the days that it covers, as far as their reports are in."""
    cases, groups = FEW + 3.0, [[day] for day in range(len(DAYS))]
    if kind == "weekly":
        cases, groups = cases.resample("W").sum(), np.arange(len(DAYS)).reshape(-1, 7).tolist()
    else:
        cases.iloc[30:32] = np.nan
        groups[30:33] = [[30, 31, 32]] if kind == "made up" else [[32]]
    holidays, known = DAYS[[9, 31]], np.r_[np.ones(len(DAYS) - 2), 0.8, 0.5]
    options = {"gaps": "accumulate" if kind == "made up" else "missing", "infections": "random"}
    options |= {"truncation": pd.Series([0.5, 0.3, 0.2]), "holidays": holidays, "weekday": False}
    model = held(epi.renewal(cases, GENERATION, imports=0.3, **options), log_holiday_factor=-1.0)

    factors = np.exp(-1.0 * DAYS.isin(holidays))
    counts = {x[-1]: (x, count) for x, count in zip(groups, cases.dropna(), strict=True)}
    shares = known * np.isin(np.arange(len(DAYS)), np.concatenate(groups))
    means, real = np.zeros((2, len(DAYS)))
    for day, r in enumerate(R):
        means[day] = r * (WEIGHTS[:day] @ real[:day][::-1][:14] + 0.3)
        means[day] += from_before(day, is_daily=kind != "weekly")
        variance = np.log1p(1 / (means[day] + 1))
        chance = np.exp(np.sqrt(variance) * NOISE[day] - variance / 2)
        real[day] = means[day] * shares[day] + (means[day] - 1e-4) * (1 - shares[day]) * chance
        if day in counts:
            own, count = counts[day]
            mean = (means * factors * known)[own].sum()
            before = cases[cases.index < DAYS[day]].iloc[-1 if kind == "weekly" else -7 :]
            gain = 50 / (50 + max(np.nan_to_num(before.mean()) - 5, 0))
            real[own] += (means * known)[own] * gain * (count / mean - 1)
    np.testing.assert_allclose(value(model["expected"]), means * factors)
    np.testing.assert_allclose(value(model["infections"]), real)


def test_many_cases_give_the_same_R_either_way():
    """So the recursion by date of report takes the delay as that by day of infection does."""
    cases = reports(delay=DELAY)
    random, expected = (
        ssm.smooth(POINT, model=epi.renewal(cases, GENERATION, delay=DELAY, infections=x), **QUIET)
        for x in ("random", "expected")
    )
    assert abs(median(random) - median(expected))[10:].max() < 0.02
    ratios = median(random, "infections") / median(expected, "infections")
    assert abs(ratios - 1)[10:].max() < 0.1


def test_infections_are_dated_by_infection():
    rng = np.random.default_rng(0)
    infections = branching(np.interp(np.arange(70), [20, 25], [2, 0.4]), WEIGHTS, 10, rng)
    cases = delayed(infections, DELAY, rng)
    found = ssm.smooth(POINT, model=epi.renewal(cases, GENERATION, delay=DELAY), **QUIET)
    found = median(found, "infections")
    assert found.sum() == pytest.approx(infections.sum(), rel=0.05)
    middles = [np.average(x.index, weights=x) for x in (found, infections)]
    assert middles[0] == pytest.approx(middles[1], abs=0.5)


@pytest.mark.parametrize(
    ("cases", "kind"),
    [(FEW, "random"), (reports(level=20), "expected"), (FEW.resample("W").sum(), "random")],
)
def test_auto_says_which(cases, kind, caplog):
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        model = epi.renewal(cases, GENERATION)
    assert f"infections='{kind}'" in caplog.text
    assert ("infection_noise" in model.named_vars) == (kind == "random")
    with pytest.raises(ssm.ModelError, match="`infections` must be 'auto', 'random' or"):
        epi.renewal(cases, GENERATION, infections="noisy")


@pytest.mark.slow
def test_R_follows_a_slow_disease_to_the_end_of_its_outbreak():
    """As smallpox did in 1972: a few generations of three weeks, of which the last is contained."""
    generation, truth = epi.lags(18, 4), np.interp(np.arange(75), [42, 48], [8, 0.2])
    cases = branching(truth, generation, 1, np.random.default_rng(0))
    found = median(ssm.sample(model=epi.renewal(cases, generation), **SHORT))
    assert found[32:40].min() > 4
    assert found[55:].max() < 0.5


@pytest.mark.slow
def test_small_outbreaks_are_followed_as_well_as_by_cori():
    rng, truth = np.random.default_rng(0), np.interp(np.arange(55), [18, 25], [2, 0.6])
    outbreaks = (branching(truth, WEIGHTS, 3, rng) for _ in range(100))
    errors = []
    for cases in [x for x in outbreaks if 30 <= x.sum() <= 300][:8]:
        found = [median(ssm.sample(model=epi.renewal(cases, GENERATION), **SHORT))]
        found += [epi.cori(cases, GENERATION, window=x)["estimate"] for x in (3, 7, 14)]
        errors.append([abs(x - truth)[14:45].mean() for x in found])
    ours, *by_cori = np.mean(errors, axis=0)
    assert ours < min(by_cori)


def test_after_35_zeros_almost_surely_no_case_follows():
    cases = pd.Series(np.r_[np.interp(np.arange(26), [0, 13, 25], [2, 25, 3]).round(), [0] * 35])
    with epi.renewal(cases, epi.lags(5, 2)):
        result = ssm.sample(**SHORT)
        future = ssm.forecast(result, 14, **QUIET).predictions["cases"]
    assert median(result)[25:35].max() < 0.5
    assert (future.sum("date") > 0).mean() < 0.01


def test_an_outbreak_after_60_zeros_has_the_R_of_its_growth():
    growth = np.random.default_rng(0).poisson(2 * 1.15 ** np.arange(30))
    with epi.renewal(pd.Series(np.r_[np.zeros(60), growth]), epi.lags(5, 2)):
        result = ssm.sample(**SHORT)
    assert result.importance.attrs["route"] == "marginal"
    assert median(result)[65:].mean() == pytest.approx(1.94, abs=0.1)


def test_a_case_may_follow_any_silence():
    cases = pd.Series(np.r_[1, 0, 0, 2, 0, 1, np.zeros(50), 1, np.zeros(40), 2, 0, 1, 0, 0])
    assert 0.2 < median(ssm.sample(model=epi.renewal(cases, GENERATION), **SHORT)).mean() < 1


@pytest.mark.parametrize("is_weekly", [False, True])
@pytest.mark.filterwarnings("ignore:`cases` has .* taken as")
def test_a_backtest_does_not_read_the_counts_that_it_hides(is_weekly):
    cases = FEW.resample("W").sum() if is_weekly else made_up(FEW + 1, DAYS[30] == DAYS)
    start, horizon = (8, 2) if is_weekly else (60, 10)
    other = cases.where(np.arange(len(cases)) < start, 10 * cases + 5)

    def means(cases):
        with epi.renewal(cases, GENERATION, delay=DELAY, weekday=False, infections="random"):
            scores = ssm.backtest(
                POINT, horizon=horizon, start=start, stride=99, draws=4000, **QUIET
            )
        return scores["predicted"].sel(statistic="mean").to_numpy().ravel()

    np.testing.assert_allclose(means(other), means(cases), rtol=0.1)
    with epi.renewal(cases[:start], GENERATION, delay=DELAY, weekday=False, infections="random"):
        future = ssm.forecast(POINT, horizon * (7 if is_weekly else 1), draws=4000, **QUIET)
    np.testing.assert_allclose(means(cases), future.predictions["cases"][0].mean("draw"), rtol=0.1)


def test_regions_have_outbreaks_of_their_own():
    cases = pd.DataFrame(
        {"early": FEW, "late": FEW.shift(40, fill_value=0), "one": 1 * (DAYS[9] == DAYS)}
    )
    imports = pd.Series(np.arange(len(DAYS)) % 20 == 0, DAYS).astype(int)
    options = {"delay": DELAY, "imports": imports, "infections": "random", "weekday": False}
    effects = {"regional": np.zeros((3, len(DAYS))), "log_seed": np.full(3, 0.5)}
    effects |= {"infection_noise": np.c_[NOISE, NOISE, NOISE], "regional_sigma": 0.1}
    pooled = held(epi.renewal(cases, GENERATION, **options), **effects)
    for name in ("expected", "infections"):
        alone = [value(held(epi.renewal(cases[x], GENERATION, **options))[name]) for x in cases]
        np.testing.assert_allclose(value(pooled[name]).T, alone)
    with epi.renewal(cases, GENERATION, **options):
        future = ssm.forecast(POINT | {"regional_sigma": 0.1}, 5, data={"imports": 0}, **QUIET)
    assert future.predictions["cases"].shape[2:] == (5, 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_case_in_ten_days_with_a_delay_is_integrated_out(seed):
    """Its nodes are so skewed that a refit of the proposal can do harm."""
    cases = pd.Series(np.random.default_rng(seed).poisson(0.1, 180))
    result = ssm.sample(model=epi.renewal(cases, GENERATION, delay=DELAY), **SHORT)
    assert result.importance.attrs["route"] == "marginal"

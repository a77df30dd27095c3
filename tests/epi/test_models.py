"""The epidemiological models recover simulated truths, and untidy tables are never misread."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

import pymc_ssm_is as ssm
from pymc_ssm_is import epi

from ..models import QUIET, laplace

W = np.array([0, 5, 10, 15, 15, 15, 12, 9, 6, 3]) / 90
BY_LAG = pd.Series(W, range(1, 11))
DAYS = pd.date_range("2021-03-01", periods=120)


def negative_binomial(rng, mean, dispersion):
    return rng.negative_binomial(dispersion, dispersion / (dispersion + mean))


def renewal(R, rng, weekday=(1,), exchange=None):
    cases = np.full((10 + len(R), *R.shape[1:]), 200.0)
    factors = np.resize(weekday, len(cases))
    cases.T[..., :10] = (cases.T * factors)[..., :10].round()
    for t in range(len(R)):
        infectors = (W[::-1] / factors[t : t + 10]) @ cases[t : t + 10]
        infectors = infectors if exchange is None else infectors @ exchange
        cases[t + 10] = negative_binomial(rng, R[t] * factors[t + 10] * infectors, 60)
    return cases


def assert_covers(draws, truth, least=0.75):
    low, high = draws.quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()
    assert np.mean((low <= truth) & (truth <= high)) >= least


def assert_follows(result, name, truth):
    """A smooth path has too few independent parts for its coverage to say much."""
    mean, sd, _ = result.smoothed[name].to_numpy()
    assert np.all(abs(mean - truth) < 4 * sd)
    assert np.median(sd / mean) < 0.05


def assert_recovered(fit, **truth):
    for name, value in truth.items():
        estimate, sd, _ = fit[name].to_numpy()
        # The likelihood of an sd is skewed, and its standard error holds for its log.
        error = estimate * np.log(estimate / value) if "sigma" in name else estimate - value
        assert abs(error) < 3.5 * sd, name


@pytest.mark.slow
def test_reproduction_number():
    R, weekday = 1 + 0.3 * np.sin(np.arange(110) / 15), np.array([1.4, 1.3, 1.2, 1.1, 1, 0.6, 0.4])
    cases = pd.Series(renewal(R, np.random.default_rng(0), weekday), DAYS)
    with epi.reproduction_number(cases, BY_LAG):
        result = ssm.sample(500, **QUIET)
        future = ssm.forecast(result, 14, **QUIET).predictions
        scores = ssm.backtest(result, start=95, horizon=7, **QUIET)
    low, high = (scores["predicted"].sel(statistic=x) for x in ("q05", "q95"))
    assert ((low <= scores["observed"]) & (scores["observed"] <= high)).mean() > 0.7
    assert ((high / low).isel(horizon=-1) > (high / low).isel(horizon=0)).all()
    assert_covers(result.posterior["R"], R)
    assert result.posterior["R"].mean() == pytest.approx(R.mean(), abs=0.03)
    assert future.indexes["date"][0] == DAYS[-1] + pd.Timedelta(days=1)
    # Each path's counts follow from its own earlier ones.
    paths = np.concatenate([np.tile(cases[-10:], (2, 500, 1)), future["cases"]], axis=2)
    factors = result.posterior["weekday_factor"].to_numpy()[..., np.arange(110, 134) % 7]
    np.testing.assert_allclose(
        factors.mean(axis=(0, 1)), weekday[np.arange(110, 134) % 7], rtol=0.12
    )
    expected = future["R"][..., -1] * factors[..., -1] * ((paths / factors)[..., -11:-1] @ W[::-1])
    ratio = future["cases"][..., -1] / expected
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 60**-0.5), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[0, 0, 1], [0, 0.25, 0.5, 0.25]])
def test_pattern_of_reporting_leaves_R_alone(weights):
    pattern = np.array([1.3, 1.3, 1.2, 1.2, 1.1, 0.6, 0.3])
    mean = 3000 * 0.98 ** np.arange(56) * pattern[DAYS[2:58].day_of_week]
    cases = pd.Series(np.random.default_rng(0).poisson(mean), DAYS[2:58])
    weights = pd.Series(weights, 1 + np.arange(len(weights)))
    with epi.reproduction_number(cases, weights):
        posterior = ssm.sample(200, **QUIET).posterior.mean(["chain", "draw"])
        with pytest.warns(ssm.ReliabilityWarning, match="give 'earlier', 'first_weekday' too"):
            assert isinstance(ssm.fit_many({0: {"cases": cases}}, **QUIET)[0], ssm.ModelError)
    assert posterior["R"].mean() == pytest.approx(epi.growth_to_R(0.98, weights), abs=0.015)
    np.testing.assert_allclose(posterior["weekday_factor"], pattern, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
def test_regional_reproduction_numbers(mixed):
    rng, exchange = np.random.default_rng(1), 0.85 * np.eye(3) + 0.05
    steps = rng.normal(0, 0.15, (40, 3)) @ (exchange if mixed else np.eye(3))
    R = np.exp(
        rng.normal(0, 0.03, (40, 1)).cumsum(axis=0) + signal.lfilter([1], [1, -0.8], steps, 0)
    )
    cases = renewal(R, rng, exchange=exchange if mixed else None)
    cases = pd.DataFrame(cases, DAYS[:50], list("abc"))
    shares = pd.DataFrame(exchange, list("abc"), list("abc")).iloc[::-1] if mixed else None
    if not mixed:
        cases["empty"] = 0
    with epi.reproduction_number(cases, BY_LAG, weekday=False, exchange=shares):
        result = ssm.fit(objective="posterior", **QUIET)
        assert ssm.forecast(result, 3, draws=50, **QUIET).predictions["cases"].notnull().all()
    assert_covers(result.posterior["R"][..., :3], R)
    assert_recovered(result.fit, persistence=0.8, regional_sigma=0.15)


def commuting(count, rng):
    names = [f"r{i}" for i in range(count)]
    flows = 100 * rng.exponential(size=(count, count)) ** 3 * (1 - np.eye(count))
    flows = pd.DataFrame(flows.round(), names, names)
    return flows, 1.5 * flows.sum(axis=1)


def test_regional_growth():
    rng = np.random.default_rng(2)
    commuters, residents = commuting(20, rng)
    moves = commuters.to_numpy() + np.diag(2.5 * residents - commuters.sum(axis=1))
    P = 0.1 / 20 + 0.9 * moves / moves.sum(axis=1, keepdims=True)
    cases, growth, u, g = [rng.integers(20, 400, 20)], [], rng.normal(0, 0.6 / 0.91**0.5, 20) @ P, 0
    for _ in range(25):
        growth.append(np.exp(g + u))
        cases.append(negative_binomial(rng, growth[-1] * (cases[-1] @ P), 30))
        u, g = -0.3 * u + rng.normal(0, 0.6, 20) @ P, g + rng.normal(0, 0.15)
    cases = pd.DataFrame(cases, pd.date_range("2020-04-18", periods=26, freq="7D"), commuters.index)
    with epi.regional_growth(cases, commuters, residents):
        result = ssm.fit(objective="posterior", **QUIET)
        assert ssm.forecast(result, 2, **QUIET).predictions["cases"].shape == (1, 1000, 2, 20)
    truth = {"persistence": -0.3, "national_sigma": 0.15, "regional_sigma": 0.6, "mixing": 0.1}
    truth |= {"home_weight": 2.5, "dispersion": 30}
    assert_recovered(result.fit, **truth)
    assert_covers(result.posterior["growth"], np.array(growth), 0.8)

    shuffled = cases.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    shuffled = shuffled.set_axis(shuffled.index.strftime("%Y-%m-%d"))
    with_diagonal = (commuters + np.diag(residents / 3)).iloc[::-1].replace(0, np.nan)
    values = [
        laplace(epi.regional_growth(*x), truth)
        for x in [(cases, commuters, residents), (shuffled, with_diagonal)]
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-6)


def season(rng, sigma, shape):
    w = list(rng.normal(0, 0.2, (6, *shape[1:])))
    for _ in range(shape[0]):
        w.append(-sum(w[-6:]) + rng.normal(0, sigma, shape[1:]))
    return np.array(w[6:])


@pytest.mark.slow
def test_reporting_delays():
    rng = np.random.default_rng(3)
    incidence = np.exp(7 + rng.normal(0, 0.004, 120).cumsum().cumsum())
    total = incidence * np.exp(season(rng, 0.03, (120,)) + rng.normal(-0.005, 0.1, 120))
    logits = rng.normal(0, 0.1, (120, 2)).cumsum(axis=0) + season(rng, 0.2, (120, 2))
    counts = rng.poisson(total[:, None] * special.softmax(np.c_[logits, np.zeros(120)], axis=1))
    triangle = pd.DataFrame(counts, DAYS, [1, 2, 3]).drop(DAYS[50:53])
    result = ssm.fit(epi.reporting_delays(triangle), **QUIET)
    truth = {"growth_sigma": 0.004, "weekday_sigma": 0.03, "daily_sigma": 0.1}
    assert_recovered(result.fit, **truth, delay_sigma=0.1, delay_weekday_sigma=0.2)
    assert_follows(result, "incidence", incidence)
    assert_covers(result.posterior["total"], counts.sum(axis=1), 0.98)


def unfinished(counts):
    known = np.add(*np.indices(counts.shape)) < len(counts)
    return pd.DataFrame(np.where(known, counts, np.nan), DAYS[: len(counts)])


@pytest.mark.parametrize("delays", [4, pytest.param(12, marks=pytest.mark.slow)])
def test_nowcast(delays):
    rng = np.random.default_rng(4)
    cases = pd.Series(rng.integers(5000, 9000, 60), DAYS[:60])
    probability = np.exp(-3 + rng.normal(0, 0.01, 60).cumsum().cumsum())
    hazards = special.expit(-1 + rng.normal(0, 0.05, (60, 1)).cumsum(axis=0) + np.zeros(delays - 1))
    shares = np.c_[hazards, np.ones(60)] * np.c_[np.ones(60), (1 - hazards).cumprod(axis=1)]
    counts = rng.poisson((cases.to_numpy() * probability)[:, None] * shares)
    with epi.nowcast(unfinished(counts), cases[::-1]):
        result = ssm.fit(objective="posterior", **QUIET)
        # A plug-in estimate leaves out its own error, so the path is judged at the true step size.
        params = {name: x[0] for name, x in result.fit.items()} | {"trend_sigma": 0.01}
        assert_follows(ssm.smooth(params, draws=0, **QUIET), "probability", probability)
    assert_recovered(result.fit, trend_sigma=0.01, hazard_sigma=0.05)
    mean, sd, _ = result.smoothed["total"].to_numpy()
    assert np.all(abs(mean - counts.sum(axis=1)) <= 3.5 * sd + 1e-6)
    assert np.array_equal(sd > 1e-6, np.arange(60) > 60 - delays)


def test_proportion_nowcast():
    rng = np.random.default_rng(5)
    cases = pd.Series(rng.integers(500, 900, 50), DAYS[:50])
    counts = rng.poisson(cases.to_numpy()[:, None] * [0.1, 0.05, 0.02])
    found = epi.proportion_nowcast(unfinished(counts), cases, law="normal")
    shares = counts / cases.to_numpy()[:, None]
    predicted = cases[2:] * (shares[1:-1, 1] + shares[:-2, 2])
    sd = (counts[2:, 1:].sum(axis=1) - predicted)[-30:-2].std()
    expected = counts[-1, 0] + predicted.iloc[-1] + np.array([0, 1.959964 * sd])
    np.testing.assert_allclose(found.iloc[-1][["estimate", "q0.975"]], expected, rtol=1e-6)
    np.testing.assert_array_equal(found["q0.1"][:-2], counts[:-2].sum(axis=1))
    spread = np.log(counts[2:, 1:].sum(axis=1) / predicted)[-30:-2].std()
    high = epi.proportion_nowcast(unfinished(counts), cases)["q0.975"].iloc[-1]
    assert high == pytest.approx(counts[-1, 0] + predicted.iloc[-1] * np.exp(1.959964 * spread))


def test_reporting_triangle():
    rows = [
        ("2020-01-03", "2020-01-03"),
        ("2020-01-01", "2020-01-04"),
        ("2020-01-01", "2020-01-09"),
    ]
    rows += [("2020-01-01 13:30", "2020-01-02")]
    triangle = epi.reporting_triangle(pd.DataFrame(rows), "2020-01-04", max_delay=2)
    np.testing.assert_array_equal(
        triangle, [[0, 1, 1], [0, 0, 0], [1, 0, np.nan], [0, np.nan, np.nan]]
    )
    assert epi.reporting_triangle(ssm.datasets.hus()).sum().sum() == 630


def test_conversions():
    growth = pd.Series([0.5, 1.0, 1.07, 3.0], list("abcd"))
    with pytest.warns(ssm.ReliabilityWarning, match="as if at lag 0"):
        R = epi.growth_to_R(growth, W)
    np.testing.assert_allclose(1 / R, [W @ x ** -np.arange(1.0, 11) for x in growth])
    pd.testing.assert_series_equal(
        epi.R_to_growth(R, pd.Series(90 * W, range(1, 11))[::-1]), growth
    )
    doubling = epi.growth_to_doubling_time(growth)
    assert 1.07 ** doubling["c"] == pytest.approx(2)
    pd.testing.assert_series_equal(epi.doubling_time_to_growth(doubling), growth)


CASES = pd.Series(np.arange(20.0, 40), DAYS[:20])
PANEL = pd.DataFrame({"a": CASES, "b": CASES})
FLOWS = pd.DataFrame([[0, 5], [7, 0]], ["a", "b"], ["a", "b"])


def changed(value):
    return CASES.astype(object).mask(CASES.index == DAYS[12], value)


def estimate_R(cases, **options):
    return epi.reproduction_number(cases, [0.5, 0.5], **options)


UNTIDY = {
    "has 2021-03-04 twice": lambda: estimate_R(pd.concat([CASES, CASES[3:4]])),
    "skips 2021-03-06": lambda: estimate_R(CASES.drop(DAYS[5])),
    "-2.0 at 2021-03-13. Later counts": lambda: estimate_R(changed(-2)),
    "2.5 at 2021-03-13. Give whole": lambda: estimate_R(changed(2.5)),
    "nan at 2021-03-13": lambda: estimate_R(changed(np.nan)),
    "'1,234' at 2021-03-13": lambda: estimate_R(changed("1,234")),
    "25.0 at 2021-03-06. No earlier case": lambda: estimate_R(CASES * (CASES > 24)),
    "not daily": lambda: estimate_R(CASES[::2]),
    "no cases at all": lambda: estimate_R(0 * CASES),
    "sum of its row": lambda: estimate_R(PANEL, exchange=FLOWS),
    "`generation_time` must be": lambda: epi.reproduction_number(CASES, [1, -1]),
    "lacks the region 'b'": lambda: epi.regional_growth(PANEL, FLOWS.rename(columns={"b": "c"})),
    "Give `residents`": lambda: epi.regional_growth(PANEL, FLOWS),
    "6.0 at 'b'": lambda: epi.regional_growth(PANEL, FLOWS, pd.Series({"b": 6, "a": 6})),
    "have no infector": lambda: epi.regional_growth(PANEL * (PANEL > 24)),
    "nan at 2021-03-20. It needs a positive": lambda: epi.nowcast(PANEL, CASES[:-1]),
    "before its event": lambda: epi.reporting_triangle(
        ssm.datasets.hus(), event="dReport", report="dHosp"
    ),
}


@pytest.mark.parametrize("message", UNTIDY)
def test_untidy_table_is_refused_by_name(message):
    with pytest.raises(ssm.ModelError, match=message):
        UNTIDY[message]()


def test_imports_explain_cases_without_an_infector():
    model = estimate_R(CASES * (CASES > 24), weekday=False, imports=0.1)
    assert np.isfinite(laplace(model, {"national_sigma": 0.1, "dispersion": 10}))

"""`forecast(future=...)` against dense Gaussian algebra, and on the models of the benchmarks."""

import importlib
import logging
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition.model.missing import restored
from pymc_ssm_is._recognition.model.take_snapshot import take_snapshot

from ...models import QUIET, assert_same_posterior, walk
from .moments import assert_moments, conditional, draws_of, padded, walk_cov

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=24), RNG.normal(0, 0.4, 20).cumsum()
POINT = {"sigma": 0.3, "beta": 0.7}
DRAWS = {"draws": 3000, **QUIET}


def _by_loop(n, sigma):
    path = [pm.Normal("at0")]
    while len(path) < n:
        path.append(pm.Normal(f"at{len(path)}", path[-1], sigma))
    return pt.stack(path)


def _by_penalty(n, sigma):
    level = pm.Flat("level", shape=n)
    steps = pm.logp(pm.Normal.dist(0, sigma), pt.diff(level)).sum()
    pm.Potential("walk", steps + pm.logp(pm.Normal.dist(), level[0]))
    return level


WALKS = {
    "centred": lambda n, sigma: walk("level", sigma, shape=n),
    "process": lambda n, sigma: ssm.LocalLevel("level", sigma, init_sigma=1.0, shape=n),
    "shocks": lambda n, sigma: pt.concatenate(
        [pm.Normal("start", shape=1), sigma * pm.Normal("z", shape=n - 1)]
    ).cumsum(),
    "loop": _by_loop,
    "vector": lambda n, sigma: pm.MvNormal("level", 0, walk_cov(n, sigma), shape=n),
    "penalty": _by_penalty,
}


def regression(y, spelling="centred", x=X, scale=1.0, prior=0.5):
    with pm.Model() as model:
        level = WALKS[spelling](len(y), scale * pm.HalfNormal("sigma", prior))
        pm.Normal("y", level + pm.Laplace("beta", 0, 1) * x[: len(y)], 0.5, observed=y)
    return model


def exact(y, sigma=0.3, beta=0.7):
    return conditional(walk_cov(y.size, sigma) + 0.25 * np.eye(y.size), y, beta * X[: y.size])


@pytest.mark.parametrize("later", [[np.nan] * 4, [np.nan, 3.0, np.nan, np.nan]])
@pytest.mark.parametrize("spelling", WALKS)
def test_plain_arrays_and_known_values(spelling, later):
    y, is_unknown = np.r_[Y, later], np.isnan(later)
    future = ssm.forecast(
        POINT, model=regression(Y, spelling), future=regression(y, spelling), **DRAWS
    )
    found = draws_of(future, "y")
    assert_moments(found[:, is_unknown], *exact(y))
    assert (found[:, ~is_unknown] == 3.0).all()
    assert future.predictions["y_dim_0"].to_numpy().tolist() == [20, 21, 22, 23]


@pytest.mark.parametrize("later", [[np.nan] * 2, [3.0, np.nan]])
def test_the_hyperparameters_keep_their_draws(later, tmp_path):
    model, y = regression(Y), np.r_[Y, later]
    result = ssm.smooth(POINT, model=model, draws=4000, **QUIET)
    result.posterior["sigma"][0, 2000:] = 1.5
    result = ssm.smooth(result, model=model, **QUIET)
    future = ssm.forecast(result, model=model, future=regression(y), **QUIET)
    for half, sigma in zip(np.split(draws_of(future, "y"), 2), (0.3, 1.5), strict=True):
        assert_moments(half[:, np.isnan(later)], *exact(y, sigma))
    future.to_netcdf(tmp_path / "future.nc")


def test_gaps_of_the_past_may_be_filled_in():
    gappy = np.where(np.arange(20) > 17, np.nan, Y)
    y = np.r_[Y[:19], np.nan, np.nan]
    future = ssm.forecast(POINT, model=regression(gappy), future=regression(y), **DRAWS)
    assert_moments(draws_of(future, "y"), *(x[1:] for x in exact(y)))


STANDARDISED = (X - X.mean()) / X.std()


@pytest.mark.parametrize("spelling", WALKS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": STANDARDISED}, "The past of 'y' has another distribution"),
        ({"scale": 1.02}, "The past of '(level|level_state|y|at1|walk)'"),
        ({"prior": 0.6}, "The past of 'sigma' has another"),
        ({"y": padded(Y + (np.arange(20) == 7), 4)}, r"data of 'y' .* at position \[7\]"),
        ({"y": Y[:15]}, "has the shape|lacks 'at15'"),
        ({"y": Y}, "nothing to forecast"),
        ({"x": padded(X[:21], 3)}, "A covariate of 'y' is NaN"),
    ],
)
def test_another_past_is_refused(spelling, change, message):
    longer = regression(**{"y": padded(Y, 4), "spelling": spelling} | change)
    with pytest.raises(ssm.ModelError, match=message):
        ssm.forecast(POINT, model=regression(Y, spelling), future=longer, draws=20, **QUIET)


def test_the_refusal_names_a_pm_data_that_has_changed():
    def build(y):
        with pm.Model() as model:
            x = pm.Data("price", X[: len(y)] - X[: len(y)].mean())
            pm.Normal("y", walk("level", 0.3, shape=len(y)) + x, 0.5, observed=y)
        return model

    with pytest.raises(ssm.ModelError, match=r"'y' has another.*pm\.Data 'price' has changed"):
        ssm.forecast(model=build(Y), future=build(padded(Y, 4)), **QUIET)
    with pytest.raises(ValueError, match="Leave out `steps`"):
        ssm.forecast(None, 4, model=build(Y), future=build(padded(Y, 4)))


DAYS = pd.date_range("2024-01-01", periods=12)
SALES = pd.DataFrame(RNG.normal(size=(12, 4)).cumsum(0), DAYS, list("abcd"))


def shops(table, effect=pm.Normal):
    with pm.Model(coords={"day": table.index, "shop": table.columns}) as model:
        own = effect("own", sigma=pm.HalfNormal("spread"), dims="shop")
        level = walk("level", 0.3, dims="day")
        pm.Normal("y", level[:, None] + own, 0.5, observed=table, dims=("day", "shop"))
    return model


def exact_for_shops(table):
    days, count = table.shape
    cov = np.kron(walk_cov(days, 0.3), np.ones((count, count))) + 0.25 * np.eye(table.size)
    cov += np.kron(np.ones((days, days)), 4 * np.eye(count))
    moments = np.stack([table.to_numpy(), np.zeros(table.shape)])
    moments[:, table.isna()] = conditional(cov, table.to_numpy().ravel())
    return moments


@pytest.mark.parametrize("has_data", [False, True])
@pytest.mark.parametrize("days", [10, 12])
def test_a_new_series_is_drawn_from_the_pooled_prior(days, has_data):
    """Its label lies between the old ones. With new days too, the edge is ragged."""
    past = SALES.iloc[:10][["d", "a", "c"]]
    table = past.reindex(DAYS[:days], columns=list("abcd"))
    if has_data:
        table.loc[DAYS[8] :, "b"] = SALES["b"].iloc[8:days]
    result = ssm.smooth({"spread": 2.0}, model=shops(past), **DRAWS)
    future = ssm.forecast(result, model=shops(past), future=shops(table), **QUIET)
    part = np.s_[:, :, 1:2] if days == 10 else np.s_[:, 10:]
    assert_moments(draws_of(future, "y"), *exact_for_shops(table)[part])
    assert future.predictions.indexes["shop"].tolist() == (["b"] if days == 10 else list("abcd"))
    assert future.predictions.indexes["day"].equals(DAYS[:10] if days == 10 else DAYS[10:])


PROCESSES = {
    "season": lambda n, a: ssm.Seasonal("x", 4, 0.1 * a, init_sigma=1.0, shape=n),
    "fixed season": lambda n, a: ssm.Seasonal("x", 4, init_sigma=a, shape=n),
    "ARMA": lambda n, a: ssm.ARMA("x", [0.5 * a, 0.2], [0.4], 0.3, shape=n),
    "trend": lambda n, a: ssm.LocalLinearTrend("x", 0.1, 0.02 * a, shape=n),
}


@pytest.mark.parametrize("kind", PROCESSES)
def test_a_process_without_a_density_is_compared_by_its_parameters(kind):
    def build(y, factor=1.0):
        with pm.Model() as model:
            pm.Normal("y", PROCESSES[kind](len(y), factor), 0.5, observed=y)
        return model

    found = ssm.forecast(model=build(Y), future=build(padded(Y, 3)), **DRAWS)
    smoothed = ssm.smooth(model=build(padded(Y, 3)), draws=0, **QUIET).smoothed["x"][:2, 20:]
    assert_moments(draws_of(found, "x"), *smoothed.to_numpy(), effective=1200)
    with pytest.raises(ssm.ModelError, match="The past of 'x_state' has another distribution"):
        ssm.forecast(model=build(Y), future=build(padded(Y, 3), 1.1), **QUIET)


@pytest.mark.parametrize("has_level", [False, True])
def test_lags_in_plain_arrays_are_fed_back(has_level):
    A, B = np.array([[0.5, 0.2], [-0.3, 0.4]]), 0.3

    def build(y, function=np.asarray):
        with pm.Model() as model:
            mean = pt.dot(function(y[1:-1]), A.T) + pm.Normal("b") * y[:-2]
            level = walk("level", 1e-4, 0, 1e-4, shape=len(y) - 2)[:, None] if has_level else 0
            pm.Normal("y", mean + level, 0.5, observed=y[2:])
        return model

    past = Y.reshape(10, 2)
    y = np.vstack([past, [[2.0, np.nan]], np.full((2, 2), np.nan)])
    found = draws_of(ssm.forecast({"b": B}, model=build(past), future=build(y), **DRAWS), "y")
    first = np.array([2.0, (A @ past[-1] + B * past[-2])[1]])
    second = A @ first + B * past[-1]
    shocks = [np.diag([0, 0.25]), 0.25 * np.eye(2)]
    covs = [shocks[0], A @ shocks[0] @ A.T + shocks[1]]
    reach = A @ A + B * np.eye(2)
    covs.append(reach @ shocks[0] @ reach.T + A @ shocks[1] @ A.T + shocks[1])
    means = np.array([first, second, A @ second + B * first])
    assert_moments(found, means, np.sqrt(np.diagonal(covs, axis1=1, axis2=2)))
    with pytest.raises(ssm.ModelError, match="A covariate of 'y' is NaN"):
        ssm.forecast({"b": B}, model=build(past, np.tanh), future=build(y, np.tanh))
    y[-1] = 1.0
    with pytest.raises(ssm.ModelError, match=r"known values after unknown|is NaN"):
        ssm.forecast({"b": B}, model=build(past), future=build(y))


def test_observations_in_a_pm_data_take_their_nan_afterwards():
    def build(y):
        with pm.Model() as model:
            pm.Normal("y", walk("level", 0.3, shape=len(y)), 0.5, observed=pm.Data("held", y))
        return model

    longer = build(np.r_[Y, 0, 0])
    with pytest.warns(ssm.ReliabilityWarning, match=r"only repeats them.*pm\.set_data"):
        ssm.forecast(model=build(Y), future=longer, **QUIET)
    pm.set_data({"held": padded(Y, 2)}, model=longer)
    found = ssm.forecast(model=build(Y), future=longer, **DRAWS)
    assert_moments(draws_of(found, "y"), *exact(padded(Y, 2), beta=0))


def test_a_new_week_of_many_series_with_a_shared_season():
    def build(y):
        with pm.Model() as model:
            level = walk("level", pm.Gamma("sigma", 40, 400), shape=y.shape)
            season = ssm.Seasonal("season", 7, init_sigma=1.0, shape=y.shape[1])
            pm.Normal("y", level + season, 0.5, observed=y)
        return model

    y = np.random.default_rng(0).normal(size=(30, 28)) + np.arange(28) % 7 / 3
    result = ssm.smooth({"sigma": 0.1}, model=build(y[:, :21]), draws=2000, **QUIET)
    result.posterior["sigma"][0, ::2] += 1e-9  # so that there is more than one point
    by_model = ssm.forecast(result, model=build(y[:, :21]), future=build(padded(y, 2)), **QUIET)
    by_steps = ssm.forecast(result, steps=2, model=build(y), **QUIET)
    smoothed = ssm.smooth({"sigma": 0.1}, model=build(padded(y, 2)), draws=0, **QUIET).smoothed["y"]
    for found in (draws_of(by_model, "y")[:, :, 7:], draws_of(by_steps, "y")):
        assert_moments(found, *smoothed.to_numpy()[:2, :, 28:], effective=800)


FAMILIES = {
    "custom": lambda mean, sd, y: pm.CustomDist(
        "y",
        mean,
        logp=lambda y, mean: pm.logp(pm.Normal.dist(mean, sd), y),
        random=lambda mean, rng=None, size=None: rng.normal(mean, sd, size),
        observed=y,
    ),
    "censored": lambda mean, sd, y: pm.Censored("y", pm.Normal.dist(mean, sd), -30, 30, observed=y),
    "truncated": lambda mean, sd, y: pm.TruncatedNormal("y", mean, sd, lower=-30, observed=y),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_families_that_are_built_from_others(family):
    def build(y, sd=0.5):
        with pm.Model() as model:
            FAMILIES[family](walk("level", 0.3, shape=len(y)), sd, y)
        return model

    found = ssm.forecast(model=build(Y), future=build(padded(Y, 2)), **DRAWS)
    assert_moments(draws_of(found, "y"), *exact(padded(Y, 2), beta=0))
    with pytest.raises(ssm.ModelError, match="The past of 'y' has another distribution"):
        ssm.forecast(model=build(Y), future=build(padded(Y, 2), 0.51), **QUIET)


def test_a_zero_sum_has_no_room_for_a_new_series():
    past, table = SALES[["a", "b", "c"]], SALES.assign(d=np.nan)
    models = {"model": shops(past, pm.ZeroSumNormal), "future": shops(table, pm.ZeroSumNormal)}
    with pytest.raises(ssm.ModelError, match="The past of 'own' has another distribution"):
        ssm.forecast({"spread": 2.0}, **models, **QUIET)


def test_future_rows_may_lie_between_the_old_ones():
    def build(table):
        shop, day = np.indices(table.T.shape).reshape(2, -1)
        with pm.Model() as model:
            mean = walk("level", 0.3, shape=len(table))[day] + pm.Normal("own", 0, 2, shape=4)[shop]
            pm.Normal("y", mean, 0.5, observed=table.to_numpy().T.ravel())
        return model

    table = SALES.iloc[:10].reindex(DAYS)
    models = {"model": build(table[:10]), "future": build(table), "latents": ["level", "own"]}
    found = draws_of(ssm.forecast(**models, **DRAWS), "y").reshape(-1, 4, 2)
    assert_moments(found.transpose(0, 2, 1), *exact_for_shops(table)[:, 10:])


def test_a_vector_that_is_partly_known():
    noise = np.array([[1.0, 0.8], [0.8, 1.0]])

    def build(y):
        with pm.Model() as model:
            pm.MvNormal(
                "y", walk("level", 0.3, shape=len(y))[:, None] * np.ones(2), noise, observed=y
            )
        return model

    y = np.vstack([Y.reshape(10, 2), [[4.0, np.nan], [np.nan, np.nan]]])
    found = draws_of(ssm.forecast(model=build(y[:10]), future=build(y), **DRAWS), "y")
    cov = np.kron(walk_cov(12, 0.3), np.ones((2, 2))) + linalg.block_diag(*[noise] * 12)
    assert_moments(found.reshape(-1, 4)[:, 1:], *conditional(cov, y.ravel()))


def test_a_covariate_with_gaps_is_forecast_too():
    def build(x, y):
        with pm.Model() as model:
            price = pm.Normal("price", 1, 2, observed=x)
            pm.Normal("y", walk("level", 0.3, shape=len(y)) + price, 0.5, observed=y)
        return model

    x = np.where(np.arange(20) == 19, np.nan, X[:20])
    longer = np.r_[x, 5.0, np.nan]
    future = ssm.forecast(model=build(x, Y), future=build(longer, padded(Y, 2)), **DRAWS)
    cov = walk_cov(22, 0.3) + np.diag(0.25 + 4 * np.isnan(longer))
    assert_moments(
        draws_of(future, "y"), *conditional(cov, padded(Y, 2), np.nan_to_num(longer, nan=1))
    )
    assert_moments(draws_of(future, "price"), np.array([5, 1]), np.array([0, 2]))


def curve(y, kind, times=None):
    times = np.arange(len(y), dtype=float) if times is None else times
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.Gamma("span", 6, 1))
        gp = (
            pm.gp.HSGP([60], c=4, cov_func=kernel)
            if kind == "HSGP"
            else pm.gp.Latent(cov_func=kernel)
        )
        pm.Normal("y", gp.prior("f", times[:, None]), 0.3, observed=y)
    return model


@pytest.mark.parametrize("kind", ["HSGP", "Latent"])
def test_a_gaussian_process_whose_basis_may_move(kind):
    y, options = padded(Y, 4), {"model": curve(Y, kind), **DRAWS}
    future = ssm.forecast({"span": 6.0}, future=curve(y, kind), **options)
    cov = pm.gp.cov.Matern52(1, 6.0)(np.arange(24.0)[:, None]).eval() + 0.09 * np.eye(24)
    assert_moments(draws_of(future, "y"), *conditional(cov, y))
    with pytest.raises(ssm.ModelError, match="The past of 'y' has another distribution"):
        ssm.forecast({"span": 6.0}, future=curve(y, kind, np.arange(24) / 24), **options)


def heavy(y):
    """No engine integrates these steps out."""
    with pm.Model() as model:
        steps = pm.Laplace("z", 0, 1, shape=len(y)) * pm.Gamma("sigma", 20, 60)
        pm.Normal("y", pm.Deterministic("level", steps.cumsum()), 0.5, observed=y)
    return model


def test_the_joint_route_is_continued_or_sampled_anew(caplog):
    result = ssm.sample(model=heavy(Y[:8]), chains=2, **QUIET)
    assert result.importance.attrs["engine"] == "joint"
    future = ssm.forecast(result, model=heavy(Y[:8]), future=heavy(padded(Y[:8], 1)), **QUIET)
    past, ahead = result.posterior, future.predictions
    steps = (ahead["level"][..., 0] - past["level"][..., -1]) / past["sigma"]
    assert stats.kstest(steps.to_numpy().ravel(), "laplace").pvalue > 0.001

    longer = heavy(np.r_[Y[:8], 1.5, np.nan])
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        future = ssm.forecast(result, model=heavy(Y[:8]), future=longer, **QUIET)
    assert "Sampling the longer model" in caplog.text
    theirs = pm.sample(model=longer, chains=2, cores=1, random_seed=2, progressbar=False)
    theirs = SimpleNamespace(posterior={"level": theirs.posterior["level"][..., 8:]})
    assert_same_posterior(SimpleNamespace(posterior=future.predictions), theirs, ["level"])


def benchmark_models():
    folder = str(Path(__file__).parents[3] / "benchmarks")
    sys.path.insert(0, folder)
    try:
        spans, *files = map(importlib.import_module, ("spans", "everyday", "hard", "nonlinear"))
    finally:
        sys.path.remove(folder)
    everyday, hard, nonlinear = files
    models = everyday.MODELS | hard.MODELS | nonlinear.NONLINEAR | nonlinear.DISGUISED
    del models["areas"]  # which has no time
    return spans.Span, models


Span, MODELS = benchmark_models()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_model_of_the_benchmarks_forecasts_what_came_next(name):
    build = MODELS[name]
    past, longer = build(span=Span(dropped=3)), build(span=Span(unknown=3))
    options = {"chains": 1, "tune": 200, "compute_convergence_checks": False, **QUIET}
    result = ssm.sample(200, model=past, **options)
    future = ssm.forecast(result, model=past, future=longer, **QUIET).predictions
    whole = restored(take_snapshot(build()))
    assert whole.observed or name == "weighted_likelihood"
    assert all(np.isfinite(x).all() for x in future.values())
    for variable, x in whole.observed.items():
        found = future[variable].to_numpy()[0]
        truth = x.data[~restored(take_snapshot(longer)).observed[variable].mask]
        ranks = (1 + np.sign(truth - found.reshape(200, -1))).sum(axis=0) / 2
        assert np.mean(stats.norm.ppf((ranks + 0.5) / 201) ** 2) < 4

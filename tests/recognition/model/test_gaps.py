"""Every way of leaving a value out, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ...models import QUIET, counts, laplace, statistic, walk

N = 12
T = np.arange(N)
WALK = 1 + 0.3**2 * np.minimum.outer(T, T)
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, N))
GAPS = np.isin(T, [0, 4, 5])
exp = pm.math.exp


def conditional(cov, y):
    """The log density of the seen values, and the mean and sd of the others."""
    seen, gaps = ~np.isnan(y), np.isnan(y)
    among = cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(among, cov[np.ix_(seen, gaps)]).T
    variance = np.diag(cov[np.ix_(gaps, gaps)] - gain @ cov[np.ix_(seen, gaps)])
    return stats.multivariate_normal.logpdf(y[seen], cov=among), gain @ y[seen], np.sqrt(variance)


def assert_gaps(model, name, cov, y):
    value, mean, sd = conditional(cov, y)
    assert laplace(model) == pytest.approx(value, abs=1e-5)
    drawn = ssm.smooth(model=model, draws=4000, **QUIET).posterior[f"{name}_unobserved"]
    np.testing.assert_allclose((drawn.mean(("chain", "draw")) - mean) / sd, 0, atol=0.07)
    np.testing.assert_allclose(drawn.std(("chain", "draw")), sd, rtol=0.05)


def by_observed(build, data):
    with pm.Model() as model:
        build(observed=data)
    return model


def by_observe(build, data):
    with pm.Model() as model:
        build(shape=data.shape)
    return pm.observe(model, {"y": data})


def by_set_data(build, data):
    with pm.Model() as model:
        build(observed=pm.Data("held", np.ma.getdata(np.nan_to_num(data))))
        laplace()  # so that the model is remembered, with the same values under the mask
        pm.set_data({"held": data})
    return model


def masked(y, gaps):
    return np.ma.array(np.where(gaps, 50, y), mask=gaps)


def with_nan(y, gaps):
    return np.where(gaps, np.nan, y)


WAYS = [by_observed, by_observe, by_set_data]


@pytest.mark.parametrize("hide", [masked, with_nan])
@pytest.mark.parametrize("way", WAYS)
def test_a_scalar_series(way, hide):
    model = way(lambda **k: pm.Normal("y", walk("level", 0.3, shape=N), 0.5, **k), hide(Y, GAPS))
    assert_gaps(model, "y", WALK + 0.25 * np.eye(N), with_nan(Y, GAPS))


@pytest.mark.parametrize("hide", [masked, with_nan])
@pytest.mark.parametrize("way", WAYS)
def test_a_gap_is_drawn_given_the_rest_of_its_row(way, hide):
    noise = np.array([[1, 0.95], [0.95, 1]])
    y, gaps = np.c_[X, Y], np.c_[GAPS, T == 5]
    y[4, 1] = 3

    def build(**keywords):
        pm.MvNormal("y", walk("level", 0.3, shape=(2, N)).T, noise, **keywords)

    cov = np.kron(WALK, np.eye(2)) + np.kron(np.eye(N), noise)
    assert_gaps(way(build, hide(y, gaps)), "y", cov, with_nan(y, gaps).ravel())


@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize(
    "family", [pm.Poisson, lambda name, mu, **k: pm.ZeroInflatedPoisson(name, 0.8, mu, **k)]
)
def test_masked_counts_serve_every_verb_as_with_observed(way, family):
    def build(**keywords):
        family("y", exp(walk("level", 0.3, shape=N)), **keywords)

    usual, other = (x(build, masked(counts(N), GAPS)) for x in (by_observed, way))
    results = [ssm.smooth(model=x, draws=20, **QUIET) for x in (usual, other)]
    for group, verb in [
        ("posterior", lambda result, **k: result),
        ("log_likelihood", ssm.compute_log_likelihood),
        ("predictions", lambda result, **k: ssm.forecast(result, steps=2, **k)),
    ]:
        a, b = (
            verb(result, model=model, **QUIET)[group]
            for result, model in zip(results, (usual, other), strict=True)
        )
        for name in a.data_vars:
            np.testing.assert_allclose(a[name], b[name])


def covariate(law, y=Y, slope=None):
    with pm.Model() as model:
        x = law("x", observed=with_nan(abs(X), GAPS))
        slope = pm.Normal("slope") if slope is None else slope
        pm.Normal("y", walk("level", 0.3, shape=y.size) + slope * x, 0.5, observed=y)
    return model


def with_covariate(slope):
    cov = np.block([[np.eye(N), slope * np.eye(N)], [slope * np.eye(N), WALK]])
    cov[N:, N:] += (0.25 + slope**2) * np.eye(N)
    return cov, np.r_[with_nan(abs(X), GAPS), Y]


def test_the_gaps_of_a_normal_covariate_are_integrated_out():
    assert_gaps(covariate(pm.Normal, slope=0.7), "x", *with_covariate(0.7))
    model = covariate(pm.Normal)
    result = ssm.fit(model, **QUIET)
    grid = np.linspace(-2, 2, 2001)
    values = [conditional(*with_covariate(x))[0] for x in grid]
    assert result.fit.attrs["log_likelihood"] == pytest.approx(max(values), abs=1e-4)
    assert statistic(result.fit, "slope", "estimate") == pytest.approx(
        grid[np.argmax(values)], abs=2e-3
    )
    assert list(result.fit.data_vars) == ["slope"]
    with pytest.raises(ssm.ModelError, match=r"'x' has gaps.*future=longer"):
        ssm.forecast(result, steps=2, model=model, **QUIET)


@pytest.mark.slow
def test_other_gaps_of_a_covariate_are_sampled_and_never_maximised():
    model = covariate(pm.HalfNormal, slope=0.7)
    with pytest.raises(ssm.ModelError, match=r"gaps in 'x'.*ssm.sample"):
        ssm.fit(model, **QUIET)
    drawn = ssm.sample(2000, model=model, chains=2, **QUIET).posterior["x_unobserved"]
    x = np.tile(abs(X), (200_000, 1))
    x[:, GAPS] = abs(np.random.default_rng(1).normal(size=(len(x), 3)))
    weights = stats.multivariate_normal.pdf(Y - 0.7 * x, cov=WALK + 0.25 * np.eye(N))
    mean = np.average(x[:, GAPS], axis=0, weights=weights)
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), mean, atol=0.05)


@pytest.mark.parametrize("read", [False, True])
def test_gaps_in_a_vector_that_reads_no_latent(read):
    noise = np.array([[1, 0.9], [0.9, 1]])
    pairs = np.c_[with_nan(X, GAPS), X[::-1]]
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), noise, observed=pairs)
        pm.Normal("y", walk("level", 0.3, shape=N) + (x[:, 0] if read else 0), 0.5, observed=Y)
    first = np.kron(np.eye(N), [[read, 0]])
    among = np.kron(np.eye(N), noise)
    cov = np.block([[among, among @ first.T], [first @ among, WALK + (0.25 + read) * np.eye(N)]])
    value, mean, sd = conditional(cov, np.r_[pairs.ravel(), Y])
    if not read:
        assert ssm.fit(model, **QUIET).fit.attrs["log_likelihood"] == pytest.approx(value)
    drawn = ssm.sample(2000, model=model, chains=2, **QUIET).posterior["x_unobserved"]
    np.testing.assert_allclose((drawn.mean(("chain", "draw")) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(drawn.std(("chain", "draw")), sd, rtol=0.07)


def test_do_fixes_a_hyperparameter_or_a_covariate():
    with pm.Model() as model:
        level = walk("level", pm.HalfNormal("sigma"), shape=N)
        pm.Normal("y", level + pm.Normal("x", 0, 1, shape=N), 0.5, observed=with_nan(Y, GAPS))
    value, *_ = conditional(WALK + 0.25 * np.eye(N), with_nan(Y - X, GAPS))
    assert laplace(pm.do(model, {"sigma": 0.3, "x": X})) == pytest.approx(value)
    with pytest.raises(ssm.ModelError, match=r"'y.*not finite|NaN"):
        laplace(
            pm.do(model, {"sigma": 0.3, "x": with_nan(X, ~GAPS)}, make_interventions_shared=False)
        )


def test_a_masked_covariate_is_refused():
    with pm.Model():
        pm.Normal("y", walk("level", 0.3, shape=N) + pm.Data("x", X), 0.5, observed=Y)
        pm.set_data({"x": masked(X, GAPS)})
        with pytest.raises(ssm.ModelError, match="'x' has masked values"):
            laplace()


def test_steps_from_the_differences_of_uneven_days_give_no_warning():
    days = np.cumsum(1 + RNG.poisson(2, N))
    with pm.Model(coords={"date": pd.Timestamp("2024") + pd.to_timedelta(days, "D")}) as model:
        sds = 0.3 * pm.math.sqrt(pt.diff(pm.Data("days", days, dims="date")))
        pm.Normal("y", ssm.LocalLevel("level", sds, 0, 1, dims="date"), 0.5, observed=Y)
    cov = 1 + 0.09 * (np.minimum.outer(days, days) - days[0]) + 0.25 * np.eye(N)
    assert laplace(model) == pytest.approx(stats.multivariate_normal.logpdf(Y, cov=cov), abs=1e-5)

"""Observation families, each against SciPy's density on a dense prior and on a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import QUIET, ar1, laplace, walk

N = 20
RNG = np.random.default_rng(0)
COUNT, TRIALS, BINARY = RNG.poisson(2, N), np.full(N, 9), RNG.integers(0, 2, N)
REAL, POSITIVE, SHARE = RNG.normal(0, 1, N), RNG.gamma(3, 0.4, N), RNG.beta(3, 3, N)

REAL[3] = 0.0

exp, sigmoid = pm.math.exp, pm.math.sigmoid


def _ordered(s, a, y):
    return np.log(
        special.expit(np.array([-1, a, np.inf])[y] - s)
        - special.expit(np.array([-np.inf, -1, a])[y] - s)
    )


#: The data, the distribution of a signal s and a parameter a, and its density by SciPy.
FAMILIES = {
    "poisson with exposure": (
        COUNT,
        lambda s, a, **k: pm.Poisson("y", a * POSITIVE * exp(s), **k),
        lambda s, a, y: stats.poisson.logpmf(y, a * POSITIVE * np.exp(s)),
    ),
    "poisson by softplus": (
        COUNT,
        lambda s, a, **k: pm.Poisson("y", pt.softplus(s + a), **k),
        lambda s, a, y: stats.poisson.logpmf(y, np.logaddexp(0, s + a)),
    ),
    "negative binomial": (
        COUNT,
        lambda s, a, **k: pm.NegativeBinomial("y", exp(s), a, **k),
        lambda s, a, y: stats.nbinom.logpmf(y, a, a / (a + np.exp(s))),
    ),
    "binomial": (
        COUNT,
        lambda s, a, **k: pm.Binomial("y", TRIALS, logit_p=s - a, **k),
        lambda s, a, y: stats.binom.logpmf(y, TRIALS, special.expit(s - a)),
    ),
    "probit": (
        BINARY,
        lambda s, a, **k: pm.Bernoulli("y", pm.math.invprobit(a * s), **k),
        lambda s, a, y: stats.norm.logcdf((2 * y - 1) * a * s),
    ),
    "complementary log-log": (
        BINARY,
        lambda s, a, **k: pm.Bernoulli("y", 1 - exp(-exp(s - a)), **k),
        lambda s, a, y: np.where(y, np.log(-np.expm1(-np.exp(s - a))), -np.exp(s - a)),
    ),
    "gamma": (
        POSITIVE,
        lambda s, a, **k: pm.Gamma("y", a, a / exp(s), **k),
        lambda s, a, y: stats.gamma.logpdf(y, a, scale=np.exp(s) / a),
    ),
    "beta": (
        SHARE,
        lambda s, a, **k: pm.Beta("y", mu=sigmoid(s), nu=4 * a, **k),
        lambda s, a, y: stats.beta.logpdf(y, 4 * a * special.expit(s), 4 * a * special.expit(-s)),
    ),
    "weibull": (
        POSITIVE,
        lambda s, a, **k: pm.Weibull("y", a, exp(s), **k),
        lambda s, a, y: stats.weibull_min.logpdf(y, a, scale=np.exp(s)),
    ),
    "log-normal": (
        POSITIVE,
        lambda s, a, **k: pm.LogNormal("y", s, a, **k),
        lambda s, a, y: stats.lognorm.logpdf(y, a, scale=np.exp(s)),
    ),
    "volatility": (
        REAL,
        lambda s, a, **k: pm.Normal("y", 0, a * exp(s / 2), **k),
        lambda s, a, y: stats.norm.logpdf(y, 0, a * np.exp(s / 2)),
    ),
    "volatility by precision": (
        REAL,
        lambda s, a, **k: pm.StudentT("y", 3 * a, lam=exp(-s), **k),
        lambda s, a, y: stats.t.logpdf(y, 3 * a, 0, np.exp(s / 2)),
    ),
    "one signal in two parameters": (
        REAL,
        lambda s, a, **k: pm.Normal("y", 0.3 * s, a * exp(s / 4), **k),
        lambda s, a, y: stats.norm.logpdf(y, 0.3 * s, a * np.exp(s / 4)),
    ),
    "ordered logistic": (
        COUNT % 3,
        lambda s, a, **k: pm.OrderedLogistic("y", s, pt.stack([-1.0, a]), **k),
        _ordered,
    ),
    "custom logp": (
        COUNT,
        lambda s, a, **k: pm.CustomDist(
            "y", s, a, logp=lambda y, s, a: y * s - a * exp(s), dtype="int64", **k
        ),
        lambda s, a, y: y * s - a * np.exp(s),
    ),
    "custom dist": (
        POSITIVE,
        lambda s, a, **k: pm.CustomDist(
            "y", s, a, dist=lambda s, a, size: exp(pm.Logistic.dist(s, a, size=size)), **k
        ),
        lambda s, a, y: stats.logistic.logpdf(np.log(y), s, a) - np.log(y),
    ),
}
POINT = {"sigma": 0.3, "a": 1.5}
PRIOR = oracle.from_covariance(0.09 / 0.36 * 0.8 ** abs(np.arange(N) - np.arange(N)[:, None]))


def model_of(observe, y):
    with pm.Model() as model:
        observe(ar1("x", 0.8, pm.HalfNormal("sigma"), shape=N), pm.HalfNormal("a"), observed=y)
    return model


@pytest.mark.parametrize("name", FAMILIES)
def test_family(name):
    y, observe, logp = FAMILIES[name]
    model = model_of(observe, y)
    dense = oracle.laplace(PRIOR, oracle.differenced(lambda s: logp(s, 1.5, y)))
    assert laplace(model, POINT) == pytest.approx(dense.value, abs=1e-7)

    exact = oracle.ar1_on_grid(lambda s: logp(s, 1.5, y), 0.8, 0.3)[1]
    estimate = ssm.compile_likelihood(model, method=ssm.EIS(4000))(POINT, 1)
    assert abs(estimate.value - exact) < 4 * estimate.mcse + 1e-7 < 0.03

    for method in ("laplace", ssm.EIS(16)):
        marginal = ssm.marginalize(model, method=method, random_seed=1)
        f = marginal.compile_fn([marginal.logp(), marginal.dlogp()], mode="FAST_COMPILE")
        x = np.log([0.3, 1.5])
        at = lambda x, f=f: f({"sigma_log__": x[0], "a_log__": x[1]})  # noqa: E731
        slopes = [(at(x + h)[0] - at(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(at(x)[1], slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["negative binomial", "binomial", "weibull", "custom logp"])
def test_gaps(name):
    y, observe, logp = FAMILIES[name]
    seen = ~np.isin(np.arange(N), [0, 1, 7, 8, 9, 19])
    dense = oracle.laplace(PRIOR, oracle.differenced(lambda s: logp(s, 1.5, y) * seen))
    model = model_of(observe, np.where(seen, y, np.nan))
    assert laplace(model, POINT) == pytest.approx(dense.value, abs=1e-7)
    assert [x.name for x in ssm.marginalize(model).free_RVs] == ["sigma", "a"]


def test_states_and_observations_are_drawn_across_gaps():
    y = np.where(np.isin(np.arange(N), [0, 1, 7, 8, 9, 18, 19]), np.nan, REAL)
    seen = np.flatnonzero(~np.isnan(y))
    with pm.Model():
        pm.Normal("y", walk("x", 0.5, shape=N), 0.3, observed=y)
        result = ssm.smooth(draws=4000, **QUIET).posterior
    prior = oracle.walk(N, 0.5)
    dense = oracle.laplace(prior.take(seen), oracle.normal(y[seen], 0.3))
    cov, draws = prior.loading @ dense.cov @ prior.loading.T, result["x"][0].to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - prior.loading @ dense.shocks).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(N), atol=0.13)  # 4 se at 2,000 pairs
    filled = result["y"][0].to_numpy()
    assert (filled[:, seen] == y[seen]).all()
    assert np.delete(filled - draws, seen, axis=1).std() == pytest.approx(0.3, rel=0.02)


def test_identity_link_whose_prior_mean_is_outside_the_support():
    y = 50 + 3 * COUNT
    with pm.Model():
        pm.Poisson("y", walk("x", 2.0, 0, 100, shape=N), observed=y)
        value = laplace()
    prior = oracle.walk(N, 2.0, 0, 100)
    shifted = oracle.Prior(prior.mean + 50, prior.loading, prior.precision)
    dense = oracle.laplace(  # centred at 50, with the change of prior in the first site
        shifted,
        lambda s: (
            stats.poisson.logpmf(y, s) + (np.arange(N) == 0) * (1250 - 50 * s) / 1e4,
            y / s - 1 - (np.arange(N) == 0) * 50 / 1e4,
            -y / s**2,
        ),
    )
    assert value == pytest.approx(dense.value, abs=1e-7)


def test_several_series_of_different_families_and_lengths():
    rows = np.array([3, 3, 17, 5, 0])
    with pm.Model():
        x = walk("x", 0.3, shape=N)
        pm.Poisson("counts", exp(x), observed=COUNT)
        pm.Normal("survey", 2 * x[rows], 0.5, observed=REAL[:5])
        pm.Normal("unrelated", pm.Normal("m"), 1, observed=REAL)
        value = laplace(params={"m": 0.2})
    prior = oracle.walk(N, 0.3).map(np.vstack([np.eye(N), 2 * np.eye(N)[rows]]))

    def density(s):
        parts = oracle.poisson(COUNT)(s[:N]), oracle.normal(REAL[:5], 0.5)(s[N:])
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    expected = oracle.laplace(prior, density).value + stats.norm.logpdf(REAL, 0.2).sum()
    assert value == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("top", [3e9, 1e12, 5e17])
def test_huge_counts(top):
    # They fix the signal at log y, which leaves the prior density of that path over the counts.
    for seed in range(20):
        rng = np.random.default_rng(seed)
        path = rng.normal(0, 0.02, 100).cumsum().cumsum()
        y = rng.poisson(
            top * np.exp((path - path.max()) / max(1, np.ptp(path) / np.log(top / 1e9)))
        )
        with pm.Model():
            level = ssm.LocalLinearTrend("x", 0, 0.02, shape=100)
            pm.Poisson("y", exp(level), observed=y.astype(float))
            expected = stats.norm.logpdf(np.diff(np.log(y), 2), 0, 0.02).sum() - np.log(y).sum()
            assert laplace() == pytest.approx(expected, abs=2e-3)


def test_counts_that_grow_over_fifteen_orders_of_magnitude():
    y = np.random.default_rng(0).poisson(np.exp(np.linspace(5, 40, 60))).astype(float)
    with pm.Model():
        level = ssm.LocalLinearTrend("x", 0, 0.02, init_mean=5, init_sigma=1, shape=60)
        pm.Poisson("y", exp(level), observed=y)
        values = [ssm.compile_likelihood(method=x)({}, 1).value for x in ("laplace", "eis")]
    states = oracle.states(60, [[1, 1], [0, 1]], [[0], [0.02]], 0, np.array([5, 0]), np.eye(2))
    loading = states.loading[::2]
    nearly = stats.multivariate_normal(np.full(60, 5), loading @ loading.T + np.diag(1 / y), True)
    np.testing.assert_allclose(values, nearly.logpdf(np.log(y)) - np.log(y).sum(), atol=0.2)

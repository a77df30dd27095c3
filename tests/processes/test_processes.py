"""Our processes: their likelihood against statsmodels, their draws, and their densities."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, special, stats

import pymc_ssm_is as ssm

from .. import oracle
from ..models import QUIET, assert_mean, counts, laplace, statistic

GAS = np.log(ssm.datasets.ukgas()["gas"].to_numpy())
N = len(GAS)


def gaussian(signal, y=GAS, noise=0.1):
    with pm.Model() as model:
        pm.Normal("y", signal(), noise, observed=y)
    return model


@pytest.mark.parametrize(
    ("signal", "options", "variances"),
    [
        (lambda: ssm.LocalLevel("x", 0.2, shape=N), {"level": "llevel"}, [0.04]),
        (lambda: ssm.LocalLinearTrend("x", 0.2, 0.1, shape=N), {"level": "lltrend"}, [0.04, 0.01]),
        (
            lambda: ssm.LocalLevel("x", 0.2, shape=N) + ssm.Seasonal("s", 4, 0.3, shape=N),
            {"level": "llevel", "seasonal": 4},
            [0.04, 0.09],
        ),
        (
            lambda: ssm.LocalLevel("x", 0.2, shape=N) + ssm.Seasonal("s", 7.5, 0.3, 2, shape=N),
            {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
            [0.04, 0.09],
        ),
    ],
)
def test_structural_models_match_statsmodels(signal, options, variances):
    y = np.where(np.isin(np.arange(N), [20, 21, 50]), np.nan, GAS)
    theirs = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **options).smooth(
        [0.01, *variances]
    )
    model = gaussian(signal, y)
    # statsmodels gives each diffuse state the density 1 / sqrt(2 pi), and we give it 1.
    expected = theirs.llf + 0.5 * np.log(2 * np.pi) * theirs.model.k_states
    assert laplace(model) == pytest.approx(expected, abs=1e-6)
    smoothed = ssm.smooth(model=model, draws=0, **QUIET).smoothed
    np.testing.assert_allclose(statistic(smoothed, "x", "mean"), theirs.level.smoothed, atol=1e-8)
    np.testing.assert_allclose(
        statistic(smoothed, "x", "sd") ** 2, theirs.level.smoothed_cov, rtol=0.2
    )


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.5, -0.3], [0.4]), ([], [0.4, 0.2]), ([0.9999], []), ([-0.999], [])]
)
def test_arma_matches_statsmodels(ar, ma):
    theirs = sm.tsa.SARIMAX(
        GAS - 5, order=(len(ar), 0, len(ma)), measurement_error=True, tolerance=0
    )
    model = gaussian(lambda: ssm.ARMA("x", ar, ma, 0.5, shape=N), GAS - 5)
    assert laplace(model) == pytest.approx(theirs.loglike([*ar, *ma, 0.01, 0.25]), abs=1e-6)


def test_var_matches_statsmodels():
    y = (GAS - 5).reshape(-1, 2)
    coefs, chol = (
        np.array([[[0.5, 0.2], [0, 0.3]], [[-0.1, 0], [0.2, 0.1]]]),
        np.array([[0.5, 0], [0.2, 0.4]]),
    )
    theirs = sm.tsa.VARMAX(y, order=(2, 0), trend="n", measurement_error=True, tolerance=0)
    expected = theirs.loglike([*np.hstack(coefs).ravel(), 0.5, 0.2, 0.4, 0.01, 0.01])
    model = gaussian(lambda: ssm.VAR("x", coefs, chol @ chol.T, shape=y.shape), y)
    assert laplace(model) == pytest.approx(expected, abs=1e-6)


LAGS = np.abs(np.arange(8) - np.arange(8)[:, None])
X = np.random.default_rng(0).normal(size=(8, 2))
A, R = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[0.5, 0.0], [0.3, 0.4]])
STATIONARY = np.linalg.cholesky(linalg.solve_discrete_lyapunov(A, R @ R.T))
VARYING = A * np.linspace(0.5, 1.5, 7)[:, None, None]


def first_state(*args):
    return oracle.states(8, *args).take(slice(0, None, len(args[3])))


#: Each process of length 8, its dense prior, and whether it has a density.
PROCESSES = {
    "level": (lambda: ssm.LocalLevel("x", 0.5, 1, 2, shape=8), oracle.walk(8, 0.5, 1, 2), True),
    "damped trend": (
        lambda: ssm.LocalLinearTrend("x", 0.5, 0.2, 0.8, 3, [2, 0.5], shape=8),
        first_state(
            [[1, 1], [0, 0.8]], np.diag([0.5, 0.2]), 0, np.array([3, 0]), np.diag([2, 0.5])
        ),
        True,
    ),
    "dummy season": (
        lambda: ssm.Seasonal("x", 3, 0.5, init_sigma=2, shape=8),
        first_state([[-1, -1], [1, 0]], [[0.5], [0]], 0, np.zeros(2), 2 * np.eye(2)),
        False,
    ),
    "fixed waves": (
        lambda: ssm.Seasonal("x", 4, harmonics=2, init_sigma=2, shape=8),
        oracle.from_covariance(4 * (np.cos(np.pi * LAGS / 2) + np.cos(np.pi * LAGS))),
        False,
    ),
    "cycle": (
        lambda: ssm.Cycle("x", 5.5, 0.8, 0.6, shape=8),
        oracle.from_covariance(0.8**LAGS * np.cos(2 * np.pi * LAGS / 5.5)),
        True,
    ),
    "moving average": (
        lambda: ssm.ARMA("x", ma=[0.5], sigma=2, shape=8),
        oracle.from_covariance(5.0 * (LAGS == 0) + 2.0 * (LAGS == 1)),
        False,
    ),
    "VAR": (
        lambda: pm.Deterministic("x", ssm.VAR("v", A, R @ R.T, shape=(8, 2))[:, 0]),
        first_state(A, R, 0, np.zeros(2), STATIONARY),
        True,
    ),
    "regression": (
        lambda: ssm.DynamicRegression("x", X, [0.5, 0.2], 2),
        oracle.walk(8, 0.5, 0, 2).map(np.diag(X[:, 0]))
        + oracle.walk(8, 0.2, 0, 2).map(np.diag(X[:, 1])),
        True,
    ),
    "stationary with an intercept": (
        lambda: pm.Deterministic(
            "x", ssm.LinearGaussian("v", A, R @ R.T, intercept=[0.2, 0.1], shape=(8, 2))[:, 0]
        ),
        first_state(A, R, [0.2, 0.1], np.linalg.solve(np.eye(2) - A, [0.2, 0.1]), STATIONARY),
        True,
    ),
    "varying in time": (
        lambda: pm.Deterministic(
            "x",
            ssm.LinearGaussian("v", VARYING, innovation_chol=R[:, :1], init_cov=1, shape=(8, 2))[
                :, 0
            ],
        ),
        first_state(VARYING, R[:, :1], 0, np.zeros(2), np.eye(2)),
        False,
    ),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_process(name):
    signal, prior, has_density = PROCESSES[name]
    model = gaussian(signal, GAS[:8] - 5)
    cov = prior.loading @ prior.loading.T
    expected = stats.multivariate_normal(prior.mean, cov + 0.01 * np.eye(8)).logpdf(GAS[:8] - 5)
    assert laplace(model) == pytest.approx(expected, abs=1e-8)

    options = {"model": model, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    draws = pm.sample_prior_predictive(1000, var_names=["x"], **options).prior["x"][0].to_numpy()
    sd = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((draws.mean(axis=0) - prior.mean) / sd, 0, atol=0.13)  # 4 se
    np.testing.assert_allclose((np.cov(draws.T) - cov) / np.outer(sd, sd), 0, atol=0.18)
    if not has_density:
        with pytest.raises(ssm.ModelError, match=r"Use ssm\.sample"):
            pm.sample(model=model, **QUIET)


@pytest.mark.parametrize("diffuse", [[False, False], [True, False]])
def test_density(diffuse):
    x = np.random.default_rng(0).normal(size=(8, 2))
    options = {"intercept": 0.1, "init_mean": 1, "init_cov": [4, 9], "diffuse": diffuse}
    dist = ssm.LinearGaussian.dist(VARYING, R @ R.T, shape=(8, 2), **options)
    expected = stats.norm.logpdf(x[0], 1, [2, 3])[~np.array(diffuse)].sum()
    steps = x[1:] - np.einsum("tij,tj->ti", VARYING, x[:-1]) - 0.1
    expected += stats.multivariate_normal(cov=R @ R.T).logpdf(steps).sum()
    assert pm.logp(dist, x).eval(mode="FAST_COMPILE") == pytest.approx(expected)


@pytest.mark.slow
def test_plain_pymc_samples_and_draws_a_process():
    with pm.Model(coords={"t": range(10)}):
        level = ssm.LocalLevel("level", 0.3, init_sigma=2, dims="t")
        pm.Poisson("y", pm.math.exp(level), observed=counts(10))
        plain = pm.sample(chains=2, cores=1, nuts_sampler="nutpie", **QUIET).posterior["level"]
        ours = ssm.smooth(**QUIET).smoothed["level"]
        prior = pm.sample_prior_predictive(2000, random_seed=1).prior["level"]
    np.testing.assert_allclose(plain.mean(["chain", "draw"]), ours[0], atol=0.05)
    assert prior[..., 0].std() == pytest.approx(2, rel=0.07)


def test_a_diffuse_start_has_no_prior_draws():
    model = gaussian(lambda: ssm.LocalLevel("x", 0.2, shape=N))
    with pytest.raises(ValueError, match="finite init_sigma"):
        pm.sample_prior_predictive(model=model, compile_kwargs={"mode": "FAST_COMPILE"})


def test_flat_start_of_pymcs_walk_is_diffuse():
    theirs = gaussian(lambda: pm.GaussianRandomWalk("x", 0, 0.2, init_dist=pm.Flat.dist(), shape=N))
    assert laplace(theirs) == pytest.approx(
        laplace(gaussian(lambda: ssm.LocalLevel("x", 0.2, shape=N)))
    )


def test_batches_of_processes():
    y, sigmas = (GAS - 5).reshape(3, -1), np.array([0.2, 0.3, 0.4])

    def signal(sigma, shape):
        parts = (
            ssm.Cycle("c", 4, 0.9, sigma, shape=shape),
            ssm.ARMA("a", [sigma], [0.3], sigma, shape=shape),
        )
        return (
            sum(parts)
            + ssm.LocalLinearTrend("t", sigma, 0.01, shape=shape)
            + ssm.Seasonal("s", 4, sigma, shape=shape)
        )

    apart = sum(
        laplace(gaussian(lambda s=s: signal(s, 36), row)) for s, row in zip(sigmas, y, strict=True)
    )
    assert laplace(gaussian(lambda: signal(sigmas, (3, 36)), y)) == pytest.approx(apart, abs=1e-8)
    assert laplace(gaussian(lambda: signal(sigmas, 36), y)) == pytest.approx(apart, abs=1e-8)


def _lkj_walk():
    chol, _, _ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
    start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    return pm.MvGaussianRandomWalk("x", np.zeros(2), chol=chol, init_dist=start, shape=(15, 2))


def _stationary_pair():
    A = pm.Normal("A", 0.3, 0.2, shape=(2, 2))
    arma = ssm.ARMA("e", A[0], pm.Normal("ma", 0.2), pm.HalfNormal("sd", 0.3), shape=15)
    return ssm.VAR("x", A, 0.1 * np.eye(2) + 0.02, shape=(15, 2)) + arma[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("signal", [_lkj_walk, _stationary_pair])
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_compiled_gradient_through_covariances(signal):
    with pm.Model():
        pm.Poisson("y", pm.math.exp(signal()), observed=counts(30).reshape(15, 2))
        marginal = ssm.marginalize(method=ssm.EIS(8), random_seed=1)
    point = {name: x + 0.01 for name, x in marginal.initial_point().items()}
    f = marginal.compile_fn([marginal.logp(), marginal.dlogp()], mode="NUMBA")
    slopes = [
        (
            f(point | {name: x + h.reshape(x.shape)})[0]
            - f(point | {name: x - h.reshape(x.shape)})[0]
        )
        / 2e-5
        for name, x in point.items()
        for h in 1e-5 * np.eye(x.size)
    ]
    np.testing.assert_allclose(f(point)[1], slopes, rtol=1e-5, atol=1e-7)


def test_lkj_walk_can_be_fitted_and_sampled():
    y = ssm.datasets.seatbelts()[["front", "rear"]][:15].to_numpy()
    with pm.Model():
        pm.Poisson("y", 600 * pm.math.exp(_lkj_walk()), observed=y)
        fit = ssm.fit(draws=0, **QUIET).fit
        posterior = ssm.sample(400, tune=200, chains=2, target_accept=0.95, **QUIET).posterior

    # The log of a count in the hundreds is normal around the log rate, to a few percent of an sd.
    logs, noise, t = np.log(y / 600).ravel(), 1 / y.ravel(), np.arange(15)

    def exact(first, second, rho):
        """The log-likelihood and the mean of the path, for arrays of sds and correlations."""
        both = rho * first * second
        step = np.moveaxis([[first**2, both], [both, second**2]], (0, 1), (-2, -1))
        cov = np.kron(np.minimum.outer(t, t), step) + np.kron(np.ones((15, 15)), np.eye(2))
        cov += np.diag(noise)
        weights = np.linalg.solve(cov, logs[:, None])[..., 0]
        return -0.5 * (np.linalg.slogdet(cov)[1] + weights @ logs), logs - noise * weights

    bounds = [(0.01, 1), (0.01, 1), (-0.99, 0.99)]
    top = optimize.minimize(lambda x: -exact(*x)[0], [0.1, 0.1, 0], bounds=bounds)
    first, second, rho = top.x
    root = [first, second * rho, second * np.sqrt(1 - rho**2)]
    np.testing.assert_allclose(statistic(fit, "packed", "estimate"), root, rtol=0.02)
    constant = -np.log(y).sum() - 15 * np.log(2 * np.pi)
    assert fit.attrs["log_likelihood"] == pytest.approx(constant - top.fun, abs=0.05)

    sds, rhos = np.linspace(0.04, 0.5, 24), np.linspace(-0.95, 0.95, 20)
    first, second, rho = (x.ravel() for x in np.meshgrid(sds, sds, rhos))
    values, paths = exact(first, second, rho)
    weights = special.softmax(values - 2 * (first**2 + second**2) + np.log(1 - rho**2))
    assert_mean(posterior["packed_stds"], [weights @ first, weights @ second])
    assert_mean(posterior["packed_corr"][..., 0, 1], weights @ rho)
    assert_mean(posterior["x"], (weights @ paths).reshape(15, 2), errors=4.5, slack=noise.max())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssm.LocalLevel("x", 1.0), "'x' needs a length"),
        (lambda: ssm.LocalLevel("x", np.ones((2, 3, 4)), shape=(3, 9)), "`sigma` of 'x'"),
        (lambda: ssm.Seasonal("x", 7.5, shape=9), "give `harmonics`"),
        (lambda: ssm.Seasonal("x", 4, harmonics=3, shape=9), "`harmonics` of 'x'"),
        (lambda: ssm.LocalLinearTrend("x", 1, 1, init_sigma=[1, 2, 3], shape=9), "start of 'x'"),
        (lambda: ssm.LinearGaussian("x", A, shape=(9, 2)), "one of `innovation_cov`"),
        (lambda: ssm.LinearGaussian("x", A, np.eye(2), shape=9), r"\(time, state\)"),
        (lambda: ssm.LinearGaussian("x", A, np.eye(2), shape=(9, 3)), "2 states"),
        (lambda: ssm.LinearGaussian("x", VARYING, np.eye(2), shape=(8, 2)), "give `init_cov`"),
    ],
)
def test_bad_arguments(build, message):
    with pm.Model(), pytest.raises(ssm.ModelError, match=message):
        build()

"""The kernels against dense algebra and central differences, on generated systems."""

import numba
import numpy as np
import pymc as pm
import pytest
import scipy.linalg
import scipy.special
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._inference.likelihood.estimator import Estimator
from pymc_ssm_is._kernels.numerics import covariance, incomplete, random, special
from pymc_ssm_is._recognition.recognise import recognise

from . import oracle

METHODS = [ssm.Laplace(), ssm.Laplace(40), ssm.EIS(0), ssm.EIS(40), ssm.EIS(12, "both")]
METHODS += [ssm.EIS(n, regression="simulation", n_fit=40) for n in (0, 40)]
METHODS += [ssm.CrossEntropy(40, 200)]


def generated(seed, m=None):
    """A system in which every number is a hyperparameter, and its dense equivalent.

    It has singular noise, gaps, several signals at one time, and perhaps a diffuse start. The
    families have zero curvature (a return of 0) and negative curvature (Student-t).
    """
    rng = np.random.default_rng(seed)
    n, m = (1, 2, 7, 12)[seed % 4] if m is None else 4, m or (1, 1, 2, 3, 5)[seed % 5]
    family = ("poisson", "normal", "volatility", "student")[seed // 2 % 4]
    rank, rows = rng.integers(1, m + 1), 2 * n + 2 * m
    timed = (n - 1,) * int(seed % 3 == 0 and n > 1)
    diffuse = (rng.random(m) < 0.5) & (seed % 3 == 1) & (np.arange(m) < 3)
    point = {
        "A": rng.normal(0, 0.7 / np.sqrt(m), (*timed, m, m)),
        "R": rng.normal(0, 0.4 / np.sqrt(rank), (*timed, m, rank)),
        "u": rng.normal(0, 0.2, (*timed, m)),
        "mean": rng.normal(0, 0.3, m),
        "root": np.tril(rng.normal(0, 0.2 / m, (m, m))) + 0.6 * np.eye(m),
        "Z": rng.normal(0, 1 / np.sqrt(m), (rows, m)),
        "offset": rng.normal(0, 0.3, rows),
        "scale": np.array(0.8),
    }
    time = np.r_[np.zeros(2 * m, int), rng.integers(0, n, 2 * n)]
    y = 1.0 + rng.poisson(2, rows) if family == "poisson" else rng.normal(0, 1, rows)
    y[-1] = {"volatility": 0.0, "student": 6.0}.get(family, y[-1])
    with pm.Model() as model:
        v = {name: pm.Flat(name, shape=x.shape, initval=x) for name, x in point.items()}
        x = ssm.LinearGaussian(
            *("x", v["A"]),
            **{"innovation_chol": v["R"], "intercept": v["u"], "init_mean": v["mean"]},
            **{"init_cov": v["root"] @ v["root"].T, "diffuse": diffuse, "shape": (n, m)},
        )
        s = (x[time] * v["Z"]).sum(-1) + v["offset"]
        if family == "poisson":
            pm.Poisson("y", v["scale"] * pm.math.exp(s), observed=y)
            density = lambda s: oracle.poisson(y)(s + np.log(0.8))  # noqa: E731
        elif family == "normal":
            pm.Normal("y", s, v["scale"], observed=y)
            density = oracle.normal(y, 0.8)
        elif family == "volatility":
            pm.Normal("y", 0, v["scale"] * pm.math.exp(s / 2), observed=y)
            density = lambda s: oracle.volatility(y)(s + 2 * np.log(0.8))  # noqa: E731
        else:
            pm.StudentT("y", 8, mu=s, sigma=v["scale"], observed=y)
            density = oracle.differenced(lambda s: stats.t.logpdf(y, 8, s, 0.8))
    states = oracle.states(n, *(point[x] for x in ("A", "R", "u", "mean", "root")), diffuse)
    Z = np.zeros((rows, n, m))
    Z[np.arange(rows), time] = point["Z"]
    space = recognise(model, ["x"])
    return space, point, states, states.map(Z.reshape(rows, -1), point["offset"]), density


@numba.njit
def normal(key, column, shock):
    return random.normal_pair(random.stream(random.stream(key, 0), column), shock // 2)[shock % 2]


def check_against_dense(space, point, states, signals, density):
    dense, inputs = oracle.laplace(signals, density), space.inputs_at(point)
    assert space.program.run(inputs).value == pytest.approx(dense.value, abs=1e-7)

    # Paths are linear in their normals, so a few more than there are shocks give the law exactly.
    count = space.program.total.shocks
    normals = np.array([[normal(0, n, j) for j in range(count)] for n in range(count + 5)])
    job = space.program.laplace._replace(scales=np.ones((1, count + 5, 1)))
    outcome = space.program.run(inputs, job, paths=np.arange(count + 5)[None])
    paths = space.paths(inputs, outcome.x, outcome.eta, np.random.default_rng(0))["x"].reshape(
        count + 5, -1
    )
    paths = np.linalg.lstsq(np.c_[normals, np.ones(count + 5)], paths)[0]
    seen = np.abs(signals.loading).sum(axis=0) > 0
    known = np.abs(states.loading[:, ~seen]).sum(axis=1) == 0  # not after the last observation
    deviations, loading = paths[:-1, known], states.loading[known]
    np.testing.assert_allclose(
        paths[-1, known], states.mean[known] + loading @ dense.shocks, atol=1e-7
    )
    np.testing.assert_allclose(
        deviations.T @ deviations, loading @ dense.cov @ loading.T, atol=1e-7
    )


def check_gradient(space, point, method, seed):
    estimator, rng = Estimator(space, method), np.random.default_rng(seed)
    job, inputs = estimator.job(rng), space.inputs_at(point)
    gradient = estimator.run(inputs, job, gradient=True).gradient
    for name in point:
        direction = rng.standard_normal(point[name].shape)
        up, down = (
            space.inputs_at(point | {name: point[name] + h * direction}) for h in (1e-5, -1e-5)
        )
        slope = (estimator.run(up, job).value - estimator.run(down, job).value) / 2e-5
        assert gradient @ (up - down) / 2e-5 == pytest.approx(slope, rel=1e-5, abs=1e-5), name


@pytest.mark.parametrize("seed", range(40))
def test_generated_system(seed):
    system = generated(seed)
    check_against_dense(*system)
    for method in METHODS:
        check_gradient(*system[:2], method, seed)


@pytest.mark.parametrize("seed", [0, 1, 4, 6])
def test_large_dense_system(seed):
    system = generated(seed, m=40)
    assert system[0].program.passes == "dense"
    check_against_dense(*system)
    for method in METHODS:
        check_gradient(*system[:2], method, seed)


@pytest.mark.parametrize("seed", [2, 7, 10, 14, 15, 18])
def test_importance_sampling_agrees_with_dense_sampling(seed):
    space, point, _, signals, density = generated(seed)
    dense, rng = oracle.laplace(signals, density), np.random.default_rng(seed)
    proposal = stats.multivariate_t(dense.shocks, dense.cov, df=20, seed=rng)
    eta = proposal.rvs(100_000).reshape(100_000, -1)
    prior = stats.norm.logpdf(eta) @ signals.precision
    log_w = (
        density(signals.mean + eta @ signals.loading.T)[0].sum(axis=1)
        + prior
        - proposal.logpdf(eta)
    )
    w = np.exp(log_w - dense.value)
    estimator = Estimator(space, ssm.EIS(50_000))
    outcome = estimator.run(space.inputs_at(point), estimator.job(rng))
    ours = np.exp(outcome.log_weights.sum(axis=0) - dense.value).reshape(-1, 2).mean(axis=1)
    assert abs(ours.mean() - w.mean()) < 4 * np.hypot(stats.sem(w), stats.sem(ours)) < 0.03


def _vectorised(function):
    return np.vectorize(numba.njit(lambda x: function(x)))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, getattr(np, name)) for name in ("exp", "expm1", "log", "log1p")),
        ("sigmoid", lambda x: scipy.special.expit(x.astype(np.longdouble)).astype(float)),
        ("softplus", lambda x: np.logaddexp(0, x)),
        ("erfcx", scipy.special.erfcx),
    ],
)
def test_special_functions(name, expected):
    rng = np.random.default_rng(0)
    x = np.r_[
        10 ** rng.uniform(-320, 308, 3000), rng.uniform(0, 750, 3000), rng.uniform(0, 3, 3000)
    ]
    x = np.r_[x, -x, 0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        ours, theirs = _vectorised(getattr(special, name))(x), expected(x)
    np.testing.assert_allclose(ours, theirs, rtol=2e-13 if name == "erfcx" else 1e-15, atol=1e-322)


@pytest.mark.parametrize("order", range(4))
def test_polygamma(order):
    x = 10 ** np.linspace(-6, 15, 200)
    ours = np.vectorize(numba.njit(lambda n, x: special.polygamma(n, x)))(order, x)
    np.testing.assert_allclose(ours, scipy.special.polygamma(order, x), rtol=1e-12)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_covariance_root_and_its_adjoint(rank):
    rng = np.random.default_rng(rank)
    B, dB, L_bar = (
        rng.normal(size=(4, rank)),
        rng.normal(size=(4, rank)),
        rng.normal(size=(1, 4, 4)),
    )
    up, Q, down = (((B + h * dB) @ (B + h * dB).T)[None] for h in (1e-6, 0, -1e-6))
    L = covariance.root(Q)
    np.testing.assert_allclose(L[0] @ L[0].T, Q[0], atol=1e-12)
    slope = np.vdot(L_bar, covariance.root(up) - covariance.root(down))
    assert np.vdot(covariance.root_rev(L, L_bar), up - down) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    "bad", [[[1.0, 2], [2, 1]], [[0.0, 1], [1, 1]], [[1.0, 0], [0.5, 1]], [[-1.0, 0], [0, 1]]]
)
def test_no_root_of_what_is_no_covariance(bad):
    assert np.isnan(covariance.root(np.array([bad]))).all()


def test_stationary_covariance():
    A, Q = np.array([[0.9999, 0.3], [0.0, -0.5]]), np.array([[1.0, 0.2], [0.2, 2.0]])
    stable, unit, explosive = covariance.stationary(
        np.array([A, np.eye(2), 1.1 * A]), np.array([Q] * 3)
    )
    np.testing.assert_allclose(stable, scipy.linalg.solve_discrete_lyapunov(A, Q), rtol=1e-9)
    assert np.isnan(unit).all()
    assert np.isnan(explosive).all()


def test_random_numbers_are_independent_standard_normals():
    z = np.array([[normal(key, n, j) for j in range(4) for key in (0, 1)] for n in range(20_000)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    both = np.c_[z, z**2, np.roll(z, 1, axis=0)]
    np.testing.assert_allclose(np.corrcoef(both.T), np.eye(24), atol=4.5 / np.sqrt(20_000))


def test_incomplete_functions_and_their_derivatives():
    gamma = numba.njit(lambda a, x, upper: incomplete.log_gamma_part(a, x, upper))
    beta = numba.njit(lambda a, b, x, by_b: incomplete.log_beta_part(a, b, x, by_b))
    rng = np.random.default_rng(0)
    for a, b, x, u in np.c_[10 ** rng.uniform(-1, 2, (200, 3)), rng.random(200)]:
        for flag in (False, True):
            b = np.ceil(b) if flag else b  # a whole number ends the fraction but not its derivative
            part = scipy.special.gammaincc if flag else scipy.special.gammainc
            low, value, high = np.log(part(a + np.array([-1e-5, 0, 1e-5]), x))
            np.testing.assert_allclose(gamma(a, x, flag), [value, (high - low) / 2e-5], 1e-6, 1e-8)
            h = np.array([-1e-5, 0, 1e-5])
            low, value, high = np.log(scipy.special.betainc(a + h * (not flag), b + h * flag, u))
            np.testing.assert_allclose(
                beta(a, b, u, flag), [value, (high - low) / 2e-5], 1e-6, 1e-8
            )

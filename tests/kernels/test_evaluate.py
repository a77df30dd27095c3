"""The kernels against dense algebra and central differences, on generated systems."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._ops.fixed_seed_estimator import Sampler
from pymc_ssm_is._recognition.recognise import recognise

from .. import oracle
from .numerics.test_random import normal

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


def check_against_dense(space, point, states, signals, density):
    dense, inputs = oracle.laplace(signals, density), space.inputs_at(point)
    assert space.program.run(inputs).value == pytest.approx(dense.value, abs=1e-7)

    # Paths are linear in their normals, so a few more than there are shocks give the law exactly.
    count = space.program.total.shocks
    normals = np.array([[normal(0, n, j) for j in range(count)] for n in range(count + 5)])
    seeded = space.program.laplace._replace(
        sampler=Sampler.GAUSSIAN, scales=np.ones((1, count + 5, 1))
    )
    outcome = space.program.run(inputs, seeded, paths=np.arange(count + 5)[None])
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
    seeded, inputs = estimator.seeded(rng), space.inputs_at(point)
    gradient = estimator.run(inputs, seeded, gradient=True).gradient
    for name in point:
        direction = rng.standard_normal(point[name].shape)
        up, down = (
            space.inputs_at(point | {name: point[name] + h * direction}) for h in (1e-5, -1e-5)
        )
        slope = (estimator.run(up, seeded).value - estimator.run(down, seeded).value) / 2e-5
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


@pytest.mark.slow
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
    outcome = estimator.run(space.inputs_at(point), estimator.seeded(rng))
    ours = np.exp(outcome.log_weights.sum(axis=0) - dense.value).reshape(-1, 2).mean(axis=1)
    assert abs(ours.mean() - w.mean()) < 4 * np.hypot(stats.sem(w), stats.sem(ours)) < 0.03

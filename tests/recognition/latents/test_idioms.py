"""Every way of writing a model gives one likelihood."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition.recognise import recognise

from ... import oracle
from ...models import QUIET, counts, laplace, statistic, walk

N = 24
Y = counts(N)
TIMES = np.random.default_rng(1).choice(np.delete(np.arange(N), [4, 5]), 40)


def scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def start(**options):
    return pm.Normal("start", 1, 2, **options)


def shocks(n=N - 1, sd=1.0, name="z"):
    return pm.Normal(name, 0, sd, shape=n)


def joined(first, rest):
    return pt.concatenate([pt.atleast_1d(first), rest])


def scan_dist(phi, s):
    def dist(phi, s, size):
        def step(x, rng, phi, s):
            rng, new = pt.random.normal.make_node(rng, None, phi * x, s).outputs
            return new, rng

        first = pm.Normal.dist(1.0, 2.0)
        rng = pytensor.shared(np.random.default_rng(0))
        rest, _ = scan(step, outputs_info=[first, rng], non_sequences=[phi, s], n_steps=N - 1)
        return joined(first, rest)

    return pm.CustomDist("x", phi, s, dist=dist, shape=N)


def start_added_to_n_shocks(s):
    return pm.Normal("start", 1, pt.sqrt(4 - s**2)) + s * shocks(N).cumsum()


WALKS = {
    "GaussianRandomWalk": lambda s: walk("x", s, 1, 2, shape=N),
    "by steps": lambda s: walk("x", s, 1, 2, steps=N - 1),
    "RandomWalk": lambda s: pm.RandomWalk(
        "x", init_dist=pm.Normal.dist(1, 2), innovation_dist=pm.Normal.dist(0, s), shape=N
    ),
    "AR": lambda s: pm.AR("x", [1.0], sigma=s, init_dist=pm.Normal.dist(1, 2), shape=N),
    "LocalLevel": lambda s: ssm.LocalLevel("x", s, 1, 2, shape=N),
    "LinearGaussian": lambda s: ssm.LinearGaussian(
        "x", [[1.0]], s**2, init_mean=1, init_cov=4, shape=(N, 1)
    )[:, 0],
    "rescaled": lambda s: 1 + walk("x", 1.0, 0, 2 / s, shape=N) * s,
    "divided": lambda s: walk("x", 3 * s, -3, 6, shape=N) / -3,
    "scale inside": lambda s: joined(start(), s * shocks()).cumsum(),
    "scale in the shocks": lambda s: joined(start(), shocks(sd=s)).cumsum(),
    "scale outside": lambda s: start() + s * joined(0.0, shocks().cumsum()),
    "start added and joined": lambda s: joined(x := start(), x + (s * shocks()).cumsum()),
    "start set": lambda s: pt.zeros(N)[1:].set(s * shocks())[0].set(start()).cumsum(),
    "start incremented": lambda s: pt.zeros(N)[1:].inc(s * shocks())[0].inc(start()).cumsum(),
    "n shocks": lambda s: 1 + (joined(2.0, pt.full(N - 1, s)) * shocks(N)).cumsum(),
    "start added to n shocks": start_added_to_n_shocks,
    "through Deterministics": lambda s: pm.Deterministic(
        "x", start() + pm.Deterministic("w", joined(0.0, s * shocks()).cumsum())
    ),
    "scan over shocks": lambda s: joined(
        x := start(),
        scan(lambda z, x, s: x + s * z, sequences=[shocks()], outputs_info=[x], non_sequences=[s]),
    ),
    "scan in CustomDist": lambda s: scan_dist(1.0, s),
    "cumsum in CustomDist": lambda s: pm.CustomDist(
        "x",
        s,
        dist=lambda s, size: joined(
            pm.Normal.dist(1, 2), pm.Normal.dist(0, s, shape=N - 1)
        ).cumsum(),
        shape=N,
    ),
}


def check(signal, prior, y=Y, state=None, latents=None):
    """Check a Poisson model on `signal(s)` against its dense prior at s = 0.2."""
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(signal(pm.Beta("s", 2, 5))), observed=y)
    expected = oracle.laplace(prior, oracle.poisson(y.ravel())).value
    assert laplace(model, {"s": 0.2}, latents=latents) == pytest.approx(expected, abs=1e-8)
    if state is not None:
        assert max(x.m for x in recognise(model, latents).program.sizes) == state
    return model


@pytest.mark.parametrize("name", WALKS)
def test_ways_to_write_a_walk(name):
    check(
        WALKS[name],
        oracle.walk(N, 0.2, 1, 2),
        state=None if "added" in name or name in ("scale outside", "through Deterministics") else 1,
    )


def _trend_by_scan(s):
    first = pm.Normal("first", 0, 1, shape=2)
    z = pm.Normal("z", 0, 1, shape=(N - 1, 2))

    def step(z, level, slope, s):
        return level + slope + s * z[0], slope + 0.05 * z[1]

    level, _ = scan(step, sequences=[z], outputs_info=[first[0], first[1]], non_sequences=[s])
    return joined(first[0], level)


def _trend_by_cumsum(s):
    slope = joined(pm.Normal("slope0"), 0.05 * shocks(N - 2, name="w")).cumsum()
    return joined(pm.Normal("level0"), slope + s * shocks()).cumsum()


TRENDS = {
    "LocalLinearTrend": lambda s: ssm.LocalLinearTrend("x", s, 0.05, init_sigma=1, shape=N),
    "cumsum twice": _trend_by_cumsum,
    "scan": _trend_by_scan,
    "cumsum of a walk": lambda s: (
        walk("x", s, shape=N) + joined(0.0, walk("slope", 0.05, shape=N - 1).cumsum())
    ),
}


@pytest.mark.parametrize("name", TRENDS)
def test_ways_to_write_a_trend(name):
    states = oracle.states(N, [[1, 1], [0, 1]], np.diag([0.2, 0.05]), 0, np.zeros(2), np.eye(2))
    check(TRENDS[name], states.take(slice(0, None, 2)))


def _ar2_by_scan(s):
    first = pm.Normal("first", 1, 2, shape=2)
    taps = [{"initial": first, "taps": [-2, -1]}]

    def step(z, older, old, s):
        return 0.3 + 0.5 * old - 0.2 * older + s * z

    return joined(
        first, scan(step, sequences=[shocks(N - 2)], outputs_info=taps, non_sequences=[s])
    )


@pytest.mark.parametrize(
    "signal",
    [
        lambda s: pm.AR(
            "x", [0.3, 0.5, -0.2], s, constant=True, init_dist=pm.Normal.dist(1, 2), shape=N
        ),
        _ar2_by_scan,
    ],
)
def test_ways_to_write_an_ar2(signal):
    states = oracle.states(
        N, [[0, 1], [-0.2, 0.5]], [[0], [0.2]], [0, 0.3], np.ones(2), 2 * np.eye(2)
    )
    check(signal, states.take(slice(0, None, 2)), state=2)


@pytest.mark.parametrize(
    ("read", "state"),
    [
        (lambda x, xp: x[TIMES], 1),
        (lambda x, xp: x[3:-2:2], 1),
        (lambda x, xp: x[::-1], 1),
        (lambda x, xp: x[np.arange(N) % 5 > 1], 1),
        (lambda x, xp: xp.repeat(x, 3), 1),
        (lambda x, xp: xp.diff(x), 2),
        (lambda x, xp: x[3:] - 0.5 * x[:-3], 4),
        (lambda x, xp: x.reshape((-1, 4)).mean(axis=1), 4),
        (lambda x, xp: x - x[0], 2),
        (lambda x, xp: x - x.mean(), N),
        (lambda x, xp: xp.where(np.arange(N) < 9, 0.5 * x, 0.0), 1),
        (lambda x, xp: xp.dot(np.eye(N)[TIMES], x), 1),
    ],
)
def test_indexing_and_lags(read, state):
    matrix = np.array([read(unit, np) for unit in np.eye(N)]).T
    y = counts(len(matrix))
    check(lambda s: read(walk("x", s, shape=N), pt), oracle.walk(N, 0.2).map(matrix), y, state)


def test_indexing_and_joining_after_the_link():
    prior, y = oracle.walk(N, 0.2).take(np.r_[TIMES, :N]), counts(40 + N)
    with pm.Model():
        x = walk("x", 0.2, shape=N)
        pm.Poisson("y", joined(pm.math.exp(x)[TIMES], 3 * pm.math.exp(x - np.log(3))), observed=y)
        assert laplace() == pytest.approx(oracle.laplace(prior, oracle.poisson(y)).value, abs=1e-8)


def test_series_at_two_frequencies_keep_the_state_small():
    month = np.arange(5 * N) // 5
    prior = oracle.walk(N, 0.2).take(month) + oracle.walk(5 * N, 0.1)
    signal = lambda s: walk("slow", s, shape=N)[month] + walk("fast", 0.1, shape=5 * N)  # noqa: E731
    check(signal, prior, counts(5 * N), state=2)


def test_noise_per_time_and_per_row():
    prior = (oracle.walk(N, 0.2) + oracle.proper(0, 0.3 * np.eye(N))).take(TIMES)
    prior += oracle.proper(0, 0.1 * np.eye(40))

    def signal(s):
        return (walk("x", s, shape=N) + shocks(N, 0.3))[TIMES] + 0.1 * shocks(40, name="row")

    check(signal, prior, counts(40), state=3)


def test_uneven_spacing():
    gaps = np.random.default_rng(0).gamma(2, 0.5, N - 1)
    prior = oracle.walk(N, 0.2 * np.sqrt(gaps))
    check(lambda s: ssm.LocalLevel("x", s * np.sqrt(gaps), init_sigma=1, shape=N), prior)
    check(lambda s: joined(pm.Normal("x0"), shocks(sd=s * np.sqrt(gaps))).cumsum(), prior)


SIGMAS = np.linspace(0.5, 1.5, 6)
PANELS = {
    "GaussianRandomWalk": lambda s: walk("x", s * SIGMAS, shape=(6, 6)),
    "LocalLevel": lambda s: ssm.LocalLevel("x", s * SIGMAS, init_sigma=1, shape=(6, 6)),
    "time last": lambda s: pt.concatenate(
        [pm.Normal("x0", shape=(6, 1)), s * SIGMAS[:, None] * shocks((6, 5))], axis=1
    ).cumsum(axis=1),
    "time first": lambda s: (
        (
            pm.Normal("x0", shape=6)
            + pt.concatenate([pt.zeros((1, 6)), s * SIGMAS * shocks((5, 6))]).cumsum(axis=0)
        ).T
    ),
}


@pytest.mark.parametrize("name", PANELS)
def test_square_panel(name):
    loadings = [oracle.walk(6, 0.2 * sd).loading for sd in SIGMAS]
    prior = oracle.proper(
        0, np.block([[x * (i == j) for j in range(6)] for i, x in enumerate(loadings)])
    )
    model = check(PANELS[name], prior, counts(36).reshape(6, 6))
    assert "6 independent groups" in ssm.describe(model)
    rng = np.random.default_rng(0)
    group, time = rng.integers(0, 6, (2, 50))
    check(lambda s: PANELS[name](s)[group, time], prior.take(6 * group + time), counts(50))


def test_static_effects_stay_unless_named():
    X, group = np.random.default_rng(0).normal(size=(N, 2)), np.arange(N) % 3
    cov = np.array([[1.0, 0.5], [0.5, 2.0]])

    def signal(s):
        effects = X @ pm.MvNormal("beta", np.ones(2), cov) + pm.Normal("c", 0.5, 0.3)
        return walk("x", s, shape=N) + effects + pm.ZeroSumNormal("u", 0.4, shape=3)[group]

    prior = oracle.walk(N, 0.2) + oracle.from_covariance(cov, 1.0).map(X)
    prior += oracle.proper(0.5, np.full((N, 1), 0.3))
    prior += oracle.proper(0, 0.4 * (np.eye(3) - 1 / 3)).take(group)
    model = check(signal, prior, latents=["x", "beta", "c", "u"])
    assert recognise(model).hyperparameters == ["s", "beta", "c", "u"]
    u = ssm.smooth({"s": 0.2}, model=model, latents=["x", "beta", "c", "u"], **QUIET).posterior["u"]
    np.testing.assert_allclose(u.sum(axis=-1), 0, atol=1e-12)


def test_drift_and_an_effect_per_series_are_not_taken_for_shocks():
    with pm.Model():
        steps = pm.Normal("drift") + 0.1 * shocks((6, 6))
        level = pm.Normal("start", shape=(6, 1)) + steps.cumsum(axis=1)
        signal = level + pm.Normal("slope", shape=(6, 1)) * np.arange(6)
        pm.Poisson("y", pm.math.exp(signal), observed=counts(36).reshape(6, 6))
        assert recognise(None).hyperparameters == ["drift", "slope"]


def test_constant_states_are_a_glm():
    X = np.c_[np.ones(N), np.random.default_rng(0).normal(size=N)]
    glm = sm.GLM(Y, X, sm.families.Poisson()).fit(tol=1e-12)
    with pm.Model():
        pm.Poisson("y", pm.math.exp(ssm.DynamicRegression("effect", X, 0.0)), observed=Y)
        expected = glm.llf + 0.5 * np.linalg.slogdet(2 * np.pi * glm.cov_params())[1]
        assert laplace() == pytest.approx(expected, abs=1e-7)
        np.testing.assert_allclose(
            recognise(None).program.run(np.zeros(0), summary=4).summary[:, 0], X @ glm.params
        )
    with pm.Model():
        fixed = ssm.LocalLevel("level", 0.0, init_sigma=0.0, shape=N)
        pm.Poisson("y", pm.math.exp(fixed + X @ pm.Flat("beta", shape=2)), observed=Y)
        fit = ssm.fit(**QUIET).fit
    np.testing.assert_allclose(fit["beta"][:2], [glm.params, glm.bse], rtol=1e-4)
    assert fit.attrs["log_likelihood"] == pytest.approx(glm.llf)


@pytest.mark.parametrize("name", ["scale outside", "scan over shocks"])
def test_the_users_shocks_come_back(name):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("level", WALKS[name](0.2)), 0.5, observed=np.log(Y + 1))
        result = ssm.smooth(**QUIET)
    dense = oracle.laplace(oracle.walk(N, 0.2, 1, 2), oracle.normal(np.log(Y + 1), 0.5))
    np.testing.assert_allclose(statistic(result.smoothed, "z", "mean"), dense.shocks[1:], atol=1e-9)
    np.testing.assert_allclose(
        statistic(result.smoothed, "z", "sd") ** 2, np.diag(dense.cov)[1:], rtol=0.18
    )
    draws = result.posterior
    np.testing.assert_allclose(np.diff(draws["level"]), 0.2 * draws["z"], atol=1e-12)
    np.testing.assert_allclose(draws["level"][..., 0], draws["start"])


def test_a_series_that_is_not_recognised_stays_a_variable():
    with pm.Model():
        volatility = walk("volatility", 0.1, shape=N - 1)
        level = joined(start(), pm.math.exp(volatility) * shocks()).cumsum()
        pm.Poisson("y", pm.math.exp(level), observed=Y)
        assert "volatility: 'volatility' cannot be integrated out" in ssm.describe()
        expected = oracle.laplace(oracle.walk(N, 0.2, 1, 2), oracle.poisson(Y)).value
        assert laplace(params={"volatility": np.log(0.2)}) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_four_hundred_correlated_series():
    rng = np.random.default_rng(0)
    B, y = rng.normal(size=(400, 400)) / 200, rng.poisson(3, (4, 400))
    cov = B @ B.T + 0.01 * np.eye(400)
    with pm.Model() as model:
        start, sigma = pm.MvNormal.dist(np.ones(400), cov), pm.HalfNormal("sigma")
        x = pm.MvGaussianRandomWalk(
            "x", np.zeros(400), cov=sigma**2 * cov, init_dist=start, shape=y.shape
        )
        pm.Poisson("y", pm.math.exp(x), observed=y)
    prior = oracle.proper(1.0, np.kron(oracle.walk(4, 0.5).loading, np.linalg.cholesky(cov)))
    assert recognise(model).program.passes == "dense"
    assert laplace(model, {"sigma": 0.5}) == pytest.approx(
        oracle.laplace(prior, oracle.poisson(y.ravel())).value, abs=1e-7
    )

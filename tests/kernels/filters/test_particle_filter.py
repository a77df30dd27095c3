"""Particle methods against quadrature on a grid."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._kernels.filters import resampling

from ... import models, oracle
from ...models import QUIET, ar1, assert_mean, assert_sd, assert_smoothed, counts, laplace, walk

exp = pm.math.exp
FILTERS = [ssm.Bootstrap, ssm.Guided, ssm.Auxiliary, ssm.Twisted]
Y = np.array([1, 0, 4, np.nan, np.nan, 2, 0, 0, 6, 3, 1, np.nan])
#: A few particles are the point here, and now and then they collapse.
FEW = pytest.mark.filterwarnings(
    "ignore:.*(filter at its worst|no particle explains|lost the state)"
)


def poisson_logp(y):
    return lambda s: np.nan_to_num(stats.poisson.logpmf(y, np.exp(s)), neginf=-np.inf)


def gappy():
    with pm.Model() as model:
        pm.Poisson("y", exp(ar1("x", 0.7, 0.6, shape=12)), observed=Y)
    return model


def check_unbiased(model, method, exact, point=None, runs=1500):
    likelihood = ssm.compile_likelihood(model, method=method)
    ratios = np.exp([likelihood(point, seed).value - exact for seed in range(runs)])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 1e-4 < 0.15, method


@pytest.mark.slow
@FEW
@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize(
    ("scheme", "threshold"),
    [*((x, 1.0) for x in resampling.SCHEMES), ("systematic", 0.5), ("systematic", 0)],
)
def test_likelihood_is_unbiased(kind, scheme, threshold):
    exact = oracle.ar1_on_grid(poisson_logp(Y), 0.7, 0.6)[1]
    check_unbiased(gappy(), kind(50 if threshold else 400, scheme, threshold), exact)


@pytest.mark.slow
@FEW
@pytest.mark.parametrize("twisting", ["grid", "iterated", "mixture"])
def test_scalar_twisting_is_unbiased(twisting):
    method = ssm.Twisted(10, threshold=1, twisting=twisting)
    check_unbiased(gappy(), method, oracle.ar1_on_grid(poisson_logp(Y), 0.7, 0.6)[1])
    with pm.Model() as model:
        pm.Poisson("y", exp(ssm.LocalLevel("x", 0.5, shape=12)), observed=Y)
    grid = np.linspace(-14, 8, 600)
    steps = stats.norm.pdf(grid, grid[:, None], 0.5)
    check_unbiased(
        model,
        method,
        oracle.on_grid(grid, 1 + 0 * grid, steps, poisson_logp(Y)(grid[:, None]).T)[0],
    )


def _singular():
    signal = ssm.LocalLinearTrend("x", 0, 0.1, init_sigma=0.3, shape=(2, 12))
    signal += ssm.Seasonal("s", 3, 0.1, init_sigma=0.3, shape=(2, 12))
    pm.Poisson("y", exp(signal), observed=[Y, Y[::-1]])


def _two_families():
    x = ssm.VAR("x", [[0.6, 0.2], [0.0, 0.5]], [[0.2, 0.1], [0.1, 0.2]], shape=(12, 2))
    pm.Poisson("y", exp(x[:, 0]), observed=Y)
    pm.Normal("z", x[::3, 0], exp(x[::3, 1]), observed=[0.5, -1.0, 0.1, 0.7])


def _heavy_steps():
    step = pm.StudentT.dist(4, mu=0, sigma=0.4)
    x = pm.RandomWalk("x", init_dist=pm.Normal.dist(), innovation_dist=step, shape=12)
    pm.Poisson("y", exp(x), observed=Y)


def _diffuse():
    pm.Poisson("y", exp(ssm.LocalLevel("x", 0.4, shape=12)), observed=Y + 2)


@pytest.mark.slow
@FEW
@pytest.mark.filterwarnings("ignore:.*variance is probably infinite")
@pytest.mark.parametrize("build", [_singular, _two_families, _heavy_steps, _diffuse])
@pytest.mark.parametrize("kind", FILTERS)
def test_filters_agree_with_importance_sampling(build, kind):
    with pm.Model() as model:
        build()
    if build is _diffuse and kind in (ssm.Bootstrap, ssm.Auxiliary):
        with pytest.raises(ssm.ModelError, match="cannot draw the diffuse start of 'x_state'"):
            ssm.compile_likelihood(model, method=kind())
        return
    exact = ssm.compile_likelihood(model, method=ssm.EIS(100_000))({}, 1)
    assert exact.mcse < 0.003
    check_unbiased(model, kind(32 if kind is ssm.Twisted else 300), exact.value, runs=800)


def test_guided_says_when_a_diffuse_start_is_not_determined():
    with pm.Model():
        pm.Poisson("y", exp(ssm.LocalLinearTrend("x", 0.1, 0.1, shape=12)), observed=Y)
        with pytest.raises(
            ssm.ModelError, match="cannot start from the diffuse prior of 'x_state'"
        ):
            ssm.compile_likelihood(method="guided")({})


def test_twisted_is_exact_for_a_gaussian_model():
    for twisting in ("eis", "iterated"):
        likelihood = ssm.compile_likelihood(models.nile(), method=ssm.Twisted(8, twisting=twisting))
        assert likelihood({}, 1).value == pytest.approx(-640.380720, abs=1e-6)


def test_guided_is_locally_optimal_for_a_gaussian_model():
    y = np.random.default_rng(0).normal(size=20)
    with pm.Model():  # with no memory, the optimal proposal's weights are all equal
        pm.Normal("y", pm.AR("x", [1e-12], init_dist=pm.Normal.dist(), shape=20), 0.1, observed=y)
        assert ssm.compile_likelihood(method=ssm.Guided(8))({}, 1).value == pytest.approx(laplace())


def test_a_filter_that_collapses_warns():
    likelihood = ssm.compile_likelihood(models.influenza(), method="bootstrap")
    for seed in range(10):
        with pytest.warns(ssm.ReliabilityWarning, match="filter at its worst time|lost the state"):
            likelihood(models.INFLUENZA, seed)


@pytest.mark.parametrize(
    ("model", "point", "method"),
    [
        (models.influenza, models.INFLUENZA, "twisted"),
        (models.sp500, models.SP500, "twisted"),
        (models.sp500, models.SP500, "bootstrap"),
    ],
)
@FEW
def test_mcse_of_a_filter(model, point, method):
    likelihood = ssm.compile_likelihood(model(), method=method)
    values, errors = np.transpose(
        [(x.value, x.mcse) for x in (likelihood(point, s) for s in range(60))]
    )
    assert 0.5 < np.sqrt(np.mean(errors**2)) / values.std(ddof=1) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("twisting", "limit"), [("eis", 0.19), ("grid", 0.27), ("iterated", 0.194), ("mixture", 0.15)]
)
def test_vikens_poisson_model(twisting, limit):
    # The limits for his own three fits are the figures in his thesis.
    rng, spreads = np.random.default_rng(0), []
    for _ in range(15):
        x = [rng.normal(0.85, 1)]
        for _ in range(99):
            x.append(0.85 + 0.7 * x[-1] + rng.normal())
        with pm.Model():
            start = pm.Normal.dist(0.85, 1)
            level = pm.AR("x", [0.85, 0.7], constant=True, init_dist=start, shape=100)
            pm.Poisson("y", exp(level), observed=rng.poisson(np.exp(x)))
            likelihood = ssm.compile_likelihood(method=ssm.Twisted(125, twisting=twisting))
        values = np.array([likelihood({}, rng).value for _ in range(100)])
        spreads.append(np.std(special.softmax(values) * 100, ddof=1))
    assert np.median(spreads) <= limit


@pytest.mark.parametrize(
    "method",
    [
        ssm.Bootstrap(200),
        ssm.Guided(200),
        ssm.Auxiliary(200),
        "twisted",
        ssm.Twisted(16, twisting="mixture"),
    ],
)
def test_smoothed_paths(method):
    grid, _, _, smoothed = oracle.ar1_on_grid(poisson_logp(Y), 0.7, 0.6)
    result = ssm.smooth(model=gappy(), method=method, var_names=["x"], **QUIET)
    assert_smoothed(result.smoothed["x"], smoothed @ grid)
    mean, sd, _ = result.smoothed["x"].to_numpy()
    np.testing.assert_allclose(sd**2 + mean**2, smoothed @ grid**2, rtol=0.15)
    draws = result.posterior["x"][0].to_numpy()
    dense = ssm.smooth(model=gappy(), draws=8000, **QUIET).posterior["x"][0]
    np.testing.assert_allclose(np.diff(draws).var(axis=0), np.diff(dense).var(axis=0), rtol=0.25)


def test_auto_chooses_by_the_weights():
    for model, point, kind in [
        (models.nile, {}, ssm.Laplace),
        (models.van, models.VAN, ssm.EIS),
        (models.influenza, models.INFLUENZA, ssm.Twisted),
    ]:
        assert type(ssm.compile_likelihood(model())(point, 1).method) is kind
    for verb in (ssm.marginalize, ssm.fit):
        with pytest.raises(ssm.ModelError, match="needs a gradient, and Twisted has none"):
            verb(models.small(), method="twisted")


def _influenza(sigma):
    y = ssm.datasets.influenza()["9162"].to_numpy()
    if sigma is None:
        return lambda s: stats.poisson.logpmf(y, np.exp(s - 2)), 0.93, np.linspace(0.6, 1.6, 21)
    return pm.Poisson("y", exp(ar1("x", 0.93, sigma, shape=len(y)) - 2), observed=y)


def _binary(sigma):
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(299):
        x.append(0.95 * x[-1] + rng.normal(0, 1.2))
    y = rng.random(300) < special.expit(x)
    if sigma is None:
        return lambda s: -np.logaddexp(0, (1 - 2 * y) * s), 0.95, np.linspace(0.3, 4.5, 43)
    return pm.Bernoulli("y", logit_p=ar1("x", 0.95, sigma, shape=300), observed=y)


@pytest.mark.slow
@pytest.mark.slowest
@pytest.mark.parametrize("build", [_influenza, _binary])
def test_posterior_matches_a_grid(build):
    logp, phi, sigmas = build(None)
    values = [oracle.ar1_on_grid(logp, phi, s, 1201, 6)[1] for s in sigmas]
    mean, sd = oracle.grid_posterior(sigmas, values, stats.halfnorm(scale=2))
    with pm.Model():
        build(pm.HalfNormal("sigma", 2))
        corrected, by_pmmh = (
            ssm.sample(2000, tune=500, chains=2, method=x, **QUIET)
            for x in ("auto", ssm.Twisted(64))
        )
    for result in (corrected, by_pmmh):
        draws = result.posterior["sigma"].to_numpy()
        assert abs(draws.mean() - mean) < 4 * az.mcse(draws) < 0.25 * sd
        assert_sd(draws, mean, sd)
        assert result.posterior["x"].shape[:2] == (2, 2000)
    assert corrected.importance.attrs["correction"].startswith("Twisted")
    assert 0.1 < by_pmmh.sample_stats["accepted"].mean() < 0.35


def ricker(sigma=0.3):
    def step(last):
        return pm.Gamma.dist(sigma**-2, sigma**-2 / (last * exp(0.8 * (1 - last / 3))))

    return ssm.Markov("x", pm.Gamma.dist(6, 2), step, shape=12)


def ricker_on_grid(sigma=0.3):
    grid = np.linspace(0.01, 16, 800)
    steps = stats.gamma.pdf(
        grid, sigma**-2, scale=sigma**2 * (grid * np.exp(0.8 * (1 - grid / 3)))[:, None]
    )
    return grid, *oracle.on_grid(
        grid, stats.gamma.pdf(grid, 6, scale=0.5), steps, poisson_logp(Y)(np.log(grid)[:, None]).T
    )


@FEW
@pytest.mark.parametrize("kind", FILTERS[:3])
def test_nonlinear_processes(kind):
    with pm.Model() as model:
        pm.Poisson("y", ricker(pm.HalfNormal("sigma")), observed=Y)
    check_unbiased(model, kind(100), ricker_on_grid()[1], {"sigma": 0.3}, runs=400)

    with pm.Model() as model:
        well = lambda x, a: (a * x * (1 - x**2), 0.8 + 0 * x)  # noqa: E731
        x = pm.EulerMaruyama("x", 0.2, well, (1.5,), init_dist=pm.Normal.dist(0, 0.5), shape=12)
        pm.Poisson("y", exp(x), observed=Y)
    grid = np.linspace(-5, 5, 800)
    steps = stats.norm.pdf(grid, (grid + 0.3 * grid * (1 - grid**2))[:, None], 0.8 * np.sqrt(0.2))
    exact = oracle.on_grid(
        grid, stats.norm.pdf(grid, 0, 0.5), steps, poisson_logp(Y)(grid[:, None]).T
    )[0]
    check_unbiased(model, kind(100), exact, runs=400)


def test_hidden_markov_chain():
    moves, rates = (
        np.array([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.3, 0.3, 0.4]]),
        np.array([0.5, 2, 5]),
    )
    with pm.Model() as model:
        step = lambda last: pm.Categorical.dist(pt.as_tensor(moves)[last])  # noqa: E731
        state = ssm.Markov("state", pm.Categorical.dist([0.5, 0.3, 0.2]), step, shape=12)
        pm.Poisson("y", pm.Deterministic("rate", pt.as_tensor(rates)[state]), observed=Y)
    logp = poisson_logp(Y)(np.log(rates)[:, None]).T
    exact, _, smoothed = oracle.on_grid(np.arange(3.0), np.array([0.5, 0.3, 0.2]), moves, logp)
    check_unbiased(model, "bootstrap", exact, runs=200)
    result = ssm.smooth(model=model, method="bootstrap", **QUIET)
    assert_smoothed(result.smoothed["rate"], smoothed @ rates)
    assert result.posterior["state"].dtype.kind == "i"


def test_vector_markov_process_and_a_linear_one():
    A, y = np.array([[0.6, 0.3], [-0.2, 0.5]]), np.c_[Y, Y[::-1]]

    def model(process):
        with pm.Model() as model:
            pm.Poisson("y", exp(process()), observed=y)
        return model

    def markov(law):
        return lambda: ssm.Markov("x", pm.Normal.dist(np.zeros(2), 0.5), law, shape=(12, 2))

    plain = model(lambda: ssm.LinearGaussian("x", A, 0.25, init_cov=0.25, shape=(12, 2)))
    assert laplace(model(markov(lambda x: pm.Normal.dist(A @ x, 0.5)))) == pytest.approx(
        laplace(plain)
    )
    exact = ssm.compile_likelihood(plain, method=ssm.EIS(50_000))({}, 1).value
    in_disguise = model(markov(lambda x: pt.log(pm.LogNormal.dist(A @ x, 0.5))))
    check_unbiased(in_disguise, "bootstrap", exact, runs=200)


@pytest.mark.slow
def test_markov_draws_from_its_prior_and_is_sampled_by_pmmh():
    with pm.Model():
        pm.Poisson("y", ricker(pm.Uniform("sigma", 0.1, 0.6)), observed=Y)
        result = ssm.sample(1500, tune=300, chains=2, method="bootstrap", **QUIET)
    sigmas = np.linspace(0.11, 0.59, 25)
    runs = [ricker_on_grid(s) for s in sigmas]
    mean, _ = oracle.grid_posterior(sigmas, [x[1] for x in runs], stats.uniform(0.1, 0.5))
    draws, states = result.posterior["sigma"].to_numpy(), result.posterior["x"][..., 8].to_numpy()
    assert_mean(draws, mean)
    expected = special.softmax([x[1] for x in runs]) @ [x[3][8] @ x[0] for x in runs]
    assert_mean(states, expected)

    with pm.Model():
        paths = pm.draw(ricker(), 2000, random_seed=1, mode="FAST_COMPILE")
    ratios = paths[:, 1:] / (paths * np.exp(0.8 * (1 - paths / 3)))[:, :-1]
    assert stats.kstest(ratios.ravel(), stats.gamma(1 / 0.09, scale=0.09).cdf).pvalue > 0.001


LONG = """
import numpy as np, pymc as pm, pymc_ssm_is as ssm
from scipy import signal
rng = np.random.default_rng(0)
y = rng.poisson(np.exp(1 + signal.lfilter([1], [1, -0.9], rng.normal(0, 0.3, 100_000))))
with pm.Model():
    x = pm.AR("x", [0.9], sigma=0.3, init_dist=pm.Normal.dist(0, 0.69), shape=y.size)
    pm.Poisson("y", pm.math.exp(1 + x), observed=y)
    likelihood = ssm.compile_likelihood()
values = [likelihood({}, seed).value for seed in range(30)]
# getrusage would report the parent's peak, which survives fork and exec.
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(np.std(values, ddof=1), int(peak.split()[1]) / 2**20)
"""


@pytest.mark.slow
@pytest.mark.slowest
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_long_series_in_bounded_memory():
    ssm.compile_likelihood(models.influenza())(models.INFLUENZA)  # fills the cache of kernels
    out = subprocess.run([sys.executable, "-c", LONG], capture_output=True, text=True, check=True)
    sd, gigabytes = map(float, out.stdout.split())
    assert sd < 0.5
    assert gigabytes < 1


def test_walk_with_particles_and_several_threads_is_reproducible():
    with pm.Model():
        pm.Poisson("y", exp(walk("x", pm.HalfNormal("sigma"), shape=30)), observed=counts())
        options = {"tune": 50, "chains": 2, "method": "bootstrap", **QUIET}
        a, b = (ssm.sample(50, cores=cores, **options).posterior["x"] for cores in (1, 2))
        with pytest.raises(TypeError, match="not 'target_accept'"):
            ssm.sample(target_accept=0.9, **options)
    assert a.equals(b)

"""Inputs on which a call could end in a crash, or lose its work."""

import importlib.util
import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.link.numba.cache
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._kernels.compile import jit
from pymc_ssm_is._ops import addresses
from pymc_ssm_is._recognition.latents import affine_maps
from pymc_ssm_is._recognition.precision import tables
from pymc_ssm_is._recognition.recognise import recognise
from pymc_ssm_is._runtime import memory, pickling

from .. import oracle
from ..models import QUIET, laplace, statistic, walk
from ..nonlinear import ricker, ricker_counts, ricker_on_grid

exp = pm.math.exp
MB = 1e6


@pytest.fixture
def peak():
    """A function that returns the most bytes that Python and NumPy have held in this test."""
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def beside_a_level(process, n):
    with pm.Model() as model:
        level = ssm.LocalLevel("level", 0.02, 1, 1, shape=n)
        pm.Poisson("y", exp(level + process(n)), observed=np.arange(n) % 5)
    return model


VERBS = {
    "describe": ssm.describe,
    "marginalize": ssm.marginalize,
    "compile_likelihood": ssm.compile_likelihood,
    "fit": ssm.fit,
    "fit_many": lambda: ssm.fit_many({0: {"y": np.ones(1500)}}),
    "sample": ssm.sample,
    "smooth": ssm.smooth,
    "filter": ssm.filter,
    "residuals": ssm.residuals,
    "forecast": lambda: ssm.forecast(steps=2),
    "backtest": lambda: ssm.backtest(start=1499),
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_season_beyond_the_limit_is_refused_at_once(verb, peak):
    model = beside_a_level(lambda n: ssm.Seasonal("season", 1200, shape=n), 1500)
    with model, pytest.raises(ssm.ModelError, match=r"'season_state' .* 1,199 .* `harmonics`"):
        VERBS[verb]()
    assert peak() < 200 * MB  # a dozen copies of its transition


def test_the_way_out_takes_that_season():
    t = np.arange(1250)
    with pm.Model():
        season = pm.ZeroSumNormal("season", 0.3, shape=1200)[t % 1200]
        y = np.random.default_rng(0).normal(size=t.size)
        pm.Normal("y", walk("level", 0.02, shape=t.size) + season, 1, observed=y)
        found = laplace(latents=["level", "season"])
    cov = 1 + 0.02**2 * np.minimum.outer(t, t) + np.eye(t.size)
    cov += 0.3**2 * ((t[:, None] % 1200 == t % 1200) - 1 / 1200)
    law = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov)))
    assert found == pytest.approx(law.logpdf(y))


LARGE = {
    "season": lambda n: ssm.Seasonal("x", 365, 0.01, init_sigma=0.3, shape=n),
    "harmonics": lambda n: ssm.Seasonal("x", 365, 0.01, 182, init_sigma=0.03, shape=n),
    "regression": lambda n: ssm.DynamicRegression("x", np.ones((n, 364)), 0.01, 0.03),
}


@pytest.mark.parametrize("kind", LARGE)
def test_a_sparse_transition_takes_no_memory_for_its_zeros(kind, peak):
    recognise(beside_a_level(LARGE[kind], 400))
    assert peak() < 8 * 400 * 364**2 / 2  # half of one dense copy for each step


def test_a_long_season_has_the_likelihood_of_its_effects():
    period, n = 120, 150
    model = beside_a_level(lambda n: ssm.Seasonal("x", period, init_sigma=0.3, shape=n), n)
    # The start holds the effects at the times 0, -1, ..., and the last is minus their sum.
    effects = 0.3 * np.vstack([np.eye(period - 1), -np.ones(period - 1)])[-np.arange(n) % period]
    prior = oracle.proper(1.0, np.hstack([oracle.walk(n, 0.02).loading, effects]))
    exact = oracle.laplace(prior, oracle.poisson(np.arange(n) % 5)).value
    assert laplace(model) == pytest.approx(exact)


def test_a_dense_transition_beyond_the_limit_is_refused_at_once(peak):
    def process(n):
        unit = np.eye(300)
        return ssm.LinearGaussian("x", unit / 2 + 1e-4, unit, init_cov=unit, shape=(n, 300))[:, 0]

    with beside_a_level(process, 1500), pytest.raises(ssm.ModelError, match="'x' has 134,910,000"):
        ssm.sample()
    assert peak() < 150 * MB


def test_coefficients_beyond_the_free_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    model = beside_a_level(LARGE["season"], 1500)
    with pytest.raises(ssm.ModelError, match=r"'x_state' has .* and 0.1 GB are free"):
        ssm.describe(model)


def test_a_factor_beyond_the_limit_is_refused_before_its_pattern_is_built(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_ENTRIES", 1000)
    monkeypatch.setattr(tables, "spilu", None)
    with pm.Model():
        field = pm.ICAR("field", np.eye(50, k=1, dtype=int) + np.eye(50, k=-1, dtype=int))
        pm.Poisson("y", exp(np.linspace(0, 1, 150).reshape(3, 50) @ field), observed=[1, 2, 3])
        with pytest.raises(ssm.ModelError, match="over 1,000 entries"):
            laplace(latents=["field"])


@pytest.mark.parametrize("own", [(1, 4, 5), (3, 1, 5), (3, 4, 1), (1, 1, 1), (3, 4, 5), (5,)])
def test_the_nonzeros_of_a_broadcast_array(own):
    x = np.broadcast_to(np.random.default_rng(1).integers(3, size=own), (3, 4, 5))
    for view in (x, np.moveaxis(x, 0, -1), x[::-1, :0]):
        np.testing.assert_array_equal(affine_maps.nonzero(view), np.flatnonzero(view))
        assert affine_maps.count_nonzero(view) == np.count_nonzero(view)


Y = np.random.default_rng(0).normal(0, 0.4, 12).cumsum()


def custom(mean, shape=None):
    """A Normal that PyMC knows by its functions only. Each call makes a new class."""
    return pm.CustomDist.dist(
        mean,
        logp=lambda y, mean: pm.logp(pm.Normal.dist(mean, 0.3), y),
        logcdf=lambda y, mean, **_: pm.logcdf(pm.Normal.dist(mean, 0.3), y),
        random=lambda mean, rng, size: rng.normal(mean, 0.3, size),
        shape=shape,
    )


def by_a_closure(x):
    noise = custom(0.0)
    pm.CustomDist("y", x, logp=lambda y, x: pm.logp(noise, y - x), observed=Y)


def in_a_scan(x):
    def steps(x, size):
        def step(mean):
            draw = custom(mean)
            return draw, pm.pytensorf.collect_default_updates([draw], inputs=[mean])

        return pytensor.scan(step, [x])[0]

    pm.CustomDist("y", x, dist=steps, observed=Y)


#: Each is a Normal with an sd of 0.3 to within rounding, since the bounds are far away.
WRAPPED = {
    "Truncated": lambda x: pm.Truncated("y", custom(x), lower=-50, observed=Y),
    "Censored": lambda x: pm.Censored("y", custom(x), -50, 50, observed=Y),
    "Mixture": lambda x: pm.Mixture("y", [0.4, 0.6], [custom(x), custom(x)], observed=Y),
    "CustomDist": lambda x: pm.CustomDist(
        "y", x, dist=lambda x, size: x + custom(0.0, size), observed=Y
    ),
    "closure": by_a_closure,
    "scan": in_a_scan,
}


@pytest.fixture(scope="module")
def worker():
    """A process that knows none of this one's classes, as a fork would."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


def log_density(payload):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):  # nothing is compiled
        return pickle.loads(payload).compile_logp()({})


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("kind", WRAPPED)
def test_a_worker_gets_the_density_of_a_wrapped_custom_distribution(kind, worker):
    with pm.Model() as model:
        WRAPPED[kind](pt.as_tensor(Y[::-1]))
    found = worker.submit(log_density, pickling.dumps(model)).result()
    assert found == pytest.approx(stats.norm.logpdf(Y, Y[::-1], 0.3).sum())


def test_a_worker_fits_a_truncated_custom_distribution(worker):
    with pm.Model():
        WRAPPED["Truncated"](walk("x", pm.HalfNormal("sigma"), shape=Y.size))
        options = {"draws": 0, "var_names": [], "method": "laplace", **QUIET}
        fit = ssm.fit_many({0: {"y": Y}}, executor=worker, **options)[0].fit
    t = np.arange(Y.size)

    def loss(sigma):
        cov = 1 + sigma**2 * np.minimum.outer(t, t) + 0.09 * np.eye(t.size)
        return -stats.multivariate_normal(cov=cov).logpdf(Y)

    best = optimize.minimize_scalar(loss, bounds=(0.01, 2))
    assert statistic(fit, "sigma", "estimate") == pytest.approx(best.x, rel=1e-3)
    assert fit.attrs["log_likelihood"] == pytest.approx(-best.fun)


def test_a_backtest_refits_a_smooth_markov_process():
    y = ricker_counts()
    scores = ssm.backtest(model=ricker("Markov", r=0.7), start=23, refit=True, draws=4000, **QUIET)

    def score(n):
        loss = lambda sigma: -ricker_on_grid(y[:n], 0.7, sigma)[0]  # noqa: E731
        best = optimize.minimize_scalar(loss, bounds=(0.05, 1), options={"xatol": 1e-3})
        return ricker_on_grid(y[: n + 1], 0.7, best.x)[0] + best.fun

    np.testing.assert_allclose(scores["log_score"][:, 0], [score(23), score(24)], atol=0.05)


def _cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


DAMAGES = {"cut": _cut_short, "empty": lambda path: path.write_bytes(b"")}
COMPILERS = {
    "entry": jit.entry,
    "c_function": lambda f: jit.c_function(f, numba.float64(numba.float64)),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_damaged_kernel_is_compiled_anew(compiler, suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = tmp_path / "kernel.py"
    source.write_text("def twice(x):\n    return 2.0 * x\n")

    def comes_from_disk():
        """Load the function as a new process would, and call it."""
        spec = importlib.util.spec_from_file_location(__name__, source)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        kernel = COMPILERS[compiler](module.twice)
        assert getattr(kernel, "ctypes", kernel)(1.5) == 3.0
        return bool(kernel.stats.cache_hits if compiler == "entry" else kernel.cache_hits)

    assert [comes_from_disk(), comes_from_disk()] == [False, True]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    DAMAGES[damage](file)
    assert [comes_from_disk(), comes_from_disk()] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_density_is_compiled_anew(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(pytensor.link.numba.cache, "NUMBA_CACHE_PATH", tmp_path)
    source = "def density(x):\n    return math.exp(x)\n"

    def comes_from_disk():
        kernel = addresses._compile_density.__wrapped__(SimpleNamespace(source=source))
        caller = numba.njit(lambda x: kernel(x))  # it has no wrapper for Python
        assert caller(1.0) == pytest.approx(np.e)
        return bool(kernel.stats.cache_hits)

    assert [comes_from_disk(), comes_from_disk()] == [False, True]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    _cut_short(file)
    assert [comes_from_disk(), comes_from_disk()] == [False, True]


def pooled_steps(seed, series, is_centred):
    rng = np.random.default_rng(seed)
    sds = np.exp(rng.normal(-2, 0.4, (series, 1)))
    y = rng.poisson(np.exp(2 + sds * rng.normal(size=(series, 50)).cumsum(1)))
    with pm.Model() as model:
        typical, spread = pm.Normal("typical", -2), pm.HalfNormal("spread", 0.5)
        if is_centred:
            sigma = pm.LogNormal("sigma", typical, spread, shape=(series, 1))
        else:
            sigma = pt.exp(typical + spread * pm.Normal("raw", shape=(series, 1)))
        walks = sigma * pm.Normal("z", shape=y.shape).cumsum(1)
        pm.Poisson("y", pt.exp(pm.Normal("start", 2, 2, shape=(series, 1)) + walks), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(diverged|R-hat):pymc_ssm_is.ReliabilityWarning")
@pytest.mark.parametrize(("seed", "series"), [(1, 3), (2, 8)])
def test_a_mode_in_the_neck_of_a_funnel(seed, series):
    centred, exact = (
        ssm.sample(500, chains=2, model=pooled_steps(seed, series, x), **QUIET).posterior
        for x in (True, False)
    )
    for name in ("typical", "spread"):
        sd = float(exact[name].std())
        assert float(centred[name].mean()) == pytest.approx(float(exact[name].mean()), abs=sd / 2)
        assert float(centred[name].std()) == pytest.approx(sd, rel=0.3)

"""What the Kalman filter cannot take has the Laplace value of PyMC's own joint density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition.recognise import general_form, recognise

from ... import nonlinear, oracle
from ...models import counts, laplace, walk
from ...nonlinear import SPELLINGS, ricker, ricker_counts, summed_walk
from ..dense import dense_laplace

N = 8
Y = counts(N)
PAIRS = np.random.default_rng(0).normal(size=(N, 2))
TIMES = np.arange(float(N))[:, None]
exp = pt.exp


def level(n=N):
    return summed_walk("z", 0.3, n)


def poisson(rate, y=Y):
    pm.Poisson("y", rate, observed=y)


def _renewal():
    first = {"initial": pt.ones(2, dtype="float64"), "taps": [-2, -1]}
    step = lambda r, a, b: r * (0.4 * a + 0.6 * b)  # noqa: E731
    poisson(pytensor.scan(step, [exp(level())], [first], return_updates=False))


def _epidemic():
    def step(rate, susceptible, infected):
        new = susceptible * (1 - exp(-rate * infected / 100))
        return susceptible - new, 0.7 * infected + new, new

    start = [pt.as_tensor(np.float64(x)) for x in (100, 3)]
    poisson(pytensor.scan(step, [exp(level() - 0.5)], [*start, None], return_updates=False)[2])


def _covariance():
    sd = exp(summed_walk("z", 0.3, (2, N)).T)
    return sd[:, :, None] * sd[:, None, :] * np.array([[1, 0.5], [0.5, 1]])


def _by_root():
    root = exp(summed_walk("z", 0.3, (2, N)).T)[:, :, None] * np.array([[1, 0], [0.5, 0.8]])
    pm.MvNormal("y", np.zeros(2), chol=root, observed=PAIRS)


def _shifted_sums():
    rate = exp(level(N + 14))
    poisson(sum(rate[lag : lag + N] / (3 + lag) for lag in range(15)))


def _total():
    rate = exp(level(20))
    poisson(rate[:N])
    pm.Normal("total", rate.sum(), 3, observed=40.0)


def _with_potential(potential, series=level):
    def build():
        x = series()
        pm.Potential("shape", potential(x))
        poisson(exp(x))

    return build


def _free():
    return pm.Normal("z", 0, 2, shape=N)


def _gp(**options):
    gp = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, 3.0))
    poisson(exp(gp.prior("f", X=TIMES, **options)))


def _hsgp():
    cov = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, 3.0)
    poisson(exp(pm.gp.HSGP([6], c=1.5, cov_func=cov).prior("f", TIMES)))


def _observed_in_turn():
    x = pm.Normal("at0")
    for t in range(N):
        pm.Poisson(f"y{t}", exp(x), observed=Y[t])
        x = pm.Normal(f"at{t + 1}", 0.9 * x, 0.3)


#: By name, the body of a model and its default latents.
MODELS = {
    "cumulative sum of a rate": (lambda: poisson(exp(level()).cumsum()), "z"),
    "cumulative product": (lambda: poisson(pt.cumprod(1 + exp(level() - 2))), "z"),
    "totals of pairs": (lambda: poisson(exp(level(16 * N)).reshape((N, 16)).mean(1)), "z"),
    "full convolution": (lambda: poisson(pt.signal.convolve1d(exp(level(6)), np.ones(3))), "z"),
    "shifted sums": (_shifted_sums, "z"),
    "sum over time": (_total, "z"),
    "renewal": (_renewal, "z"),
    "epidemic": (_epidemic, "z"),
    "latent covariance": (lambda: pm.MvNormal("y", 0, _covariance(), observed=PAIRS), "z"),
    "latent root": (_by_root, "z"),
    "MvStudentT": (lambda: pm.MvStudentT("y", 9, mu=0, scale=_covariance(), observed=PAIRS), "z"),
    "Gamma between": (lambda: poisson(pm.Gamma("rate", 9, 3 / exp(level()))), "z,rate"),
    "Normal between": (lambda: poisson(exp(pm.Normal("log", 1, exp(level() / 9)))), "z,log"),
    "penalty": (_with_potential(lambda x: -5 * (pt.diff(x, 2) ** 2).sum(), _free), "z"),
    "quadratic form": (_with_potential(lambda x: 3 - x @ np.tri(N) @ x / 4, _free), "z"),
    "anchor": (_with_potential(lambda x: -(x[3] ** 4)), "z"),
    "soft total": (_with_potential(lambda x: -((exp(x).sum() - 20) ** 2) / 50), "z"),
    "weights": (
        lambda: pm.Potential(
            "fit", np.linspace(0.5, 1, N) @ pm.logp(pm.Poisson.dist(exp(level())), Y)
        ),
        "z",
    ),
    "gp": (_gp, "f_rotated_"),
    "centred gp": (lambda: _gp(reparameterize=False), "f"),
    "hsgp": (_hsgp, "f_hsgp_coeffs"),
    "observed in turn": (_observed_in_turn, ",".join(f"at{t}" for t in range(N))),
}


@pytest.mark.parametrize("name", MODELS)
def test_laplace_value(name):
    body, latents = MODELS[name]
    with pm.Model() as model:
        body()
    space = general_form(recognise(model))
    assert set(latents.split(",")) <= set(space.latents)
    assert space.hyperparameters == (["height"] if name == "hsgp" else [])
    found = space.program.run(space.inputs_at(space.initial_point())).value
    expected = dense_laplace(model, [model[x] for x in space.latents], model.initial_point())
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_one_laplace_value(spelling):
    y = ricker_counts(10)
    reference = ricker("loop over shocks", y)
    point = {f"{name}_log__": np.log(x) for name, x in nonlinear.POINT.items()}
    expected = dense_laplace(reference, [reference["first"], reference["z"]], point)
    assert laplace(ricker(spelling, y), nonlinear.POINT) == pytest.approx(expected, abs=1e-5)


def test_what_every_step_of_a_loop_reads_is_a_hyperparameter():
    with pm.Model():
        drift, sigma = pm.Normal("drift"), exp(pm.Normal("log_sigma"))
        x, z = [pm.Normal("first")], pm.Normal("z", shape=19)
        for t in range(19):
            x.append(x[-1] + drift + sigma * z[t])
        poisson(exp(pt.stack(x)), counts(20))
        assert recognise(None).latents == ["first", "z"]
        value = laplace(params={"drift": 0, "log_sigma": np.log(0.3)})
    assert value == pytest.approx(
        oracle.laplace(oracle.walk(20, 0.3), oracle.poisson(counts(20))).value
    )


def test_a_long_loop_does_not_overflow_the_stack():
    space = recognise(ricker("loop over shocks", ricker_counts(400)))
    assert max(x.m for x in space.program.sizes) <= 3


def test_a_plain_regression_has_no_latents():
    X = np.random.default_rng(0).normal(size=(N, 6))
    with pm.Model():
        effects = pm.HalfNormal("spread") * pm.Normal("beta", shape=6)
        poisson(exp(sum(pm.Normal(f"b{i}") * X[:, i % 6] for i in range(9)) + X @ effects))
        with pytest.raises(ssm.ModelError, match="no latent"):
            ssm.describe()


def _between(n):
    with pm.Model() as model:
        poisson(pm.Gamma("rate", 9, 3 / exp(level(n))), counts(n))
    return model


def _shared_effect(n):
    with pm.Model() as model:
        rate = exp(summed_walk("z", 0.1, (n // 10, 10)) + pm.Normal("effect"))
        poisson(rate.cumsum(-1), np.ones((n // 10, 10)))
    return model


def _summed(n):
    with pm.Model() as model:
        x = walk("x", 0.1, shape=n)
        pm.Normal("total", exp(x).mean(), 1, observed=3.0)
        poisson(exp(x), counts(n))
    return model


@pytest.mark.parametrize(
    "model",
    [
        *(lambda n, x=x: ricker(x, ricker_counts(n)) for x in ("scan", "Markov", "Potential")),
        nonlinear.delayed,
        nonlinear.joint_volatility,
        _between,
        _shared_effect,
        _summed,
    ],
)
def test_the_work_is_linear_in_the_length(model):
    short, long = (general_form(recognise(model(n))).work for n in (200, 2000))
    assert long < 11 * short


def _sharing_a_trend(count, n=30):
    with pm.Model() as model:
        rate = exp(walk("trend", 0.1, shape=n) + walk("own", 0.1, shape=(count, n)))
        poisson(rate[:, 1:] + rate[:, :-1], np.ones((count, n - 1)))
    return model


def test_the_work_is_linear_in_the_series_that_share_a_trend():
    """With fewer series than steps, the order of time is cheaper still."""
    few, many = (general_form(recognise(_sharing_a_trend(x))).work for x in (40, 400))
    assert many < 11 * few


def test_series_that_are_taken_one_after_another_have_the_same_laplace_value():
    model = _sharing_a_trend(12, n=4)
    space = general_form(recognise(model))
    expected = dense_laplace(model, [model[x] for x in space.latents], model.initial_point())
    assert space.program.run(np.zeros(0)).value == pytest.approx(expected, abs=1e-5)


def test_the_verbs_that_filter_refuse_by_name():
    model = nonlinear.delayed()
    for verb in (ssm.filter, ssm.residuals):
        with pytest.raises(ssm.ModelError, match=f"ssm.{verb.__name__} cannot take 'start', 'z'"):
            verb({"sigma": 0.1, "alpha": 20}, model=model)


@pytest.mark.parametrize("method", ["ce", "bootstrap", ssm.Twisted(twisting="grid")])
def test_methods_that_need_the_kalman_filter_are_refused(method):
    with pytest.raises(ssm.ModelError, match="Use"):
        ssm.compile_likelihood(nonlinear.delayed(), method=method)

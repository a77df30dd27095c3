"""Random models are refused, or have the Laplace value of PyMC's own joint density.

For a long run, set the number of models: SSM_GENERATED=500 pytest -n 2 tests/recognition
"""

import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssm_is as ssm

from ..models import laplace, walk

exp = pm.math.exp


def _pair(name, n, sd, rng):
    start, cov = pm.MvNormal.dist(np.zeros(2), np.eye(2)), sd**2 * np.array([[1, 0.5], [0.5, 2]])
    return pm.MvGaussianRandomWalk(
        name, np.zeros(2), cov=cov, init_dist=start, shape=(n, 2)
    ) @ rng.normal(size=2)


PROCESSES = [
    lambda name, n, sd, rng: walk(name, sd, mu=rng.normal(0, 0.1), shape=n),
    lambda name, n, sd, rng: pm.AR(
        name, rng.uniform(-0.6, 0.6, 3), sd, constant=True, init_dist=pm.Normal.dist(), shape=n
    ),
    lambda name, n, sd, rng: ssm.LocalLevel(name, sd * rng.uniform(1, 2, n - 1), 0.2, 1, shape=n),
    lambda name, n, sd, rng: ssm.LocalLinearTrend(name, sd, sd / 3, 0.8, init_sigma=0.5, shape=n),
    lambda name, n, sd, rng: ssm.Cycle(name, 5.5, 0.8, sd, shape=n),
    lambda name, n, sd, rng: pm.Normal(f"{name}0") + sd * pm.Normal(name, shape=n).cumsum(),
    lambda name, n, sd, rng: pm.Normal(name, 0, sd / 3, shape=n).cumsum().cumsum(),
    lambda name, n, sd, rng: walk(name, sd, shape=(2, n)).mean(axis=0),
    _pair,
]
IDIOMS = [
    lambda x, n, rng: x,
    lambda x, n, rng: x[::-1],
    lambda x, n, rng: x[rng.integers(n, size=n)],
    lambda x, n, rng: x * rng.normal(size=n) / 2,
    lambda x, n, rng: pt.concatenate([x[:1], x[1:] - 0.7 * x[:-1]]),
    lambda x, n, rng: x - x.mean(),
    lambda x, n, rng: pt.repeat(x, 2)[:n],
    lambda x, n, rng: pt.switch(rng.random(n) < 0.5, x, -x),
    lambda x, n, rng: x[1::2].inc(x[0]),
    lambda x, n, rng: 0.3 * x.cumsum(),
    lambda x, n, rng: x - x.max(),
    lambda x, n, rng: pt.log(exp(x).cumsum()),
]


def _categories(name, s, y):
    """It reads three signals, one of which is constant where the value is 1."""
    pm.Categorical(name, logit_p=pt.stack([s, pt.zeros(len(y)), -s], axis=-1), observed=y)


def _two_variables(s, y):
    pm.Poisson("y", exp(s), observed=y)
    _categories("z", s, np.arange(len(y)) % 3)


FAMILIES = [
    (lambda s, y: _categories("y", s, y), lambda rng, n: rng.integers(3, size=n)),
    (_two_variables, lambda rng, n: rng.poisson(2, n)),
    (lambda s, y: pm.Poisson("y", 2 * exp(s), observed=y), lambda rng, n: rng.poisson(3, n)),
    (
        lambda s, y: pm.NegativeBinomial("y", exp(s), 4, observed=y),
        lambda rng, n: rng.poisson(2, n),
    ),
    (
        lambda s, y: pm.Binomial("y", 9, logit_p=s, observed=y),
        lambda rng, n: rng.binomial(9, 0.4, n),
    ),
    (lambda s, y: pm.Gamma("y", 3, 3 / exp(s), observed=y), lambda rng, n: rng.gamma(3, 0.4, n)),
    (lambda s, y: pm.Normal("y", s, 0.7, observed=y), lambda rng, n: rng.normal(size=n)),
    (lambda s, y: pm.Normal("y", 0, exp(s / 2), observed=y), lambda rng, n: rng.normal(size=n)),
]


def generated(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))

    def pick(options):
        return options[rng.integers(len(options))]

    with pm.Model() as model:
        signal = rng.normal(0, 0.2, n)
        idioms = [pick(IDIOMS) for _ in range(rng.integers(1, 3))]
        for name, idiom in zip("ab", idioms, strict=False):
            signal = signal + idiom(pick(PROCESSES)(name, n, rng.uniform(0.1, 0.5), rng), n, rng)
        if rng.random() < 0.3:
            signal += pm.Normal("noise", 0, 0.2, shape=n)
        observe, draw = pick(FAMILIES)
        gaps = (rng.random(n) < pick([0, 0.3])) & (np.arange(n) != rng.integers(n))
        observe(signal, np.where(gaps, np.nan, draw(rng, n)))
    return model, all(x not in IDIOMS[-2:] for x in idioms)


def dense_laplace(model, latents):
    """Newton steps on PyMC's joint density, with the Hessian from differences of its gradient."""
    values = [model.rvs_to_values[x] for x in latents]
    logp = model.logp([*latents, *model.observed_RVs])
    outputs = [logp, pt.concatenate([x.ravel() for x in pt.grad(logp, values)])]
    f = model.compile_fn(outputs, inputs=values, mode="FAST_COMPILE", point_fn=False)
    shapes = [tuple(x.shape.eval(mode="FAST_COMPILE")) for x in latents]
    ends = np.cumsum([int(np.prod(x)) for x in shapes])

    def at(x):
        return f(*(part.reshape(n) for part, n in zip(np.split(x, ends[:-1]), shapes, strict=True)))

    x = np.zeros(ends[-1])
    for _ in range(50):
        value, gradient = at(x)
        hessian = np.array([at(x + h)[1] - at(x - h)[1] for h in 1e-5 * np.eye(x.size)]) / 2e-5
        step = -np.linalg.solve(hessian, gradient)
        if gradient @ step < 1e-14:
            return value + 0.5 * (x.size * np.log(2 * np.pi) - np.linalg.slogdet(-hessian)[1])
        while not at(x + step)[0] >= value - 1e-10:
            step /= 2
        x = x + step
    raise AssertionError("the dense search found no mode")


@pytest.mark.parametrize(("observe", "draw"), FAMILIES[:2])
def test_a_scalar_state_under_signals_that_are_constant(observe, draw):
    with pm.Model() as model:
        x = walk("x", 0.3, shape=8)
        observe(x, draw(np.random.default_rng(0), 8))
    exact = dense_laplace(model, [x])
    assert laplace(model) == pytest.approx(exact, abs=1e-5)
    paths = ssm.compile_likelihood(model, method=ssm.Laplace(20_000))({}, 1)
    for method in ("auto", ssm.EIS(0)):
        assert ssm.compile_likelihood(model, method=method)({}, 1).value == pytest.approx(
            paths.value, abs=0.02
        )


@pytest.mark.parametrize("seed", range(int(os.environ.get("SSM_GENERATED", 12))))
def test_generated_model(seed):
    model, is_linear = generated(seed)
    latents = [x for x in model.free_RVs if x.name != "y_unobserved"]
    try:
        value = laplace(model, latents=latents)
    except ssm.ModelError:
        assert not is_linear
    else:
        assert value == pytest.approx(dense_laplace(model, latents), abs=1e-5)

"""Graphs as tapes, against PyTensor's own values and gradients."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_ssm_is._graph.codegen import numpy_function
from pymc_ssm_is._graph.evaluator import Evaluator
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._ops.covariance import psd_root, stationary_cov
from pymc_ssm_is._recognition.recognise import recognise
from pymc_ssm_is._recognition.taping import recorder
from pymc_ssm_is._recognition.taping.record import record

from ..priors import NAMES
from ..verbs.test_every_prior import beside_a_walk


def solves(lower, x):
    vector = pt.linalg.solve_triangular(lower, pt.stack([x, x**2]), lower=True, b_ndim=1)
    return pt.linalg.solve_triangular(lower.T, vector.T, lower=False)


def recursion(x):
    """Two lags, a second series, an output that no step reads, and a value read by index."""

    def step(t, data, older, last, total, x):
        new = pt.tanh(x[0] * last - x[1] * older + data) + x[(t + 1) % 4]
        return new, total + new * x[:2], new**2

    starts = [{"initial": x[2:], "taps": [-2, -1]}, pt.zeros(2, "float64"), None]
    sequences = [pt.arange(7), pt.as_tensor(np.sin(np.arange(7.0)))]
    traces = pytensor.scan(step, sequences, starts, [x], return_updates=False)
    return pt.concatenate([y.ravel() for y in traces])


def convolutions(x):
    series = x[:2, None] * np.arange(9.0)
    return pt.concatenate([pt.signal.convolve1d(series, x, y).ravel() for y in ("full", "valid")])


X = np.array([0.3, -1.2, 0.7, 2.0])
GRAPHS = {
    "arithmetic": lambda x: (x**2 + 2.0**x - 1 / x) * abs(x) * pt.sign(x) / pt.sqrt(1 + x * x),
    "functions": lambda x: pt.expm1(x) + pt.sigmoid(x) * pt.softplus(x) - pt.tanh(x),
    "gamma": lambda x: pt.gammaln(pt.exp(x)) + pt.log1p(x**2),
    "a branch without a value": lambda x: pt.switch((x > 0) & (x <= 1), pt.log(x), -x),
    "extremes": lambda x: pt.minimum(x, 0.5) * x.max() + pt.maximum(x, 0).prod(),
    "moves": lambda x: pt.concatenate([x[::-1], x[[0, 0]]])[1:].inc(x[:1]) ** 3,
    "matrices": lambda x: x.reshape((2, 2)) @ x.reshape((2, 2)).T @ np.array([1.0, -2.0]),
    "softmax": lambda x: pt.special.softmax(x.reshape((2, 2)), axis=0),
    "waves": lambda x: pt.sin(x) * pt.cos(2 * x) + pt.erf(x) / pt.erfc(x / 2),
    "running": lambda x: x.reshape((2, 2)).cumsum(1) * x.reshape((2, 2)).cumprod(0),
    "root": lambda x: psd_root(pt.outer(x, x) + pt.diag(pt.exp(x))),
    "singular root": lambda x: psd_root(pt.outer(x, x)),
    "scan": recursion,
    "convolutions": convolutions,
    "long sums": lambda x: (np.cos(np.arange(40.0)).reshape(10, 4) * x).sum(0) * x.min(),
    "repeated places": lambda x: (x**2)[[0, 2, 0, 0]].inc(x),
    "hyperbolic": lambda x: pt.sinh(x) * pt.cosh(x) + pt.arcsinh(x) + pt.arctanh(x / 3),
    "rarer": lambda x: pt.tan(x) + pt.arctan(x) * pt.erfcx(x) + pt.clip(x, -1, 1) * pt.exp2(x),
    "logs": lambda x: pt.log1mexp(-x * x) + pt.log10(x * x) + pt.special.log_softmax(x, axis=0),
    "bessel": lambda x: pt.ive(np.arange(12.0)[:, None], 20 * x * x),
    "stationary": lambda x: stationary_cov(x.reshape((2, 2)) / 2.5, pt.diag(x[:2] ** 2)),
    "solves": lambda x: solves(pt.linalg.cholesky(pt.outer(x, x) + np.eye(4)), x),
}
COMMON = {"Beta", "Dirichlet", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "Laplace"}
COMMON |= {"InverseGamma", "LogNormal", "Normal", "StudentT", "Uniform", "ZeroSumNormal"}
COMMON |= {"LKJCholeskyCov", "MvNormal", "TruncatedNormal"}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_tape_has_the_values_and_the_gradient_of_its_graph(name):
    x = pt.tensor(shape=(4,), dtype="float64")
    out = GRAPHS[name](x).ravel()
    tape = record([x], [x.sum(), out], Evaluator({x: X}))
    values, rest = tape.run(X)
    f = numpy_function([x], [out])
    np.testing.assert_allclose(values, f(X)[0], rtol=1e-12)
    assert rest == pytest.approx(X.sum())
    bar = np.cos(np.arange(values.size))
    differences = [1 + bar @ (f(X + h)[0] - f(X - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(tape.pull_back(bar, 4), differences, rtol=1e-6)


@pytest.mark.parametrize("graph", [pt.i0, lambda x: (x * np.ones((10**3, 1))).sum()])
def test_an_unknown_op_or_a_large_graph_has_no_tape(graph, monkeypatch):
    monkeypatch.setattr(recorder, "_MOST_SLOTS", 1000)
    x = pt.tensor(shape=(4,), dtype="float64")
    assert record([x], [graph(x).sum()], Evaluator({x: X})) is None


def test_an_unstable_transition_has_no_stationary_covariance_on_a_tape():
    x = pt.tensor(shape=(4,), dtype="float64")
    cov = stationary_cov(x.reshape((2, 2)), pt.eye(2, dtype="float64"))
    assert np.isnan(record([x], [cov.sum()], Evaluator({x: X})).run(X)[1])


@pytest.mark.parametrize("family", NAMES)
def test_each_prior_is_the_same_with_a_tape(family):
    space = recognise(beside_a_walk(family), ["level"])
    if not space.is_continuous:
        assert family not in COMMON
        return
    plain = Unconstrained.for_sampling(space)
    taped = plain.taped()
    assert taped._tape is not None or family not in COMMON
    start = plain.unconstrain(space.initial_point())
    for x in start + np.random.default_rng(1).normal(0, [[0.1], [1.5]], (2, start.size)):
        a, b = (f.plus(lambda t: (np.sin(t).sum(), np.cos(t)), x) for f in (plain, taped))
        assert b[0] == pytest.approx(a[0], rel=1e-6)
        np.testing.assert_allclose(b[1], a[1], rtol=1e-6, atol=1e-9)

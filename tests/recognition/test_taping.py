"""Graphs as tapes, against PyTensor's own values and gradients."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_ssm_is._graph.codegen import numpy_function
from pymc_ssm_is._graph.evaluator import Evaluator
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._ops.covariance import psd_root
from pymc_ssm_is._recognition.recognise import recognise
from pymc_ssm_is._recognition.taping.record import record

from ..priors import NAMES
from ..verbs.test_every_prior import beside_a_walk


def solves(lower, x):
    vector = pt.linalg.solve_triangular(lower, pt.stack([x, x**2]), lower=True, b_ndim=1)
    return pt.linalg.solve_triangular(lower.T, vector.T, lower=False)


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


@pytest.mark.parametrize("graph", [pt.i0, lambda x: (x * np.ones((10**5, 1))).sum()])
def test_an_unknown_op_or_a_large_graph_has_no_tape(graph):
    x = pt.tensor(shape=(4,), dtype="float64")
    assert record([x], [graph(x).sum()], Evaluator({x: X})) is None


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

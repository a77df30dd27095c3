"""The interpreter knows every operation, and agrees with NumPy."""

import numba
import numpy as np
import pytest

from pymc_ssm_is._density.derivative import derivative
from pymc_ssm_is._density.expression import ONE, ZERO, Expr, const, evaluate, signal
from pymc_ssm_is._density.instructions import listing
from pymc_ssm_is._density.operations import OPERATIONS
from pymc_ssm_is._kernels.general import interpreter

SIGNALS = [signal(a) for a in range(3)]
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 19))
SPECIAL = {
    "polygamma": Expr("polygamma", ONE, SIGNALS[0]),
    "log1mexp": Expr("log1mexp", Expr("neg", SIGNALS[0])),
    "switch": Expr("switch", Expr("lt", SIGNALS[0], const(0.5)), *SIGNALS[1:]),
    "log_gamma_part": Expr("log_gamma_part", *SIGNALS[:2], ZERO),
}
#: NumPy has none of these, which are derivatives of others.
BY_A_SHAPE = ("log_gamma_part_by_a", "log_beta_part_by")


@numba.njit
def _run(code, constants, work):
    interpreter.run(code, constants, work, work.shape[1])


def interpreted(value):
    constants = {}
    code, (result,), rows = listing(SIGNALS, [value], constants)
    work = np.vstack([POINTS, np.full((rows - len(POINTS), POINTS.shape[1]), np.nan)])
    _run(code.astype(np.uint32), np.array([x.value for x in constants], dtype=float), work)
    return work[result]


def applied(name):
    count = sum(f"{{{a}}}" in OPERATIONS[name].source for a in range(3))
    return SPECIAL.get(name) or Expr(name, *SIGNALS[:count])


@pytest.mark.parametrize(
    "name", [x for x in OPERATIONS if not x.startswith("random_") and x not in BY_A_SHAPE]
)
def test_operation(name):
    value = applied(name)
    np.testing.assert_allclose(interpreted(value), evaluate(value, POINTS), rtol=1e-10)


@pytest.mark.parametrize("name", ["log_gamma_part", "log_beta_part"])
@pytest.mark.parametrize("shape", [0, 1])
def test_derivatives_by_a_shape(name, shape):
    value = applied(name)
    step = 1e-6 * np.eye(3)[shape, :, None]
    expected = (evaluate(value, POINTS + step) - evaluate(value, POINTS - step)) / 2e-6
    np.testing.assert_allclose(interpreted(derivative(value, signal(shape))), expected, atol=1e-6)

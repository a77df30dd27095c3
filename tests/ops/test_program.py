"""The table of coefficients follows from the inputs."""

import numpy as np

from pymc_ssm_is._kernels.system import tables
from pymc_ssm_is._ops.program import Program


def test_products_may_read_earlier_products():
    header = np.zeros(tables.HEADER)
    header[tables.PRODUCTS] = 5
    left, right = [1, 0, 3, 2, 0], [2, 1, 4, 2, 5]
    indices = np.concatenate([header, left, right, [7, 7]]).astype(np.uint32)
    program = Program(indices, np.empty(0), None, None, ())
    a, b = inputs = np.array([[2.0, -4.0, 0.5], [3.0, 0.25, 8.0]])
    expected = np.array([np.ones(3), a, b, a * b, 1 / a, b, b * b, 1 / b])
    np.testing.assert_array_equal(program.coefficients(inputs.T), expected)
    np.testing.assert_array_equal(program.coefficients(inputs[:, 0]), expected[:, 0])

"""Random numbers from a key and a counter."""

import numba
import numpy as np
from scipy import stats

from pymc_ssm_is._kernels.numerics import random


@numba.njit
def normal(key, column, shock):
    return random.normal_pair(random.stream(random.stream(key, 0), column), shock // 2)[shock % 2]


def test_random_numbers_are_independent_standard_normals():
    z = np.array([[normal(key, n, j) for j in range(4) for key in (0, 1)] for n in range(20_000)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    both = np.c_[z, z**2, np.roll(z, 1, axis=0)]
    np.testing.assert_allclose(np.corrcoef(both.T), np.eye(24), atol=4.5 / np.sqrt(20_000))

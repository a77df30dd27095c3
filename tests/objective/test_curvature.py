"""A large sparse Hessian takes few gradients."""

import numpy as np

from pymc_ssm_is._objective.curvature import hessian_sizes, scales

SIZE = 1500


def arrow():
    """Return a Hessian with a band, and one row that is full."""
    rng = np.random.default_rng(0)
    hessian = np.diag(rng.uniform(2, 50, SIZE)) + np.diag(rng.uniform(-1, 1, SIZE - 1), 1)
    hessian[0] = rng.uniform(-1, 1, SIZE)
    hessian[0, 0] = 5000
    return hessian + hessian.T


def test_the_sketch_has_the_entries_of_a_sparse_hessian():
    hessian, calls = arrow(), []
    steps = np.full(SIZE, 0.01)
    found = hessian_sizes(lambda moves: calls.append(len(moves)) or moves @ hessian, steps)
    assert sum(calls) < SIZE / 5
    is_entry = hessian != 0
    assert np.isclose(found, abs(hessian))[is_entry].mean() > 0.8
    assert (found[is_entry] > 0).all()
    assert np.count_nonzero(found[~is_entry]) < SIZE / 10


def test_the_scales_of_many_elements():
    hessian, x = arrow(), np.ones(SIZE)

    def f(x):
        gradient = -hessian @ x
        return 0.5 * x @ gradient, gradient

    found = scales(f, x, f(x)[1], np.zeros(SIZE, dtype=bool))
    ratios = found * np.sqrt(hessian.diagonal())
    assert np.quantile(abs(ratios - 1), 0.99) < 0.1

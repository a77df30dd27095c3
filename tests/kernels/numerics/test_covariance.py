"""Roots of covariances and stationary ones, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special

from pymc_ssm_is._kernels.numerics import covariance


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_covariance_root_and_its_adjoint(rank):
    rng = np.random.default_rng(rank)
    B, dB, L_bar = (
        rng.normal(size=(4, rank)),
        rng.normal(size=(4, rank)),
        rng.normal(size=(1, 4, 4)),
    )
    up, Q, down = (((B + h * dB) @ (B + h * dB).T)[None] for h in (1e-6, 0, -1e-6))
    L = covariance.root(Q)
    np.testing.assert_allclose(L[0] @ L[0].T, Q[0], atol=1e-12)
    slope = np.vdot(L_bar, covariance.root(up) - covariance.root(down))
    assert np.vdot(covariance.root_rev(L, L_bar), up - down) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    "bad", [[[1.0, 2], [2, 1]], [[0.0, 1], [1, 1]], [[1.0, 0], [0.5, 1]], [[-1.0, 0], [0, 1]]]
)
def test_no_root_of_what_is_no_covariance(bad):
    assert np.isnan(covariance.root(np.array([bad]))).all()


def test_stationary_covariance():
    A, Q = np.array([[0.9999, 0.3], [0.0, -0.5]]), np.array([[1.0, 0.2], [0.2, 2.0]])
    stable, unit, explosive = covariance.stationary(
        np.array([A, np.eye(2), 1.1 * A]), np.array([Q] * 3)
    )
    np.testing.assert_allclose(stable, scipy.linalg.solve_discrete_lyapunov(A, Q), rtol=1e-9)
    assert np.isnan(unit).all()
    assert np.isnan(explosive).all()

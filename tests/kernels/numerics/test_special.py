"""Special functions, against SciPy."""

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.special

from pymc_ssm_is._kernels.numerics import incomplete, special


def _vectorised(function):
    return np.vectorize(numba.njit(lambda x: function(x)))


@pytest.mark.parametrize(("order", "expected"), [(0, scipy.special.i0e), (1, scipy.special.i1e)])
def test_scaled_bessel_functions(order, expected):
    x = np.r_[0.0, np.geomspace(1e-300, 1e300, 200), np.linspace(0.1, 40, 400)]
    x = np.r_[x, -x]
    ours = np.vectorize(numba.njit(lambda x: special.scaled_bessel(order, x)))(x)
    np.testing.assert_allclose(ours, expected(x), rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, getattr(np, name)) for name in ("exp", "expm1", "log", "log1p")),
        ("sigmoid", lambda x: scipy.special.expit(x.astype(np.longdouble)).astype(float)),
        ("softplus", lambda x: np.logaddexp(0, x)),
        ("erfcx", scipy.special.erfcx),
    ],
)
def test_special_functions(name, expected):
    rng = np.random.default_rng(0)
    x = np.r_[
        10 ** rng.uniform(-320, 308, 3000), rng.uniform(0, 750, 3000), rng.uniform(0, 3, 3000)
    ]
    x = np.r_[x, -x, 0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        ours, theirs = _vectorised(getattr(special, name))(x), expected(x)
    np.testing.assert_allclose(ours, theirs, rtol=2e-13 if name == "erfcx" else 1e-15, atol=1e-322)


@pytest.mark.parametrize("order", range(4))
def test_polygamma(order):
    x = 10 ** np.linspace(-6, 15, 200)
    ours = np.vectorize(numba.njit(lambda n, x: special.polygamma(n, x)))(order, x)
    np.testing.assert_allclose(ours, scipy.special.polygamma(order, x), rtol=1e-12)


def test_incomplete_functions_and_their_derivatives():
    gamma = numba.njit(lambda a, x, upper: incomplete.log_gamma_part(a, x, upper))
    beta = numba.njit(lambda a, b, x, by_b: incomplete.log_beta_part(a, b, x, by_b))
    rng = np.random.default_rng(0)
    for a, b, x, u in np.c_[10 ** rng.uniform(-1, 2, (200, 3)), rng.random(200)]:
        for flag in (False, True):
            b = np.ceil(b) if flag else b  # a whole number ends the fraction but not its derivative
            part = scipy.special.gammaincc if flag else scipy.special.gammainc
            low, value, high = np.log(part(a + np.array([-1e-5, 0, 1e-5]), x))
            np.testing.assert_allclose(gamma(a, x, flag), [value, (high - low) / 2e-5], 1e-6, 1e-8)
            h = np.array([-1e-5, 0, 1e-5])
            low, value, high = np.log(scipy.special.betainc(a + h * (not flag), b + h * flag, u))
            np.testing.assert_allclose(
                beta(a, b, u, flag), [value, (high - low) / 2e-5], 1e-6, 1e-8
            )

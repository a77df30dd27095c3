"""Gaussian latents that are no plain series are found, and have their dense likelihood."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssm_is._recognition.recognise import recognise

from ..models import laplace
from ..structured import LINE

T = 5
X = np.arange(30.0)[:, None]
Y = np.random.default_rng(0).normal(size=30)
DEGREE = np.diag(LINE.sum(0))


def scan(*args):
    return pytensor.scan(*args, return_updates=False)


def recursion(rho, n):
    """Return the matrix from the shocks of an AR(1) to its values."""
    return np.tril(rho ** abs(np.subtract.outer(np.arange(n), np.arange(n))))


def field_in_time(s):
    shocks = pm.CAR("z", np.zeros(6), LINE, s, 2.0, shape=(T, 6))
    field = scan(lambda e, last, a: a * last + e, [shocks], [pt.zeros(6, "float64")], [s])
    in_space = np.linalg.inv(2 * (DEGREE - 0.6 * LINE))
    return field.ravel(), ["z"], np.kron(recursion(0.6, T) @ recursion(0.6, T).T, in_space)


def smooth_and_rough(s):
    field = s * pm.ICAR("smooth", LINE, zero_sum_stdev=0.1) + pm.Normal("rough", shape=6)
    in_space = 0.36 * np.linalg.inv(DEGREE - LINE + 1 / 0.6**2) + np.eye(6)
    return pt.tile(field, T), ["smooth", "rough"], np.kron(np.ones((T, T)), in_space)


def shocks_by_index(s):
    z = pm.Normal("z", shape=30)
    first = pt.zeros((), "float64")
    path = scan(lambda t, last, z, s: s * last + s * z[t], [pt.arange(30)], [first], [z, s])
    return path, ["z"], 0.36 * recursion(0.6, 30) @ recursion(0.6, 30).T


def periodic(s):
    gp = pm.gp.HSGPPeriodic(8, scale=s, cov_func=pm.gp.cov.Periodic(1, period=7, ls=s))
    curve = gp.prior("f", X)
    (cosines, sines), sds = gp.prior_linearized(X)
    basis = np.hstack([cosines.eval(), sines.eval()]) * np.tile(sds.eval({s: 0.6}), 2)
    return curve, ["f_hsgp_coeffs_"], basis @ basis.T


def fixed_gp(s):
    kernel = pm.gp.cov.Matern32(1, 5.0)
    curve = pm.gp.Latent(cov_func=kernel).prior("f", X, jitter=1e-6)
    return curve + 0 * s, ["f_rotated_"], kernel(X).eval() + 1e-6 * np.eye(30)


def fixed_hsgp(s):
    gp = pm.gp.HSGP([12], c=1.5, cov_func=pm.gp.cov.Matern52(1, 8.0))
    curve = gp.prior("f", X)
    basis, sds = (x.eval() for x in gp.prior_linearized(X))
    return curve + 0 * s, ["f_hsgp_coeffs"], (basis * sds**2) @ basis.T


@pytest.mark.parametrize(
    "body", [field_in_time, smooth_and_rough, shocks_by_index, periodic, fixed_gp, fixed_hsgp]
)
def test_the_latents_and_the_likelihood(body):
    with pm.Model() as model:
        signal, latents, covariance = body(pm.Beta("s", 2, 2))
        pm.Normal("y", signal, 0.5, observed=Y)
    assert recognise(model).latents == latents
    exact = stats.multivariate_normal(cov=covariance + 0.25 * np.eye(30)).logpdf(Y)
    assert laplace(model, {"s": 0.6}) == pytest.approx(exact, abs=1e-6)


def test_a_short_table_that_a_scan_reads_by_index_is_no_series():
    with pm.Model() as model:
        weekday, z = pm.Normal("weekday", shape=7), pm.Normal("z", shape=30)
        step = lambda t, last, z, w: 0.5 * last + z[t] + w[t % 7]  # noqa: E731
        path = scan(step, [pt.arange(30)], [pt.zeros((), "float64")], [z, weekday])
        pm.Bernoulli("y", logit_p=path, observed=special.expit(Y) > 0.5)
    assert recognise(model).latents == ["z"]

"""`Regimes` as a PyMC distribution."""

import itertools

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ..regimes import THREE, TWO, chain, stationary


@pytest.mark.parametrize("P", [TWO, THREE, np.array([TWO, TWO[::-1], TWO])])
def test_draws_and_density(P):
    with pm.Model():
        s = ssm.Regimes("s", P, shape=(2, 4))
    paths = np.array([*itertools.product(range(P.shape[-1]), repeat=4)])
    exact = np.array([chain(x, P) for x in paths])
    for path, logp in zip(paths[::7], exact[::7], strict=True):
        assert pm.logp(s, np.array([path, paths[0]])).eval()[0].sum() == pytest.approx(logp)
    assert pm.logp(s, np.full((2, 4), P.shape[-1])).eval().max() == -np.inf
    drawn = pm.draw(s, 3000, random_seed=1)
    for t in (0, 3):
        np.testing.assert_allclose(
            drawn[..., t].mean(axis=0), np.exp(exact) @ paths[:, t], atol=0.06
        )
    assert abs(np.corrcoef(drawn[..., 3].T)[0, 1]) < 0.07


@pytest.mark.parametrize(
    "P",
    [
        THREE,
        [[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]],
        [[0.0, 1.0], [1.0, 0.0]],
        [[0.9, 0.1], [0, 1]],
    ],
)
def test_the_default_start_is_the_stationary_law(P):
    P = np.array(P, dtype=float)
    with pm.Model():
        s = ssm.Regimes("s", P, shape=2)
    found = [np.exp(pm.logp(s, np.array([k, 0])).eval()[0]) for k in range(len(P))]
    exact = stationary(P) if len(P) > 2 else P[[1, 0], [0, 1]] / (P[0, 1] + P[1, 0])
    np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "shape", "message"),
    [
        ([TWO], None, "needs a length"),
        ([[[0.5, 0.6], [0.5, 0.5]]], 5, r"row 0, \[0.5 0.6\], sums to 1.1"),
        ([TWO.T], 5, "transpose it"),
        ([[[1.2, -0.2], [0.5, 0.5]]], 5, "is not all at least 0"),
        ([TWO, [0.5, 0.6]], 5, "`initial` of 's' is not stochastic"),
        ([TWO, [0.2, 0.3, 0.5]], 5, "for each of the 2 regimes"),
        ([TWO[:1]], 5, "square"),
        ([[TWO] * 3], 5, "each of the 4 steps or 5 times"),
        ([[TWO] * 4], (4, 5), "fits both its series and its times"),
    ],
)
def test_bad_arguments_are_named(arguments, shape, message):
    with pm.Model(), pytest.raises(ssm.ModelError, match=message):
        ssm.Regimes("s", *arguments, shape=shape)

"""`fit` finds TMB's optimum on three models with group effects, one of them spatial.

Both sides maximise the Laplace likelihood with all its constants, with the walks and the group
effects integrated out, and with no priors on the rest. The figures are from TMB 1.9.2, by `nlminb`
and `sdreport`. This prints them again, given R and TMB:

    python benchmarks/tmb_effects.py
"""

import numpy as np
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, statistic
from . import group_effects

#: "total" is the sum of the counts. Each estimate comes with its standard error. The modes and the
#: sds are those of the group effects, given the estimates.
TMB = {
    "stores": {
        "total": 2842,
        "log_likelihood": -818.74913,
        "estimates": {
            "common_sigma": [0.06624, 0.038628],
            "own_sigma": [0.098217, 0.019554],
            "elasticity": [-0.231807, 0.021083],
            "typical": [2.1698, 0.195353],
            "spread": [0.43347, 0.13313],
        },
        "modes": [1.7631, 1.6965, 2.8668, 2.1619, 2.6057, 1.9109, 2.3844, 2.0355],
        "sds": [0.2069, 0.2091, 0.1681, 0.1945, 0.1786, 0.1955, 0.1871, 0.1951],
    },
    "league": {
        "total": 1007,
        "log_likelihood": -655.70243,
        "estimates": {
            "sigma": [0.05155, 0.012376],
            "base": [0.573262, 0.241036],
            "edge": [0.418835, 0.068653],
            "spread": [0.377983, 0.107924],
        },
        "modes": [
            -0.3639, 0.0822, -0.0922, -0.1421, 0.4823, 0.0829, -0.4327, -0.1407, 0.3889, -0.1786,
            -0.2887, 0.6027,
        ],
        "sds": [
            0.2062, 0.1964, 0.1943, 0.1991, 0.1885, 0.1895, 0.1866, 0.1913, 0.2069, 0.1921, 0.191,
            0.2085,
        ],
    },
    "regions": {
        "total": 9405,
        "log_likelihood": -1980.34868,
        "estimates": {
            "link": [0.443363, 0.419034],
            "precision": [4.798868, 1.272786],
            "sigma": [0.15595, 0.030798],
        },
        "modes": [
            0.2812, 0.0212, 0.1299, -0.2323, -0.2389, 0.0891, 0.1821, -0.0159, -0.3126, -0.4793,
            -0.1584, -0.0327, -0.7631, 0.0553, -0.2333, -0.0845, -0.0338, -0.1179, 0.2839, 0.314,
            0.0732, 0.359, -0.0319, 0.3168, 0.3071, -0.0152, -0.138, -0.1713, 0.1367, 0.3005,
            -0.3232, 0.0242, 0.1769, 0.2656, 0.1741, 0.2653,
        ],
        "sds": [
            0.0778, 0.0821, 0.0799, 0.0876, 0.0878, 0.0814, 0.079, 0.082, 0.0885, 0.0926, 0.085,
            0.0832, 0.1022, 0.0806, 0.0866, 0.0834, 0.0824, 0.085, 0.0772, 0.0762, 0.0803, 0.0754,
            0.0824, 0.0767, 0.0768, 0.082, 0.0845, 0.0853, 0.0792, 0.0769, 0.091, 0.082, 0.0791,
            0.0775, 0.0791, 0.0781,
        ],
    },
}  # fmt: skip


@pytest.fixture(scope="module", params=TMB)
def case(request):
    """Return a model's name, our fit, and TMB's figures."""
    name = request.param
    data = group_effects.DATA[name]()
    assert data["y"].sum() == TMB[name]["total"], "These are not the data that TMB was given."
    model = group_effects.MODELS[name](**data)
    return name, ssm.fit(model, method="laplace", draws=0, **QUIET), TMB[name]


def test_log_likelihood(case):
    _, result, theirs = case
    assert result.fit.attrs["converged"]
    assert result.fit.attrs["n_parameters"] == len(theirs["estimates"])
    assert result.fit.attrs["log_likelihood"] == pytest.approx(theirs["log_likelihood"], abs=0.01)


def test_estimates_and_standard_errors(case):
    _, result, theirs = case
    for name, (estimate, sd) in theirs["estimates"].items():
        assert statistic(result.fit, name, "estimate") == pytest.approx(estimate, abs=0.01 * sd)
        assert statistic(result.fit, name, "sd") == pytest.approx(sd, rel=0.01)


def test_group_effects(case):
    """Ours are weighted moments of a few thousand paths, and TMB's are Laplace's.

    So they differ by the skew of the posterior, and by a Monte Carlo error of about 2% of an sd.
    """
    name, result, theirs = case
    effect = {"stores": "shop", "league": "team", "regions": "area"}[name]
    means, sds = (statistic(result.smoothed, effect, x).ravel() for x in ("mean", "sd"))
    if name == "league":  # TMB's are centred
        means, sds = (x * statistic(result.fit, "spread", "estimate") for x in (means, sds))
    np.testing.assert_array_less(abs(means - theirs["modes"]) / theirs["sds"], 0.1)
    np.testing.assert_allclose(sds, theirs["sds"], rtol=0.1)

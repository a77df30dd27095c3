"""The evidence of a model whose series is not integrated out, against quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning.planner import Planner
from pymc_ssm_is._inference.evidence import integral
from pymc_ssm_is._results.weights import Weights

from ... import oracle
from ...models import QUIET, assert_near, walk
from .test_integral import assert_calibrated

RNG = np.random.default_rng(0)
Y = RNG.normal(0, np.exp(0.15 * RNG.normal(size=60).cumsum()))
SERIES = {
    "centred": lambda sd: walk("h", sd, shape=Y.size),
    "shocks": lambda sd: pt.concatenate(
        [pm.Normal("start", shape=1), pm.Normal("z", 0, 3, shape=Y.size - 1) * sd / 3]
    ).cumsum(),
}


@cache
def exact():
    grid, sds = np.linspace(-7, 7, 501), np.linspace(0.025, 1.2, 48)
    densities = stats.norm.logpdf(Y[:, None], 0, np.exp(grid / 2))
    steps = (stats.norm.pdf(grid, grid[:, None], sd) for sd in sds)
    values = [oracle.on_grid(grid, stats.norm.pdf(grid), step, densities)[0] for step in steps]
    return special.logsumexp(values + stats.gamma.logpdf(sds, 4, scale=0.08)) + np.log(0.025)


@pytest.fixture(params=[(x, y) for x in SERIES for y in ("joint", "kalman")], ids=str)
def estimate(request, monkeypatch):
    """Return the evidence by annealing, as a function of the seed.

    For the Kalman engine there is a trend too, which is too small to matter.
    """
    spelling, engine = request.param
    with pm.Model() as model:
        h = SERIES[spelling](pm.Gamma("sd", 4, 12.5))
        trend = walk("trend", 1e-4, 0, 1e-4, shape=Y.size) if engine == "kalman" else 0
        pm.Normal("y", trend, pt.exp(h / 2), observed=Y)
        result = ssm.sample(chains=2, **QUIET)

    def only(planner, task):
        if engine == "kalman":
            return [lambda _: planner._conditionally_gaussian(task, None)]
        return [lambda _: planner._joint(task, [], None)]

    monkeypatch.setattr(Planner, "_for_sampling", only)
    monkeypatch.setattr(integral, "_by_importance", lambda *_: Weights(np.full((1, 2), -np.inf)))
    monkeypatch.setattr(integral, "_by_bridge", None)
    return lambda seed: ssm.evidence(result, model=model, random_seed=seed, progressbar=False)


def test_the_evidence_is_that_of_quadrature(estimate):
    found = estimate(1)
    assert_near(found.value, exact(), found.mcse, cap=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [("centred", "joint")], indirect=True, ids=str)
def test_the_spread_over_seeds_is_the_mcse(estimate):
    assert_calibrated([estimate(seed) for seed in range(50)], exact())

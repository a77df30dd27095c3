"""A filter that falls behind the state must say so, and its mcse must count the particles' past."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssm_is as ssm

from ... import models, oracle
from ...kernels.filters.test_particle_filter import poisson_logp
from ...models import QUIET, assert_near
from ..filtering.test_filter import check

JUMP = np.random.default_rng(0).poisson(np.repeat([5, 12], 100))
FILTERS = ["bootstrap", "guided", "auxiliary"]


def lost():
    return pytest.warns(ssm.ReliabilityWarning, match="have lost the state")


def level(sigma, n, nonlinear):
    """A random walk. In its nonlinear disguise, only particles can treat it."""
    if not nonlinear:
        return models.walk("x", sigma, 1.5, shape=n)
    step = lambda last: pt.log(pm.LogNormal.dist(last, sigma))  # noqa: E731
    return ssm.Markov("x", pm.Normal.dist(1.5, 1), step, shape=n)


def jump(nonlinear=False, prior_sd=0.002):
    with pm.Model() as model:
        x = level(pm.HalfNormal("sigma", prior_sd), JUMP.size, nonlinear)
        pm.Poisson("y", pm.math.exp(x), observed=JUMP)
    return model


def jump_on_grid(sigma):
    grid = np.linspace(-1, 3.5, 1500)
    start = np.exp(-0.5 * (grid - 1.5) ** 2) / np.sqrt(2 * np.pi)
    steps = np.exp(-0.5 * ((grid - grid[:, None]) / sigma) ** 2) / np.sqrt(2 * np.pi) / sigma
    return grid, *oracle.on_grid(grid, start, steps, poisson_logp(JUMP)(grid[:, None]).T)


@pytest.mark.parametrize("method", [*FILTERS, ssm.Bootstrap(50)])
def test_a_fixed_season_is_never_lost_in_silence(method):
    likelihood = ssm.compile_likelihood(models.van(), method=method)
    for seed in range(60):
        with lost():
            assert likelihood(models.VAN, seed).value < -526.57 - 10


@pytest.mark.parametrize("method", FILTERS)
def test_a_nonlinear_model_has_only_the_ancestors_to_go_by(method):
    likelihood, exact = ssm.compile_likelihood(jump(True), method=method), jump_on_grid(0.1)[1]
    for seed in range(10):
        with lost():
            likelihood({"sigma": 0.01}, seed)
        sound = likelihood({"sigma": 0.1}, seed)
        assert_near(sound.value, exact, sound.mcse, cap=1.0)


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_mcse_counts_a_long_memory(scheme):
    # Summing over single resamplings would give less than half of the sd here.
    likelihood = ssm.compile_likelihood(jump(), method=ssm.Bootstrap(4000, scheme))
    with pytest.warns(ssm.ReliabilityWarning):
        runs = [likelihood({"sigma": 0.03}, seed) for seed in range(100)]
    values, errors = np.transpose([(x.value, x.mcse) for x in runs])
    assert 0.6 < np.sqrt(np.mean(errors**2)) / values.std(ddof=1) < 1.5


def test_filter_warns_and_its_way_out_works():
    grid, exact, laws, _ = jump_on_grid(0.01)
    with jump():
        for verb in (ssm.filter, ssm.residuals):
            with pytest.warns(ssm.ReliabilityWarning, match="too low.*Use method='eis'"):
                verb({"sigma": 0.01}, **QUIET)
        filtered = ssm.filter({"sigma": 0.01}, method="eis", **QUIET).filtered
        with lost():
            ssm.filter(learn=["sigma"], **QUIET)
    # Weights that shift N normal draws by d leave their mean a variance of exp(d²) (1 + d²) / N.
    # The 2,000 paths are drawn afresh when exp(d²) reaches 2.
    check(filtered["x"], grid, laws, 4 * np.sqrt(2 * (1 + np.log(2)) / 2000))
    assert filtered["log_predictive"].sum() == pytest.approx(exact, abs=0.1)
    with jump(True), lost():
        ssm.filter({"sigma": 0.01}, **QUIET)


def test_the_verbs_that_draw_paths_warn():
    with jump():
        posterior = ssm.sample(50, tune=100, chains=1, **QUIET)
        for params in ({"sigma": 0.01}, posterior):
            with lost():
                ssm.smooth(params, method=ssm.Bootstrap(200), **QUIET)
        with lost():
            ssm.forecast({"sigma": 0.01}, 2, method=ssm.Bootstrap(200), **QUIET)


def test_pmmh_that_is_stuck_warns():
    with jump(), pytest.warns(ssm.ReliabilityWarning) as caught:
        ssm.sample(200, tune=200, chains=1, method=ssm.Bootstrap(200), **QUIET)
    messages = " ".join(str(x.message) for x in caught)
    assert "has not explored the posterior" in messages
    assert "have lost the state: at" in messages

"""A posterior with several modes comes out right, or with a warning that names them."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.interface.plan import Purpose, Task
from pymc_ssm_is._engines.planning.regimes import planner_for
from pymc_ssm_is._inference.modes import search
from pymc_ssm_is._objective.optimise import Maximum
from pymc_ssm_is._objective.unconstrained import Unconstrained

from ... import multimodal
from ...models import QUIET, counts, statistic, walk
from ...multimodal import SEEDS, around_a_level


def with_warnings(verb, model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = verb(model=model, **QUIET, **options)
    return result, " ".join(str(x.message) for x in caught if x.category is ssm.ReliabilityWarning)


def sampled(model, **options):
    return with_warnings(ssm.sample, model, chains=2, draws=500, **options)


def fitted(model, **options):
    return with_warnings(ssm.fit, model, draws=0, var_names=[], **options)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("build", "name", "truth", "tolerance"),
    [
        (multimodal.sharp_frequency, "period", 5.3, 0.02),
        (multimodal.shifted_pulse, "when", 25, 2.5),
        (multimodal.narrow_pulse, "when", 25, 1.5),
    ],
)
def test_a_far_heavier_mode_is_found(build, name, truth, tolerance, seed):
    model = build(seed)
    result, said = sampled(model)
    assert not said
    assert float(result.posterior[name].mean()) == pytest.approx(truth, abs=tolerance)
    assert float(result.posterior[name].std()) < tolerance
    result, said = fitted(model)
    assert "modes" not in said
    assert statistic(result.fit, name, "estimate") == pytest.approx(truth, abs=tolerance)


def assert_right_or_named(model, name, grid, log_weights, in_first, others):
    """Check both verbs against the likelihood on a grid, which `in_first` splits into two modes."""
    likelihood = ssm.compile_likelihood(model, method="laplace")
    table = np.array([[likelihood({name: x, **y}).value for y in others] for x in grid])
    heights = table.max(axis=1)
    mass = special.softmax(special.logsumexp(table, axis=1) + log_weights)
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    first = mass[in_first(grid)].sum()

    result, said = sampled(model)
    draws = result.posterior[name].to_numpy()
    is_off = abs(in_first(draws).mean() - first)
    if f"'{name}' has several modes" in said:
        assert is_off > 0.01
    else:
        assert is_off < 0.05
        assert np.median(draws) == pytest.approx(grid[mass.cumsum().searchsorted(0.5)], abs=sd / 2)

    result, said = fitted(model)
    estimate = float(statistic(result.fit, name, "estimate"))
    assert np.interp(estimate, grid, heights) > heights.max() - 0.05
    lead = abs(heights[in_first(grid)].max() - heights[~in_first(grid)].max())
    assert lead < 4 if "several modes" in said else lead > 2


@pytest.mark.parametrize("seed", SEEDS)
def test_the_period_of_a_cycle(seed):
    model, grid = multimodal.two_cycles(seed), np.geomspace(3.01, 49.9, 400)
    means = [{"mu": x} for x in np.linspace(1.85, 2.25, 15)]  # where their prior is all but flat
    assert_right_or_named(model, "period", grid, np.log(grid), lambda x: x < 12, means)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_sign_of_an_autoregression(seed):
    model, grid = multimodal.alternating(seed), np.tanh(np.linspace(-3.5, 3.5, 281))
    assert_right_or_named(model, "phi", grid, np.log1p(-(grid**2)), lambda x: x < 0, [{}])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (multimodal.signed_loading, "signs of 'loading'"),
        (multimodal.swapped_labels, "labels in 'phi'"),
    ],
)
def test_a_symmetry_is_named(build, advice, seed):
    model = build(seed)
    assert advice in sampled(model)[1]
    assert advice in fitted(model)[1]


def test_the_masses_are_those_of_the_prior_if_the_likelihood_is_symmetric():
    result, said = sampled(multimodal.signed_loading(0))
    share = special.expit(2 * 0.1 * float(result.posterior["loading"].mean()))
    assert f"about {share:.0%} of the mass and 100% of the draws" in said


def test_following_the_advice_ends_the_warning():
    y = multimodal.signed_loading(0)["y"].tag.observations.data
    with pm.Model() as model:
        signal = pm.HalfNormal("loading") * walk("x", 0.1, shape=300)
        pm.Poisson("y", pm.math.exp(2 + signal), observed=y)
    assert not sampled(model)[1]
    assert not fitted(model)[1]


def test_initvals_choose_a_mode_and_the_heavier_one_is_named():
    model = multimodal.two_cycles(0)
    result, said = fitted(model, initvals={"period": 25})
    assert statistic(result.fit, "period", "estimate") == pytest.approx(25, abs=3)
    assert "Another is at period = 6.9" in said
    result, said = sampled(model, initvals={"period": 25})
    assert float(result.posterior["period"].mean()) == pytest.approx(26, abs=3)
    assert "period = 6.9" in said


def test_modes_that_the_chains_move_between_need_no_warning():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(walk("x", pm.HalfNormal("sigma"), shape=30)), observed=counts())
        pm.NormalMixture("b", [0.5, 0.5], [-1.6, 1.6], 1)
    result, said = sampled(model)
    assert not said
    assert float((result.posterior["b"] > 0).mean()) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_flat_priors_on_data_far_from_the_start(scale):
    with pm.Model() as model:
        level = ssm.LocalLevel("level", pm.HalfFlat("step"), shape=100)
        pm.Normal("y", level, pm.HalfFlat("noise"), observed=scale * ssm.datasets.nile()["flow"])
    result, said = fitted(model)
    assert not said
    variances = [(statistic(result.fit, x, "estimate") / scale) ** 2 for x in ("step", "noise")]
    assert variances == pytest.approx([1469.1, 15099], rel=1e-3)  # Durbin and Koopman (2012)


T = np.arange(120)
NOISE = 0.5 * np.random.default_rng(0).normal(size=T.size)


def test_a_slab_beside_a_spike():
    x = np.random.default_rng(1).normal(size=T.size)
    with pm.Model() as model:
        b = pm.NormalMixture("b", [0.9, 0.1], [0, 0], sigma=[0.002, 1])
        around_a_level(b * x, NOISE + 0.185 * x)
    grid = np.linspace(-0.2, 0.6, 1601)
    prior = pm.logp(b, grid).eval(mode="FAST_COMPILE")
    likelihood = ssm.compile_likelihood(model)
    mass = special.softmax([likelihood({"b": x}).value for x in grid] + prior)
    in_slab = mass[abs(grid) > 0.01].sum()
    assert 0.1 < in_slab < 0.9
    result, said = sampled(model)
    is_right = abs(float((abs(result.posterior["b"]) > 0.01).mean()) - in_slab) < 0.05
    assert is_right or "'b' has several modes" in said


def test_a_higher_maximum_at_an_sd_of_zero():
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(0.2 * rng.normal(size=60).cumsum()))
    with pm.Model() as model:
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma", 0.5), init_sigma=1, shape=60)
        pm.Poisson("y", pm.math.exp(level), observed=y)
    result, said = fitted(model)
    assert "boundary" in said
    # By quadrature. The other maximum is -81.119, at 0.206.
    assert result.fit.attrs["log_likelihood"] == pytest.approx(-80.940, abs=0.005)


@pytest.mark.parametrize("phase", [1.0, 3.1])
def test_whole_turns_of_an_angle_are_one_mode(phase):
    with pm.Model() as model:
        wave = pm.math.sin(T / 2 + pm.VonMises("phase", 0, 0.5))
        around_a_level(wave, NOISE + np.sin(T / 2 + phase))
    assert not fitted(model)[1]
    result, said = sampled(model)
    assert not said
    assert float(np.cos(result.posterior["phase"] - phase).mean()) > 0.98


def test_a_phase_beyond_the_end_of_its_range():
    with pm.Model() as model:
        wave = pm.math.sin(T / 2 + pm.Uniform("phase", 0, 2 * np.pi, initval=1))
        around_a_level(wave, np.sin(T / 2 - 0.05))
    assert statistic(fitted(model)[0].fit, "phase", "estimate") == pytest.approx(6.233, abs=0.005)


def test_the_weights_of_a_mixture_swap_with_its_labels():
    y = NOISE * np.where(np.random.default_rng(1).random(T.size) < 0.3, 6, 1)
    with pm.Model() as model:
        level = walk("level", 0.03, shape=T.size)[:, None]
        sds = pm.HalfNormal("sds", 3, shape=2, initval=[1, 2])
        pm.NormalMixture("y", pm.Dirichlet("weights", [1, 1]), level, sigma=sds, observed=y)
    assert "swap of the labels in 'sds', 'weights'" in fitted(model)[1]


@pytest.mark.slow
def test_a_change_point_that_the_chains_miss():
    with pm.Model() as model:
        shift = pm.Normal("shift", 0, 2) * (pm.DiscreteUniform("when", 0, 120) < T)
        around_a_level(shift, NOISE + 1.5 * (T > 55) - 2.6 * (T > 100))
    result, said = sampled(model, initvals={"when": 55, "shift": 1.0})
    assert float(result.posterior["when"].median()) == 100  # our own steps jump between modes
    assert "several modes" not in said

    by_pymc = {"init": "adapt_diag"}
    result, said = sampled(model, initvals={"when": 55, "shift": 1.0}, **by_pymc)
    assert float(result.posterior["when"].median()) == 55
    assert "'shift', 'when' has several modes" in said
    when = int(re.search(r"when = (\d+)", said)[1])
    result, said = sampled(model, initvals={"when": when, "shift": -2.0}, **by_pymc)
    assert float(result.posterior["when"].median()) == 100
    assert "several modes" not in said


def test_known_modes_outlast_a_search_that_fails(monkeypatch):
    def fail(self):
        raise np.linalg.LinAlgError

    engine = planner_for(multimodal.narrow_pulse(0), None).plan(Task(Purpose.FITTING, "auto")).first
    objective = Unconstrained.for_sampling(engine.form)
    size = objective.owners.size
    nowhere = np.zeros(size, dtype=bool)
    here, there = (
        Maximum(np.full(size, x), 0.0, np.eye(size), nowhere, True, nowhere) for x in (-2.0, 2.0)
    )

    def two_peaks(x):
        offset = min(x - here.x, x - there.x, key=np.linalg.norm)
        return -offset @ offset / 2, -offset

    monkeypatch.setattr(search._Search, "run", fail)
    modes = search.find_modes(engine, objective, two_peaks, here, known=[search.Mode(there)])
    assert [x.top.x[0] for x in modes] == [-2, 2]

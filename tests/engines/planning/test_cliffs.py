"""Beside the usual models `sample` stays exact, keeps out of Python, and leaves a slow route."""

import logging
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.likelihood.estimator import Estimator
from pymc_ssm_is._engines.likelihood.fixed_seed import FixedSeedLikelihood
from pymc_ssm_is._engines.planning.regimes import planner_for
from pymc_ssm_is._errors import collecting
from pymc_ssm_is._inference.mcmc import independence, whitened_chains
from pymc_ssm_is._inference.mcmc.whitened_chains import WhitenedChains
from pymc_ssm_is._methods import FixedSites
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition import state_space

from ... import oracle
from ...models import QUIET, ar1, assert_mean, assert_same_posterior, counts, walk

SHORT = {"draws": 100, "tune": 100, "chains": 1, "compute_convergence_checks": False, **QUIET}


@pytest.fixture
def _no_surrogate(monkeypatch):
    monkeypatch.setattr(WhitenedChains, "on_polynomial", lambda *_: None)
    monkeypatch.setattr(WhitenedChains, "on_pairs", lambda *_: None)


def sparse_counts():
    y = np.random.default_rng(0).poisson(np.exp(np.sin(np.arange(60) / 3)))
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(ar1("x", 0.8, pm.HalfNormal("sigma"), shape=60)), observed=y)
    return model, y


def assert_is_the_posterior_of_quadrature(result, y):
    sigmas = np.linspace(0.02, 1.4, 47)
    logp = lambda s: stats.poisson.logpmf(y, np.exp(s))  # noqa: E731
    grids, values, _, smoothed = zip(
        *(oracle.ar1_on_grid(logp, 0.8, s, 201) for s in sigmas), strict=True
    )
    weights = special.softmax(values + stats.halfnorm.logpdf(sigmas))
    for power in (1, 2):
        paths = [p @ grid**power for p, grid in zip(smoothed, grids, strict=True)]
        for name, given_sigma in (("sigma", sigmas**power), ("x", paths)):
            exact = np.average(given_sigma, 0, weights)
            assert_mean(result.posterior[name] ** power, exact, errors=4.5)


@pytest.mark.usefixtures("_no_surrogate")
def test_chains_on_fixed_sites_give_the_posterior_of_quadrature():
    model, y = sparse_counts()
    result = ssm.sample(2000, model=model, chains=2, **QUIET)
    attrs = result.importance.attrs
    assert (attrs["engine"], attrs["method"], attrs["interpolated"]) == ("kalman", "parabolas", 0)
    assert_is_the_posterior_of_quadrature(result, y)


@pytest.mark.usefixtures("_no_surrogate")
@pytest.mark.parametrize("joint_gradients", [1, 19])  # too few for any chain, or for the pilot
def test_a_slow_route_is_left_for_the_series_in_standard_units(
    monkeypatch, caplog, joint_gradients
):
    monkeypatch.setattr(state_space, "JOINT_GRADIENTS", joint_gradients)
    model, y = sparse_counts()
    with model:
        pm.HalfCauchy("unused", 1, shape=5)  # which takes NUTS some more steps
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        result = ssm.sample(2000, model=model, chains=2, **QUIET)
    assert "slower than sampling the joint model" in caplog.text
    assert "NUTS takes 'x' in standard units" in caplog.text
    assert result.importance.attrs["engine"] == "joint"
    assert_is_the_posterior_of_quadrature(result, y)


@pytest.mark.parametrize("is_general", [False, True])
def test_fixed_sites_touch_laplace_at_their_point_and_have_their_own_gradient(is_general):
    with pm.Model() as model:
        level = pm.Normal("mean") + ar1("x", pm.Beta("phi", 2, 2), pm.HalfNormal("s"), shape=30)
        pm.NegativeBinomial("y", pt.exp(level), pm.Gamma("alpha", 4, 1), observed=counts())
    forms = planner_for(model, None).forms
    space = forms.general() if is_general else forms.space
    inputs = space.inputs_at(space.initial_point())
    space = space.starting_from(inputs)
    fixed, laplace = (
        FixedSeedLikelihood(Estimator(space, x), 0).compiled()
        for x in (FixedSites(), ssm.Laplace())
    )
    assert fixed(inputs)[0] == pytest.approx(laplace(inputs)[0], abs=1e-7)
    away = 1.1 * inputs + 0.05
    assert abs(fixed(away)[0] - laplace(away)[0]) > 1e-4
    steps = 1e-6 * np.eye(away.size)
    differences = [(fixed(away + h)[0] - fixed(away - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(fixed(away)[1], differences, atol=1e-5)


def adstock(saturate=pt.tanh):
    rng = np.random.default_rng(0)
    spend = rng.gamma(2, 0.3, (40, 3))
    with pm.Model() as model:
        carry = lambda x, last, a: x + a * last  # noqa: E731
        inputs = (
            [pt.as_tensor(spend)],
            [pt.zeros(3, "float64")],
            [pm.Beta("decay", 4, 4, shape=3)],
        )
        stock = pytensor.scan(carry, *inputs, return_updates=False)
        effect = saturate(stock) @ pm.LogNormal("size", -1, 0.5, shape=3)
        base = walk("base", pm.LogNormal("sigma", -2, 0.5), shape=40)
        pm.Normal("y", base + effect, 0.5, observed=rng.normal(1, 0.5, 40))
    return model


def test_no_step_of_the_chains_goes_through_python(monkeypatch):
    calls, plain = [], Unconstrained.plus
    monkeypatch.setattr(Unconstrained, "plus", lambda *args: calls.append(1) or plain(*args))
    counted = []
    for draws in (10, 1000):
        ssm.sample(model=adstock(), **SHORT | {"draws": draws})
        counted.append(len(calls) - sum(counted))
    assert counted[1] < counted[0] + 100


@pytest.mark.slow
def test_a_long_run_on_priors_without_a_tape_is_compiled(caplog):
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        result = ssm.sample(5000, model=adstock(lambda x: pt.log(pt.i0(x))), chains=1, **QUIET)
    assert "only PyTensor can compile" in caplog.text
    assert result.importance.attrs["latents"] == "base"


def centred_scales(family=pm.LogNormal):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + 0.15 * rng.normal(size=(6, 25)).cumsum(1)))
    with pm.Model() as model:
        typical, spread = pm.Normal("typical", -2, 0.5), pm.Gamma("spread", 4, 10)
        if family is pm.LogNormal:
            sigma = pm.LogNormal("sigma", typical, spread, shape=6)
        else:
            sigma = family("sigma", mu=pt.exp(typical), sigma=0.15 * spread, shape=6)
        pm.Poisson("y", pt.exp(walk("x", sigma, 2, shape=(6, 25))), observed=y)
    return model


def drifting_volatilities():
    rng = np.random.default_rng(0)
    y = (np.exp(np.sin(np.arange(40) / 6) - 1) * rng.normal(size=40)).cumsum()
    with pm.Model() as model:
        g = walk("g", pm.Gamma("g_sd", 8, 40), -1, 0.5, shape=40)
        trend = (pt.exp(g) * pm.Normal("z", shape=40)).cumsum()
        h = walk("h", pm.Gamma("h_sd", 8, 80), -0.5, 0.2, shape=40)
        pm.Normal("y", trend, pt.exp(h), observed=y + 0.6 * rng.normal(size=40))
    return model


def test_a_hierarchy_without_a_mode_is_centred_on_a_pilot():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + 0.15 * rng.normal(size=(20, 25)).cumsum(1)))

    def sampled(is_truncated):
        with pm.Model():
            typical, spread = pm.Normal("typical", 0.15, 0.02), pm.HalfNormal("spread", 0.01)
            if is_truncated:  # so far out that it makes no difference
                sigma = pm.TruncatedNormal("sigma", typical, spread, lower=0, shape=20)
            else:
                sigma = pm.Normal("sigma", typical, spread, shape=20)
            pm.Poisson("y", pt.exp(walk("x", sigma, 2, shape=(20, 25))), observed=y)
            with collecting():  # as any NUTS does on a funnel, it may diverge
                return ssm.sample(chains=2, var_names=[], **QUIET)

    ours, non_centred = sampled(True), sampled(False)
    assert ours.importance.attrs["engine"] == "sparse"
    assert_same_posterior(ours, non_centred, ["typical", "spread"])


def test_terms_of_many_signals_go_to_the_general_form_and_keep_their_likelihood():
    with pm.Model() as model:
        rates = pt.exp(walk("x", pm.HalfNormal("sigma", 0.3), shape=32))
        pm.Poisson("y", rates[2:] + rates[1:-1] + rates[:-2], observed=counts())
    assert "nonlinear: sample, fit" in ssm.describe(model)
    ours, linear = (
        ssm.compile_likelihood(model, method=x, random_seed=0)({"sigma": 0.2}).value
        for x in ("auto", "laplace")
    )
    assert ours == pytest.approx(linear, abs=0.1)


def test_a_diagonal_var_has_a_sparse_precision_and_the_likelihood_of_its_series():
    y = np.random.default_rng(0).normal(size=(15, 3))
    point = {"phi": np.array([0.2, -0.5, 0.8]), "sd": np.array([0.5, 1.0, 1.5])}
    with pm.Model() as model:
        phi, sd = pm.Uniform("phi", -1, 1, shape=3), pm.HalfNormal("sd", shape=3)
        pm.Normal("y", ssm.VAR("x", pt.diag(phi), pt.diag(sd**2), shape=y.shape), observed=y)
    lags = abs(np.subtract.outer(np.arange(15), np.arange(15)))
    exact = sum(
        stats.multivariate_normal(cov=s**2 / (1 - a**2) * a**lags + np.eye(15)).logpdf(series)
        for a, s, series in zip(*point.values(), y.T, strict=True)
    )
    forms = planner_for(model, None).forms
    for form in (forms.space, forms.sparse()):
        value = form.program.run(form.inputs_at(point)).value + form.other_observations(point)
        assert value == pytest.approx(exact)


def test_a_trend_is_integrated_out_given_its_volatilities(caplog):
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        a, b = (
            ssm.sample(model=drifting_volatilities(), cores=n, **SHORT | {"chains": 2})
            for n in (1, 2)
        )
    assert a.importance.attrs["latents"] == "z"
    assert "NUTS takes 'g', 'h' in standard units" in caplog.text
    assert a.posterior.equals(b.posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [centred_scales, partial(centred_scales, pm.Gamma), drifting_volatilities]
)
def test_the_posterior_is_that_of_a_long_joint_run(build):
    model = build()
    ours = ssm.sample(2000, model=model, chains=2, **QUIET)
    assert not ours.sample_stats["diverging"].any()
    joint = pm.sample(
        10_000, model=model, chains=2, nuts_sampler="nutpie", target_accept=0.95, **QUIET
    )
    assert_same_posterior(ours, joint, [x.name for x in model.free_RVs])


@pytest.mark.parametrize(("target_accept", "runs"), [(None, [0.9, 0.99]), (0.85, [0.85])])
def test_chains_that_diverge_on_a_surrogate_run_again(monkeypatch, target_accept, runs):
    asked, plain = [], WhitenedChains._once_on

    def diverging_at_first(self, *args):
        chains = plain(self, *args)
        asked.append(args[-1].target_accept)
        chains.groups["sample_stats"]["diverging"][0, 0] = len(asked) == 1
        return chains

    monkeypatch.setattr(WhitenedChains, "_once_on", diverging_at_first)
    result = ssm.sample(model=centred_scales(), chains=2, target_accept=target_accept, **QUIET)
    assert asked == runs
    assert result.sample_stats["diverging"][0, 0] == (len(runs) == 1)


def test_a_surrogate_is_the_same_on_any_number_of_cores():
    a, b = (ssm.sample(model=centred_scales(), chains=2, cores=n, **QUIET) for n in (1, 2))
    assert a.importance.attrs["interpolated"]
    assert a.posterior.equals(b.posterior)


@pytest.mark.parametrize("functions", [25, 40])  # the second are more than any state may hold
def test_a_very_large_basis_is_left_to_the_joint_model(functions):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern32(2, ls=pm.Gamma("length", 4, 10))
        basis = pm.gp.HSGP([functions] * 2, c=2.0, cov_func=kernel)
        pm.Poisson("y", pt.exp(basis.prior("f", rng.random((30, 2)))), observed=counts())
    assert "joint: sample" in ssm.describe(model)


@pytest.mark.slow
def test_standard_units_are_left_if_the_trouble_lies_elsewhere(caplog):
    with pm.Model() as model:
        hazard = pm.Gamma("hazard", 0.01, 0.01, shape=30) * pt.exp(walk("x", 1.0, shape=30))
        pm.Poisson("y", hazard, observed=np.arange(30) % 4 == 0)
    with caplog.at_level(logging.INFO, "pymc.ssm_is"), collecting():
        result = ssm.sample(model=model, **SHORT)
    assert "many steps in standard units too" in caplog.text
    assert result.importance.attrs["engine"] == "joint"


def test_standard_units_serve_where_a_slope_is_0_at_the_initial_point(caplog):
    model = drifting_volatilities()
    with model:
        pm.Normal("total", pm.Logistic("parts", shape=2).sum(), observed=0)
    with caplog.at_level(logging.INFO, "pymc.ssm_is"):
        ssm.sample(model=model, **SHORT)
    assert "in standard units" in caplog.text
    assert "as it is written" not in caplog.text


@pytest.mark.slow
@pytest.mark.usefixtures("_no_surrogate")
def test_chains_that_stick_are_left_for_the_joint_model_and_not_for_particles(monkeypatch):
    monkeypatch.setattr(whitened_chains, "_STUCK_STEPS", 0)
    monkeypatch.setattr(independence, "run", lambda *_: None)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 0.3)
        step = lambda x: pm.Normal.dist(x + 0.5 - pt.exp(x) / 10, sigma)  # noqa: E731
        x = ssm.Markov("x", pm.Normal.dist(1.5, 1), step, shape=30)
        pm.Poisson("y", pt.exp(x), observed=counts())
    with collecting():
        result = ssm.sample(model=model, **SHORT | {"draws": 1000})
    assert result.importance.attrs["engine"] == "joint"

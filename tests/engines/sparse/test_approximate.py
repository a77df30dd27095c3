"""The posterior under the Gaussian sites, its surrogate, and the chains of the latents."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssm_is._engines.sparse.approximate import ApproximatePosterior
from pymc_ssm_is._engines.sparse.path_chains import PathChains
from pymc_ssm_is._engines.sparse.reference import find_reference
from pymc_ssm_is._errors import Unsuited
from pymc_ssm_is._inference.mcmc import pair_surrogate
from pymc_ssm_is._inference.mcmc.interpolated import DRAWS, Interpolator
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._ops.precision_program import Workspace

from ... import oracle, structured
from ...models import ar1


def reference_of(model):
    form = structured.form_of(model)
    objective = Unconstrained.for_sampling(form)
    return find_reference(objective, objective.unconstrain(form.initial_point()))


def differences(f, x):
    return [(f(x + h)[0] - f(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(x.size)]


@pytest.mark.parametrize("name", ["regression", "pooled", "places", "two_signals", "league"])
def test_the_gradient_is_that_of_the_value_in_every_lane(name):
    found, (_, quadrature) = reference_of(getattr(structured, name)())
    f = ApproximatePosterior(found.objective, quadrature)
    xs = found.points(5, np.random.default_rng(0))
    for x, (value, gradient) in zip(xs, f.many(xs), strict=True):
        assert value == pytest.approx(f(x)[0], abs=1e-9)
        np.testing.assert_allclose(gradient, differences(f, x), atol=1e-5)


@pytest.mark.parametrize("name", ["pooled", "heavy_coefficients"])
def test_the_surrogate_is_near_the_posterior_and_serves_nowhere_else(name):
    reference = reference_of(getattr(structured, name)())
    found, (_, quadrature) = reference
    exact = ApproximatePosterior(found.objective, quadrature)
    pairs = Interpolator(exact).fit(found.points(DRAWS, rng := np.random.default_rng(0)), rng)
    surrogate = pairs.compiled()
    xs = found.points(40, np.random.default_rng(1))
    assert 0 < np.median([abs(surrogate(x)[0] - exact(x)[0]) for x in xs]) < 0.3
    np.testing.assert_allclose(surrogate(xs[0])[1], differences(surrogate, xs[0]), atol=1e-4)
    assert np.isnan(surrogate(found.centre + 3)[0])


@pytest.mark.parametrize("name", ["regression", "pooled", "places", "two_signals"])
def test_the_compiled_posterior_is_the_same(name):
    found, (_, quadrature) = reference_of(getattr(structured, name)())
    f = ApproximatePosterior(found.objective, quadrature)
    compiled = found.objective.compiled(Workspace(f.workspace.program, quadrature).compiled())
    for x in found.points(3, np.random.default_rng(0)):
        np.testing.assert_allclose(np.hstack(compiled(x)), np.hstack(f(x)), atol=1e-9)


def test_a_function_that_is_no_sum_of_pairs_gets_no_surrogate():
    def triples(x):
        return 5 * x.prod(axis=1), 5 * np.roll(x, 1, 1) * np.roll(x, 2, 1)

    rng = np.random.default_rng(0)
    typical = rng.normal(size=(pair_surrogate.POINTS + pair_surrogate.TRIALS, 3))
    assert pair_surrogate.fit_pairs(triples, typical, np.zeros(3, bool), rng) is None


def test_path_chains_have_the_exact_posterior_where_that_is_skewed():
    y = np.tile([0, 0, 0, 1, 0, 0, 4, 0], 5)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(ar1("x", 0.6, 1.2, shape=40)), observed=y)
    found, reference = reference_of(model)
    program = found.objective.space.in_lanes
    path_chains = PathChains(program, reference, np.random.default_rng(0))
    workspace = Workspace(program, reference.quadrature)
    workspace.load(reference.inputs[None])
    paths = []
    for _ in range(3000):
        path_chains.move()
        paths.append(workspace.latents(path_chains.now))
    paths = np.hstack(paths)

    grid, _, _, smoothed = oracle.ar1_on_grid(
        lambda s: stats.poisson.logpmf(y, np.exp(s)), 0.6, 1.2
    )
    mean = smoothed @ grid
    np.testing.assert_allclose(paths.mean(axis=1), mean, atol=0.04)
    for power, tolerance in ((2, 0.03), (3, 0.2)):  # a Gaussian has no third moment
        exact = (smoothed * (grid - mean[:, None]) ** power).sum(axis=1).mean()
        assert stats.moment(paths, power, axis=1).mean() == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(
    ("link", "mean"), [(pm.math.exp, 1e7), (lambda x: 1e-4 * pm.math.exp(x), 50), (lambda x: x, 30)]
)
def test_the_centre_is_found_from_far_away(link, mean):
    y = np.random.default_rng(0).poisson(mean, 30)
    with pm.Model() as model:
        level = pm.Normal("start", 1, 30) + structured.steps("z", pm.HalfNormal("sigma", 0.01), 30)
        pm.Poisson("y", link(level), observed=y)
    rates = link(reference_of(model)[1].quadrature.centre)
    assert np.mean(getattr(rates, "eval", lambda: rates)()) == pytest.approx(y.mean(), rel=0.01)


def test_an_undetermined_flat_effect_is_noticed():
    with pm.Model() as model:
        signal = pm.Flat("a") + pm.Flat("b") + ar1("x", 0.5, pm.HalfNormal("sigma"), shape=20)
        pm.Binomial("y", 5, logit_p=signal, observed=np.arange(20) % 5)
    with pytest.raises(Unsuited):
        reference_of(model)

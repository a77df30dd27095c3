"""The sparse precision form, against dense algebra and against the Kalman filter."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition import sparse_space
from pymc_ssm_is._recognition.general_space import GeneralSpace
from pymc_ssm_is._recognition.recognise import recognise

from .. import structured
from ..models import laplace, walk
from ..structured import LINE, at_mode, form_of, steps
from .generated.idioms import generated
from .generated.seeds import seeds

Y = np.random.default_rng(0).normal(size=(6, 5))
LAPLACIAN = np.diag(LINE.sum(0)) - LINE
#: An effect of six places with the hyperparameter s, and its precision or its covariance.
EFFECTS = {
    "Normal": (lambda s: pm.Normal("u", 0, s, shape=6), lambda s: s**2 * np.eye(6)),
    "non-centred": (lambda s: s * pm.Normal("u", shape=6), lambda s: s**2 * np.eye(6)),
    "zero sum": (lambda s: pm.ZeroSumNormal("u", s, shape=6), lambda s: s**2 * (np.eye(6) - 1 / 6)),
    "CAR": (
        lambda s: pm.CAR("u", np.zeros(6), LINE, s, 1 / s),
        lambda s: s * np.linalg.inv(np.diag(LINE.sum(0)) - s * LINE),
    ),
    "ICAR": (
        lambda s: s * pm.ICAR("u", LINE, zero_sum_stdev=0.1),
        lambda s: s**2 * np.linalg.inv(LAPLACIAN + 1 / 0.6**2),
    ),
    "MvNormal": (
        lambda s: pm.MvNormal("u", np.zeros(6), s * np.eye(6) + 1),
        lambda s: s * np.eye(6) + 1,
    ),
    "second differences": (
        lambda s: steps("u", s, 6).cumsum(),
        lambda s: s**2 * np.tri(6) @ np.tri(6) @ (np.tri(6) @ np.tri(6)).T,
    ),
}


def path_moments(form, workspace):
    """Return the mean and the covariance of the latents, from the paths of unit vectors."""
    state, paths = workspace.new_chain_state(), []
    for u in np.vstack([np.zeros(form.in_lanes.n), np.eye(form.in_lanes.n)]):
        state.u[:] = u[:, None]
        workspace.find_path(state)
        paths.append(workspace.latents(state)[:, 0])
    root = np.array(paths[1:]) - paths[0]
    return paths[0], root.T @ root


@pytest.mark.parametrize("kind", EFFECTS)
def test_an_effect_beside_a_trend_is_the_dense_solution(kind):
    effect, covariance = EFFECTS[kind]
    with pm.Model() as model:
        trend = walk("trend", 0.3, shape=5)
        pm.Normal("y", effect(pm.Beta("s", 2, 2))[:, None] + trend, 0.5, observed=Y)
    form = form_of(model)
    assert form.latents == ["trend", "u"]

    of_trend = 1 + 0.09 * np.minimum.outer(np.arange(5), np.arange(5))
    Z = np.hstack([np.tile(np.eye(5), (6, 1)), np.repeat(np.eye(6), 5, axis=0)])
    errors = []
    for s in (0.2, 0.7):
        prior = linalg.block_diag(of_trend, covariance(s))
        of_y = Z @ prior @ Z.T + 0.25 * np.eye(30)
        value, workspace = at_mode(form, {"s": np.array(s)})
        exact = stats.multivariate_normal(cov=of_y).logpdf(Y.ravel())
        errors.append(value - exact)
        assert laplace(model, {"s": s}, latents=["trend", "u"]) == pytest.approx(exact, abs=1e-8)

        gain = np.linalg.solve(of_y, Z @ prior).T
        mean, cov = path_moments(form, workspace)
        to_effect = {"non-centred": s, "ICAR": s, "second differences": s * np.tri(6) @ np.tri(6)}
        B = linalg.block_diag(np.eye(5), np.dot(to_effect.get(kind, 1), np.eye(6)))
        np.testing.assert_allclose(B @ mean, gain @ Y.ravel(), atol=1e-9)
        np.testing.assert_allclose(B @ cov @ B.T, prior - gain @ Z @ prior, atol=1e-9)
    assert errors[0] == pytest.approx(errors[1], abs=1e-9)  # the lanes leave a constant out


def test_rows_that_repeat_a_design_are_kept_once():
    rng = np.random.default_rng(1)
    knot, y = rng.integers(5, size=400), rng.normal(size=400)
    with pm.Model() as model:
        pm.Normal("y", walk("x", 0.3, shape=5)[knot], pm.HalfNormal("noise"), observed=y)
    form = form_of(model)
    assert form.in_lanes.tables.repeats.size == 10
    cov = 1 + 0.09 * np.minimum.outer(knot, knot) + 0.64 * np.eye(400)
    exact = stats.multivariate_normal(cov=cov).logpdf(y)
    assert at_mode(form, {"noise": np.array(0.8)})[0] == pytest.approx(exact)


def test_merged_starts_give_the_same_posterior_for_less_work(monkeypatch):
    model, point = structured.league(), {"sigma": np.array(0.1)}
    merged = form_of(model)
    monkeypatch.setattr(sparse_space, "_WORTH_MERGING", 0)
    apart = sparse_space.build_sparse(merged.snapshot, merged.latents)
    assert merged.in_lanes.operations < 0.7 * apart.in_lanes.operations
    (value, workspace), (_, other) = at_mode(merged, point), at_mode(apart, point)
    assert value == pytest.approx(laplace(model, point, latents=merged.latents))
    for a, b in zip(path_moments(merged, workspace), path_moments(apart, other), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_work_is_linear_in_the_series_under_a_shared_trend():
    few, many = (form_of(structured.shared_trend(x, 20)).in_lanes.operations for x in (30, 300))
    assert many < 12 * few


def test_effects_that_are_not_linear_stay_hyperparameters():
    with pm.Model() as model:
        level = pm.Normal("loading", 1) * walk("level", 0.3, shape=5)
        signal = level + pm.Normal("shift") + pm.Normal("root") ** 2 * np.arange(5)
        pm.Normal("y", signal, pm.math.exp(pm.Normal("log_sd")), observed=Y[0])
    form = form_of(model)
    assert form.latents == ["level", "shift"]
    assert form.hyperparameters == ["loading", "root", "log_sd"]


@pytest.mark.parametrize("seed", seeds(20))
def test_generated_model_has_the_laplace_value_of_the_filter(seed):
    model, reference, is_smooth = generated(seed)
    names = [x.name for x in reference.free_RVs if x.name not in ("y_unobserved", "effect")]
    try:
        space = recognise(model, names)
    except ssm.ModelError:
        assert not is_smooth
        return
    if isinstance(space, GeneralSpace):
        pytest.skip("The filter does not take this model.")
    point = space.initial_point()
    value, _ = at_mode(form_of(model, names), point)
    assert value == pytest.approx(laplace(model, point, latents=names), abs=1e-6)

"""Models of common idioms are accepted, and have the Laplace value of PyMC's joint density."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ...models import laplace, walk
from ..dense import dense_laplace
from .idioms import FAMILIES, generated
from .seeds import seeds


@pytest.mark.parametrize(("observe", "draw"), FAMILIES[:2])
def test_a_scalar_state_under_signals_that_are_constant(observe, draw):
    with pm.Model() as model:
        x = walk("x", 0.3, shape=8)
        observe(x, draw(np.random.default_rng(0), 8))
    exact = dense_laplace(model, [x])
    assert laplace(model) == pytest.approx(exact, abs=1e-5)
    paths = ssm.compile_likelihood(model, method=ssm.Laplace(20_000))({}, 1)
    for method in ("auto", ssm.EIS(0)):
        assert ssm.compile_likelihood(model, method=method)({}, 1).value == pytest.approx(
            paths.value, abs=0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(16))
def test_generated_model(seed):
    model, reference, is_smooth = generated(seed)
    names = [x.name for x in reference.free_RVs if x.name not in ("y_unobserved", "effect")]
    start = reference.initial_point()
    params = {}
    if "effect" in reference.named_vars:
        (effect,) = reference.replace_rvs_by_values([reference["effect"]])
        params["effect"] = reference.compile_fn(
            effect, mode="FAST_COMPILE", inputs=reference.value_vars, on_unused_input="ignore"
        )(start)
    try:
        value = laplace(model, params, latents=names)
    except ssm.ModelError:
        if is_smooth:
            raise
        return
    latents = [reference[x] for x in names]
    if "y_unobserved" in reference.named_vars and reference["y"].ndim > 1:
        latents.append(reference["y_unobserved"])  # PyMC has no density of the seen values alone
    assert value == pytest.approx(dense_laplace(reference, latents, start), abs=1e-5)

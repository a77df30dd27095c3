"""The marginal model under the JAX backend, in new processes, since JAX starts threads."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from .. import structured
from ..models import QUIET, assert_same_posterior, small


def gradients_agree():
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    for model, latents in ((small(), None), (structured.shared_trend(40, 12), "all")):
        marginal = ssm.marginalize(model, latents=latents, random_seed=1)
        point = {name: x + 0.1 for name, x in marginal.initial_point().items()}
        values = [point[x.name] for x in marginal.value_vars]
        value, gradient = jax.value_and_grad(get_jaxified_logp(marginal))(values)
        assert value == pytest.approx(marginal.compile_logp()(point), abs=1e-8)
        flat = np.concatenate([np.ravel(x) for x in gradient])
        np.testing.assert_allclose(flat, marginal.compile_dlogp()(point), atol=1e-8)


def numpyro_samples():
    options = {"draws": 500, "tune": 300, "chains": 2, **QUIET}
    usual = ssm.sample(model=small(), **options)
    marginal = ssm.marginalize(small(), random_seed=1)
    assert_same_posterior(
        pm.sample(model=marginal, nuts_sampler="numpyro", **options), usual, ["sigma"]
    )
    ours = ssm.sample(model=small(), nuts_sampler="numpyro", **options)
    assert_same_posterior(ours, usual, ["sigma", "level"])


@pytest.mark.parametrize(
    "check", [gradients_agree, pytest.param(numpyro_samples, marks=pytest.mark.slow)]
)
def test_in_a_new_process(check):
    code = f"from tests.ops.test_jax_callback import *; {check.__name__}()"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


def test_jax_is_not_imported_until_it_is_needed():
    code = "import sys, pymc_ssm_is; assert 'jaxlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)

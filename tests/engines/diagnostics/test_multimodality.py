"""A latent path that may take either branch of its link is not reported as if it took one."""

import warnings

import numpy as np
import pytest

import pymc_ssm_is as ssm

from ... import multimodal
from ...models import QUIET


@pytest.mark.parametrize("seed", multimodal.SEEDS)
@pytest.mark.parametrize("build", [multimodal.square, multimodal.sine])
def test_a_path_that_may_change_branch_part_of_the_way_along(build, seed):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ssm.sample(model=build(seed), **QUIET)
    assert any("'x' has a second mode" in str(x.message) for x in caught)


@pytest.mark.parametrize(("build", "turn"), [(multimodal.square, 0), (multimodal.sine, np.pi / 2)])
def test_particles_take_both_branches_of_a_markov_process(build, turn):
    x = ssm.sample(model=build(0, is_linear=False), **QUIET).posterior["x"]
    assert 0.25 < float((x[..., 57] > turn).mean()) < 0.75

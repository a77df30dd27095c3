"""The schemes that choose parents."""

import numpy as np
import pytest
from scipy import stats

from pymc_ssm_is._kernels.filters import resampling


@pytest.mark.parametrize("scheme", range(4))
def test_resampling_gives_each_particle_its_expected_copies(scheme):
    w = np.array([0.0, 0.42, 0.03, 0.0, 0.2, 0.35, 0.0])
    copies = np.array(
        [np.bincount(resampling.choose(scheme, key, w, 7), minlength=7) for key in range(4000)]
    )
    assert np.all(np.abs(copies.mean(axis=0) - 7 * w) <= 4 * stats.sem(copies))
    assert scheme == 0 or np.all(copies.var(axis=0) <= 0.6 * 7 * w * (1 - w) + 0.25 * (w > 0))

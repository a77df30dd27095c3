"""NUTS on the latents, where every approximation has refused."""

import numpy as np
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.kalman.engine import KalmanEngine
from pymc_ssm_is._errors import Unsuited

from ...models import QUIET, assert_smoothed, counts
from ...panels import ar_counts, on_grid


@pytest.mark.slow
def test_smooth_falls_back_to_the_joint_model(monkeypatch):
    def refuse(*args):
        raise Unsuited("this test says so")

    monkeypatch.setattr(KalmanEngine, "smooth", refuse)
    y = counts(12)
    result = ssm.smooth(model=ar_counts(y), **QUIET)
    assert result.importance.attrs["engine"] == "joint"
    grid, _, _, laws = on_grid(y)
    assert_smoothed(result.smoothed["x"], laws @ grid, errors=4.5)
    _, sd, _ = result.smoothed["x"].to_numpy()
    np.testing.assert_allclose(sd, np.sqrt(laws @ grid**2 - (laws @ grid) ** 2), rtol=0.1)
    with pytest.raises(ssm.ModelError, match="this test says so"):
        ssm.smooth(model=ar_counts(y), method="eis", **QUIET)

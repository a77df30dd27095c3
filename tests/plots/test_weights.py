"""The plot of the importance weights."""

import numpy as np
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, small


def test_plot_weights():
    result = ssm.smooth({"sigma": 0.3}, model=small(), **QUIET)
    ax = ssm.plot_weights(result)
    weights = np.exp(result.importance["log_weight"])
    assert ax.lines[0].get_xdata()[0] == pytest.approx(weights.max() / weights.mean())
    assert ssm.plot_weights(result, ax=ax) is ax
    with pytest.raises(ValueError, match="no `importance` group"):
        ssm.plot_weights({})

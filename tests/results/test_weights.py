"""The diagnostics of importance weights."""

import numpy as np
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._results.weights import Weights


def test_a_good_efficiency_does_not_hide_an_infinite_variance():
    # Example 3.2 of Heyder's thesis: a scale mixture, sampled from its narrow component.
    samples = np.random.default_rng(0).standard_normal((100, 1, 2000))
    runs = [Weights(np.log1p(stats.norm.pdf(x, 0, 10) / stats.norm.pdf(x))) for x in samples]
    hidden = [x for x in runs if x.efficiency > 0.3]
    caught = [x for x in hidden if x.has_heavy_tail]
    assert len(caught) > 2 / 3 * len(hidden) > 30
    with pytest.warns(ssm.ReliabilityWarning, match="variance is probably infinite"):
        caught[0].check(100, "a test", "")


@pytest.mark.parametrize(("k", "finite"), [(0.2, True), (0.9, False)])
def test_tail_diagnostics_on_pareto_weights(k, finite):
    weights = Weights(np.log(stats.genpareto.rvs(k, size=(1, 40_000), random_state=0)))
    assert weights.pareto_k == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(600))
    assert (weights.finite_variance_p > 0.01) == finite

"""The independence sampler gives the posterior, or nothing."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pymc_ssm_is._inference.mcmc import independence
from pymc_ssm_is._inference.mcmc.options import Options
from pymc_ssm_is._objective.normal_approximation import NormalApproximation
from pymc_ssm_is._objective.proposal import Proposal

FLAT_PRIOR = SimpleNamespace(forward=lambda x: (x, 0.0), naturals=lambda xs: {"x": xs})
OPTIONS = Options(draws=2000, chains=2, cores=1, progressbar=False)


def chains_on(log_likelihood, size):
    found = NormalApproximation(FLAT_PRIOR, np.zeros(size), np.eye(size))
    return independence.run(found, log_likelihood, np.random.default_rng(0), OPTIONS)


def test_a_skewed_and_curved_posterior_is_sampled():
    def curved(x):
        return stats.loggamma(2).logpdf(x[0]) - 0.5 * (x[1] - 0.3 * x[0] ** 2) ** 2

    first, second = chains_on(curved, 2).draws["x"].T
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    for shares in (stats.loggamma(2).cdf(first), stats.norm.cdf(second - 0.3 * first**2)):
        np.testing.assert_allclose(np.quantile(shares, levels), levels, atol=0.03)


@pytest.mark.parametrize(
    "log_likelihood",
    [lambda x: np.nan, lambda x: -0.5 * (x[0] / 3) ** 2 - 500 * np.sum((x[1:] - x[0] ** 2) ** 2)],
    ids=["no value", "a thin ridge"],
)
def test_a_posterior_that_the_proposal_misses_gives_no_chains(log_likelihood):
    assert chains_on(log_likelihood, 5) is None


def test_a_mixture_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    plain = Proposal(rng.normal(size=(500, 2)))
    zs = plain.draw(2000, rng)
    mixture = independence._Mixture(plain, zs, zs[:, 0].clip(max=3))
    zs = mixture.draw(20_000, rng)
    weights = stats.multivariate_normal([2.5, 0]).pdf(zs) / np.exp(mixture.log_density(zs))
    assert weights.mean() == pytest.approx(1, abs=0.04)
    assert np.average(zs[:, 0], weights=weights) == pytest.approx(2.5, abs=0.04)

"""Leave-one-out densities, against dense and grid computations."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ... import models, oracle
from ...models import QUIET, counts, walk
from ...panels import ar_counts, on_grid, without

exp = pm.math.exp


def leave_one_out(model, params=None, **options):
    result = ssm.smooth(params, model=model, draws=2, var_names=None, **QUIET)
    group = ssm.compute_log_likelihood(result, model=model, **options, **QUIET).log_likelihood
    return {name: x.to_numpy()[0, 0] for name, x in group.items()}


def test_leave_one_out_for_influenza():
    found = leave_one_out(models.influenza(), models.INFLUENZA)["y"]
    assert found.sum() == pytest.approx(-447.162, rel=0.01)


def test_leave_one_out_with_gaps():
    y = without(counts(12), 4)
    exact = [on_grid(y)[1] - on_grid(without(y, k))[1] for k in range(12) if k != 4]
    np.testing.assert_allclose(leave_one_out(ar_counts(y))["y_observed"], exact, atol=0.01)


def test_leave_one_out_of_vectors_and_of_other_variables():
    y, noise = np.random.default_rng(0).normal(size=(6, 2)), np.array([[1, 0.5], [0.5, 2]])
    with pm.Model() as model:
        pm.MvNormal("y", ssm.LocalLevel("x", 0.5, init_sigma=1, shape=(2, 6)).T, noise, observed=y)
        pm.Normal("other", 1, 2, observed=[0.0, 1.0])
    loading = oracle.walk(6, 0.5).loading
    cov = np.kron(loading @ loading.T, np.eye(2)) + np.kron(np.eye(6), noise)

    def logp(kept):
        return stats.multivariate_normal(cov=cov[np.ix_(kept, kept)]).logpdf(y.ravel()[kept])

    rows, found = np.arange(12) // 2, leave_one_out(model)
    np.testing.assert_allclose(found["y"], [logp(rows >= 0) - logp(rows != k) for k in range(6)])
    np.testing.assert_allclose(found["other"], stats.norm.logpdf([0, 1], 1, 2))


def test_leave_one_out_of_a_nonlinear_process():
    y = counts(8)
    with pm.Model() as model:
        law = lambda x: pm.Laplace.dist(0.8 * x, 0.2)  # noqa: E731
        pm.Poisson("y", exp(1 + ssm.Markov("x", pm.Normal.dist(0, 0.3), law, shape=8)), observed=y)
    grid = np.linspace(-5, 5, 1001)
    laws = stats.norm.pdf(grid, 0, 0.3), stats.laplace.pdf(grid, 0.8 * grid[:, None], 0.2)
    logp = lambda y: np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(1 + grid)))  # noqa: E731
    values = [oracle.on_grid(grid, *laws, logp(without(y, k)))[0] for k in range(-1, 8)]
    np.testing.assert_allclose(
        leave_one_out(model)["y"], values[0] - np.array(values[1:]), atol=0.15
    )


def test_compare_prefers_the_negative_binomial():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(2 + 0.05 * rng.normal(size=150).cumsum())))
    results = {}
    for name in ("poisson", "negative binomial"):
        with pm.Model():
            rate = exp(walk("x", pm.HalfNormal("sigma", 0.1), 2, 1, shape=150))
            if name == "poisson":
                pm.Poisson("y", rate, observed=y)
            else:
                pm.NegativeBinomial("y", rate, pm.HalfNormal("alpha", 10), observed=y)
            result = ssm.sample(500, chains=2, **QUIET)
            results[name] = ssm.compute_log_likelihood(result, **QUIET)
            assert "log_likelihood" not in result
    assert az.compare(results).index[0] == "negative binomial"
    assert az.loo(results["negative binomial"], pointwise=True).pareto_k.max() < 0.7

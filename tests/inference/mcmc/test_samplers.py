"""The chains: in processes, on threads, interrupted, and corrected."""

import _thread
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._inference.mcmc import correction, nutpie_sampler

from ... import oracle
from ...models import QUIET, ar1, assert_mean, small


@pytest.mark.slow
def test_chains_in_processes_give_the_same_draws():
    options = {
        "model": small(),
        "tune": 50,
        "chains": 2,
        "cores": 2,
        "nuts_sampler": "pymc",
        **QUIET,
    }
    runs = [
        ssm.sample(20, mp_ctx=x, **options).posterior["rate"]
        for x in ("fork", "spawn", "forkserver")
    ]
    assert runs[0].equals(runs[1])
    assert runs[0].equals(runs[2])


def test_chains_on_threads_give_the_same_draws():
    options = {"model": small(), "tune": 100, "chains": 2, "method": "laplace", **QUIET}
    a, b = (ssm.sample(50, cores=n, **options).posterior["rate"] for n in (1, 2))
    assert a.equals(b)


def test_interruption_returns_the_draws_so_far(monkeypatch, request):
    draws, real = iter(range(10**9)), nutpie_sampler.run_nutpie

    def on_draw(count):
        if next(draws) == 3000:
            _thread.interrupt_main()

    def interrupted(copies, size, start, advance, *rest, **settings):
        return real(copies, size, start, on_draw, *rest, **settings)

    monkeypatch.setattr(nutpie_sampler, "run_nutpie", interrupted)
    # A shell's background job starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    result = ssm.sample(
        200_000, model=small(), tune=50, chains=2, cores=1, method="laplace", **QUIET
    )
    assert 100 < result.posterior.sizes["draw"] < 200_000
    assert result.posterior["rate"].notnull().all()


@pytest.mark.slow
def test_correction_removes_the_error_of_laplace():
    y = np.repeat([0, 1, 1, 0, 0, 0, 1, 0, 1, 1], 8)
    with pm.Model():
        pm.Bernoulli("y", logit_p=ar1("x", 0.8, pm.HalfNormal("sigma", 2), shape=80), observed=y)
        options = {"chains": 2, "method": "laplace", "var_names": [], **QUIET}
        raw, corrected = (ssm.sample(2000, correct=x, **options) for x in (False, True))
    sigmas = np.linspace(0.1, 10, 100)
    logp = lambda s: -np.logaddexp(0, (1 - 2 * y) * s)  # noqa: E731
    values = np.array([oracle.ar1_on_grid(logp, 0.8, s, 301)[1] for s in sigmas])
    exact = np.average(sigmas, weights=np.exp(values) * stats.halfnorm.pdf(sigmas, scale=2))
    error = float(az.mcse(corrected)["sigma"])
    assert_mean(corrected.posterior["sigma"], exact)
    assert abs(raw.posterior["sigma"].mean() - exact) > 8 * error


def test_a_large_array_is_resampled_in_place():
    rng = np.random.default_rng(0)
    rows, source = rng.normal(size=(100, 3000)), np.sort(rng.integers(100, size=100))
    expected = rows[source]
    correction._repeat_rows(rows, source)
    np.testing.assert_array_equal(rows, expected)

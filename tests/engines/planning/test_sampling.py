"""Every engine gives the same posterior, in the same result."""

import logging

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import groups_of
from pymc_ssm_is._engines.planning import costs
from pymc_ssm_is._engines.sparse import transported_draws
from pymc_ssm_is._inference.mcmc import interpolated, pair_surrogate, whitened_chains
from pymc_ssm_is._inference.mcmc.pair_surrogate import fit_pairs

from ... import oracle, structured
from ...models import QUIET, ar1, assert_mean, assert_same_posterior, counts, small, walk

SHORT = {"draws": 50, "tune": 100, "chains": 2, "compute_convergence_checks": False, **QUIET}


@pytest.fixture
def _no_model_is_small(monkeypatch):
    monkeypatch.setattr(costs, "_SMALL_FOR_A_DRAW", 0)


def latents_of(result):
    return result.importance.attrs["latents"].split(",")


@pytest.mark.usefixtures("_no_model_is_small")
def test_transported_draws_give_the_posterior_of_quadrature():
    y = np.random.default_rng(0).poisson(np.exp(np.sin(np.arange(80) / 3)))
    with pm.Model():
        pm.Poisson("y", pm.math.exp(ar1("x", 0.8, pm.HalfNormal("sigma"), shape=80)), observed=y)
        result = ssm.sample(4000, chains=2, **QUIET)
    assert result.importance.attrs["method"] == "parabolas"

    sigmas = np.linspace(0.05, 1.2, 47)
    logp = lambda s: stats.poisson.logpmf(y, np.exp(s))  # noqa: E731
    grids, values, _, smoothed = zip(
        *(oracle.ar1_on_grid(logp, 0.8, s, 201) for s in sigmas), strict=True
    )
    weights = np.exp(np.array(values) - max(values)) * stats.halfnorm.pdf(sigmas)
    for power in (1, 2):
        paths = [p @ grid**power for p, grid in zip(smoothed, grids, strict=True)]
        for name, given_sigma in (("sigma", sigmas**power), ("x", paths)):
            exact = np.average(given_sigma, 0, weights)
            assert_mean(result.posterior[name] ** power, exact, errors=4.5)


@pytest.mark.slow
@pytest.mark.usefixtures("_no_model_is_small")
@pytest.mark.parametrize(
    "name", ["regression", "shared_trend", "pooled", "heavy_coefficients", "places", "two_signals"]
)
def test_the_sparse_engine_agrees_with_a_long_joint_run(name):
    model = getattr(structured, name)()
    ours = ssm.sample(2000, model=model, chains=2, target_accept=0.9, **QUIET)
    assert ours.importance.attrs["method"] == "parabolas"
    joint = pm.sample(
        3000, model=model, chains=2, nuts_sampler="nutpie", target_accept=0.95, **QUIET
    )
    assert_same_posterior(ours, joint, [x.name for x in model.free_RVs])


@pytest.mark.slow
def test_all_engines_give_one_layout_and_one_posterior(monkeypatch):
    model = structured.regression()
    options = {"model": model, "draws": 500, "chains": 2, "target_accept": 0.95, **QUIET}
    precision, kalman = ssm.sample(**options), ssm.sample(method="laplace", **options)
    monkeypatch.setattr(costs, "kalman_is_bearable", lambda *_: False)
    monkeypatch.setattr(transported_draws, "are_good", lambda _: False)
    joint = ssm.sample(**options)

    engines = [x.importance.attrs["engine"] for x in (precision, kalman, joint)]
    assert engines == ["sparse", "kalman", "joint"]
    assert latents_of(precision) == ["z", "start", "beta"]
    assert latents_of(kalman) == ["z", "start"]
    assert [x.importance.attrs["route"] for x in (precision, kalman, joint)] == [
        "marginal",
        "marginal",
        "joint",
    ]
    assert not joint.importance["log_weight"].any()
    for other in (precision, joint):
        assert groups_of(other).keys() == groups_of(kalman).keys()
        assert list(other.posterior.data_vars) == list(kalman.posterior.data_vars)
        assert other.posterior["beta"].dims == ("chain", "draw", "covariate")
        assert other.importance.attrs.keys() == kalman.importance.attrs.keys()
        assert_same_posterior(other, kalman, ["sigma", "alpha", "beta", "rate"])


def test_the_number_of_cores_changes_nothing():
    model = structured.pooled()
    a, b = (ssm.sample(model=model, cores=n, **SHORT) for n in (1, 2))
    assert a.importance.attrs["interpolated"] == 1
    assert a.posterior["z"].equals(b.posterior["z"])


def test_static_effects_are_kept_like_hyperparameters():
    result = ssm.sample(model=structured.regression(), var_names=[], **SHORT | {"draws": 7})
    assert "beta" in latents_of(result)
    assert set(result.posterior.data_vars) == {"sigma", "alpha", "beta"}
    assert len(np.unique(result.posterior["beta"][..., 0])) > 10


@pytest.mark.parametrize(
    "request_",
    [{"latents": ["z", "start"]}, {"initvals": {"beta": np.zeros(8)}}, {"correct": False}],
)
def test_an_effect_stays_in_the_chains_if_the_user_needs_it_there(request_):
    result = ssm.sample(model=structured.regression(), **request_, **SHORT)
    assert latents_of(result) == ["z", "start"]


def test_poor_weights_lead_to_the_kalman_engine(monkeypatch):
    monkeypatch.setattr(costs, "_SMALL_FOR_A_DRAW", 0)
    monkeypatch.setattr(transported_draws, "are_good", lambda _: False)
    assert "EIS" in ssm.sample(model=small(), **SHORT).importance.attrs["method"]


def test_uneven_weights_get_more_tries_before_another_engine(monkeypatch):
    asked, real = [], transported_draws.transport_draws

    def noisy_at_first(form, reference, draws, layout, derived, tries, *rest):
        asked.append(tries)
        paths = real(form, reference, draws, layout, derived, tries, *rest)
        if tries == 1:
            paths.log_weights[:] = stats.norm(0, 1.5).ppf(
                (np.arange(layout.total) + 0.5) / layout.total
            )
        return paths

    monkeypatch.setattr(transported_draws, "transport_draws", noisy_at_first)
    assert ssm.sample(model=structured.pooled(), **SHORT).importance.attrs["method"] == "parabolas"
    assert asked == [1, pytest.approx(np.expm1(1.5**2), abs=1)]


@pytest.mark.parametrize("release", [nutpie.__version__, "0.17.0"])
def test_a_surrogate_that_the_chains_keep_leaving_is_dropped(monkeypatch, release):
    monkeypatch.setattr(nutpie, "__version__", release)
    monkeypatch.setattr(pair_surrogate, "_SDS", 3.0)
    for calls, is_kept in ((10**6, 1), (0, 0)):
        monkeypatch.setattr(whitened_chains, "_EXACT_CALLS", calls)
        attrs = ssm.sample(model=structured.heavy_coefficients(), **SHORT).importance.attrs
        assert (attrs["method"], attrs["interpolated"]) == ("parabolas", is_kept)


@pytest.mark.parametrize("flaw", ["too narrow", "too high"])
def test_a_surrogate_that_spoils_the_weights_is_dropped(monkeypatch, flaw):
    def flawed(*args):
        surrogate = fit_pairs(*args)
        if flaw == "too narrow":
            surrogate.coefficients[1:] *= 3
        else:  # as on a false peak, where the weights of a chain may well be even
            surrogate.coefficients[0] += 5
        return surrogate

    monkeypatch.setattr(interpolated, "fit_pairs", flawed)
    attrs = ssm.sample(model=structured.heavy_coefficients(), **SHORT).importance.attrs
    assert (attrs["method"], attrs["interpolated"]) == ("parabolas", 0)


def test_a_model_whose_only_hyperparameters_are_effects_needs_no_chain():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 10)), rng.normal(size=400)
    with pm.Model():
        pm.Normal("y", walk("x", 0.1, shape=400) + X @ pm.Normal("beta", shape=10), observed=y)
        result = ssm.sample(chains=2, **QUIET)
    t = np.arange(400)
    gain = np.linalg.solve(1 + 0.01 * np.minimum.outer(t, t) + X @ X.T + np.eye(400), X).T
    sds = np.sqrt(np.diag(np.eye(10) - gain @ X))
    beta = result.posterior["beta"].to_numpy().reshape(-1, 10)
    assert (abs(beta.mean(axis=0) - gain @ y) < 4 * sds / np.sqrt(2000)).all()
    np.testing.assert_allclose(beta.std(axis=0), sds, rtol=0.07)
    assert not result.sample_stats["diverging"].any()


@pytest.mark.usefixtures("_no_model_is_small")
def test_a_start_far_from_the_data_is_warned_of():
    with pm.Model() as model:
        level = walk("x", pm.HalfNormal("sigma", 0.1), 0, 0.5, shape=60)
        pm.Poisson("y", pm.math.exp(level), observed=np.full(60, 1000))
    with pytest.warns(ssm.ReliabilityWarning, match="start of 'x' is .* sds away"):
        ssm.sample(model=model, **SHORT)


def test_a_thousand_series_with_a_common_trend_are_sampled_and_forecast():
    model = structured.shared_trend(1000, 12)
    result = ssm.sample(model=model, **SHORT)
    assert result.importance.attrs["route"] == "marginal"
    assert result.posterior["own_sigma"].mean() == pytest.approx(0.1, abs=0.01)
    future = ssm.forecast(result, steps=2, model=model, **QUIET).predictions["y"]
    assert future.shape == (2, 50, 1000, 2)
    with pytest.raises(ssm.ModelError, match="state of size"):
        ssm.sample(model=model, method="ce")


def test_a_model_without_a_series_is_sampled_as_it_is(caplog):
    y = np.ma.masked_equal(counts(), 2)
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.ssm_is"):
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("twice", 2 * rate)
        pm.Poisson("y", rate, observed=y)
        result = ssm.sample(chains=2, idata_kwargs={"log_likelihood": True}, **QUIET)
        with pytest.raises(ssm.ModelError, match="no latent Gaussian time series"):
            ssm.sample(method="eis")
    (line,) = [x.message for x in caplog.records if x.name == "pymc.ssm_is"]
    assert "no latent Gaussian time series" in line
    assert (result.importance.attrs["route"], result.importance.attrs["latents"]) == ("joint", "")

    draws = result.posterior["rate"].to_numpy()
    exact = stats.gamma(2 + y.sum(), scale=1 / (1 + y.count()))
    assert_mean(draws, exact.mean())
    np.testing.assert_allclose(result.posterior["twice"], 2 * draws)
    assert result.posterior["y"].shape == (2, 1000, 30)
    densities = stats.poisson.logpmf(y.compressed(), draws[..., None])
    np.testing.assert_allclose(result.log_likelihood["y_observed"], densities)


def test_describe_says_what_sample_integrates_out_and_why_not_more():
    assert "ssm.sample integrates out: z, start, beta" in ssm.describe(structured.regression())
    text = ssm.describe(structured.pooled())
    assert "ssm.sample integrates out: start, z" in text
    assert "offset: it scales a latent" in text

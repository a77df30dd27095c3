"""Each argument of `pm.sample` does what it does there, or is refused at once by name."""

import inspect
import logging

import numpy as np
import pymc as pm
import pytest
from rich.theme import Theme
from scipy import stats
from threadpoolctl import threadpool_info

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import PYMC6, groups_of
from pymc_ssm_is._engines.common import engine

from ... import oracle
from ...models import QUIET, counts, laplace, small, walk

MODEL = small()
exp = pm.math.exp


def run(draws=30, model=MODEL, **keywords):
    return ssm.sample(draws, model=model, **({"chains": 2, "cores": 1, **QUIET} | keywords))


def fixed():
    with pm.Model() as model:
        pm.Poisson("y", exp(walk("level", 0.2, shape=30)), observed=counts())
    return model


REFUSED = [
    ("target_accept", 95, ValueError),
    ("target_accept", 0, ValueError),
    ("tune", -5, ValueError),
    ("chains", 0, ValueError),
    ("cores", 0, ValueError),
    ("blas_cores", 0, ValueError),
    ("max_treedepth", 0, ValueError),
    ("initvals", [{}, {}, {}], ValueError),
    ("nuts_sampler", "nutpy", ValueError),
    ("progressbar_theme", 3, TypeError),
    ("return_inferencedata", False, ValueError),
    ("idata_kwargs", {"dims": {"level": ["week"]}}, ValueError),
    ("taget_accept", 0.9, TypeError),
]


@pytest.mark.parametrize("model", [MODEL, fixed()], ids=["chains", "no hyperparameters"])
@pytest.mark.parametrize(("name", "value", "error"), REFUSED)
def test_refused_by_name(model, name, value, error):
    with pytest.raises(error, match=name):
        run(model=model, **{name: value})


@pytest.mark.slow
def test_a_step_is_refused_and_the_way_out_gives_the_posterior():
    with MODEL, pytest.raises(ssm.ModelError, match=r"within `with ssm.marginalize"):
        run(step=pm.Metropolis([MODEL["sigma"]]))
    with ssm.marginalize(MODEL, method="laplace") as marginal:
        chains = pm.sample(2000, step=pm.Slice([marginal["sigma"]]), chains=1, **QUIET)
    result = ssm.smooth(chains, model=MODEL, **QUIET)
    grid = np.linspace(0.005, 0.8, 80)
    values = [laplace(MODEL, {"sigma": x}) for x in grid]
    mean, sd = oracle.grid_posterior(grid, values, stats.halfnorm(0, 0.5))
    assert result.posterior["sigma"].mean() == pytest.approx(mean, abs=0.15 * sd)
    assert result.posterior["level"].shape == (1, 2000, 30)


SAME_DRAWS = {
    "quiet": True,
    "compute_convergence_checks": False,
    "blas_cores": 1,
    "progressbar_theme": Theme({"bar.complete": "red"}),
    "nuts_sampler": "nutpie",
    "nuts": {"target_accept": 0.9},  # the default on a surrogate
    "nuts_sampler_kwargs": {"maxdepth": 10},
    "idata_kwargs": {"log_likelihood": True},
    "init": "auto",
    "return_inferencedata": True,
}


@pytest.mark.parametrize("name", SAME_DRAWS)
def test_what_does_not_steer_the_sampler_leaves_the_draws_alone(name):
    assert run(**{name: SAME_DRAWS[name]}).posterior["level"].equals(run().posterior["level"])


def test_settings_of_nuts_arrive_from_any_place():
    for keywords in ({"max_treedepth": 1}, {"nuts": {"max_treedepth": 1}}):
        assert run(**keywords).sample_stats["depth"].max() == 1
    careful = run(nuts={"target_accept": 0.99}).sample_stats["step_size"].mean()
    assert careful < 0.7 * run().sample_stats["step_size"].mean()
    with pytest.raises(ValueError, match="target_accept` was given twice"):
        run(target_accept=0.9, nuts={"target_accept": 0.9})


def test_convergence_checks_can_be_turned_off_and_quiet_prints_nothing(capfd):
    apart = {"draws": 100, "tune": 0, "max_treedepth": 1, "target_accept": 0.999, "correct": False}
    apart["initvals"] = [{"sigma": 1e-30}, {"sigma": 0.2}]
    with pytest.warns(ssm.ReliabilityWarning, match="disagree|diverged"):
        run(**apart)
    run(compute_convergence_checks=False, **apart)
    capfd.readouterr()
    run(quiet=True, progressbar=True, **apart)
    assert capfd.readouterr() == ("", "")


def test_blas_cores_holds_during_the_call_only(monkeypatch):
    def counts_now():
        return [x["num_threads"] for x in threadpool_info()]

    during = []
    monkeypatch.setattr(engine, "check_starts", lambda *_: during.extend(counts_now()))
    run()
    before = counts_now()
    during.clear()
    run(blas_cores=2)
    assert set(during) == {2}
    assert counts_now() == before


def mirrored():
    """The sign of the loading is unknown, and the two modes are far apart."""
    y = 2 * np.random.default_rng(0).normal(size=60).cumsum()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("loading", 0, 3) * walk("x", 1, shape=60), 0.1, observed=y)
    return model


@pytest.mark.parametrize(
    "keywords",
    [{}, {"method": ssm.Twisted(20)}, pytest.param({"init": "adapt_diag"}, marks=pytest.mark.slow)],
)
def test_each_chain_starts_at_its_own_initvals(keywords):
    starts = [{"loading": -2.0}, {"loading": 2.0}, {"loading": -2.0}]
    with pytest.warns(ssm.ReliabilityWarning, match="signs of 'loading'"):
        result = run(model=mirrored(), initvals=starts, chains=None, tune=100, **keywords)
    np.testing.assert_allclose(result.posterior["loading"].mean("draw"), [-2, 2, -2], atol=0.5)


@pytest.mark.parametrize("start", [{"sigma": 1e-20}, {"sigma_log__": np.log(1e-20)}])
def test_initvals_start_the_chains_and_not_just_a_search(start):
    first = run(1, initvals=start, tune=0, max_treedepth=1, correct=False, quiet=True).posterior[
        "sigma"
    ]
    assert (first < 1e-6).all()


def test_optional_groups_belong_to_the_corrected_draws():
    with small(np.r_[counts(39) // 3, 0]) as model:
        pm.Normal("gauge", model["sigma"], 0.3, observed=[0.1, 0.4])
    wanted = {"log_likelihood": True, "log_prior": True, "include_transformed": True}
    result = run(200, model, method="laplace", idata_kwargs=wanted)
    assert (result.importance["source_draw"] != np.arange(200)).any()
    sigma = result.posterior["sigma"].to_numpy()
    transformed = groups_of(result)["unconstrained_posterior" if PYMC6 else "posterior"]
    np.testing.assert_allclose(transformed["sigma_log__"], np.log(sigma))
    np.testing.assert_allclose(result.log_prior["sigma"], stats.halfnorm.logpdf(sigma, 0, 0.5))
    gauge = stats.norm.logpdf([0.1, 0.4], sigma[..., None], 0.3)
    np.testing.assert_allclose(result.log_likelihood["gauge"], gauge, rtol=1e-6)
    assert result.log_likelihood["y"].shape == (2, 200, 40)


def test_a_change_point_without_a_gradient_is_sampled():
    t = np.arange(30)
    y = np.random.default_rng(0).normal(0.9 * (t >= 12), 0.5)
    with pm.Model() as model:
        step = pm.math.switch(t >= pm.Uniform("tau", 0, 29), 0.9, 0.0)
        pm.Normal("y", walk("level", 0.05, shape=30) + step, 0.5, observed=y)
    cov = 1 + 0.05**2 * np.minimum.outer(t, t) + 0.25 * np.eye(30)
    grid = t[1:] - 0.5
    values = [stats.multivariate_normal.logpdf(y, 0.9 * (t >= x), cov) for x in grid]
    mean, sd = oracle.grid_posterior(grid, values, stats.uniform(0, 29))
    tau = run(1000, model, tune=100, target_accept=0.9).posterior["tau"]
    assert tau.mean() == pytest.approx(mean, abs=0.15 * sd)
    with (
        pytest.warns(ssm.ReliabilityWarning, match="in jumps"),
        pytest.raises(ssm.ModelError, match="no gradient in 'tau'"),
    ):
        ssm.fit(model, **QUIET)


def has_warmup(result, seen):
    return groups_of(result)["warmup_posterior"].sizes["draw"] == 20


def by_pymc(result, seen):
    return "tree_depth" in result.sample_stats


STEERING = {
    "init": ("adapt_full", by_pymc),
    "jitter_max_retries": (3, by_pymc),
    "n_init": (100, by_pymc),
    "mp_ctx": ("spawn", by_pymc),
    "step_scale": (0.1, by_pymc),
    "trace": (pm.backends.NDArray, by_pymc),
    "discard_tuned_samples": (False, has_warmup),
    "keep_warning_stat": (True, lambda result, seen: "warning" in result.sample_stats),
    "callback": (None, lambda result, seen: len(seen) == 2 * (20 + 30)),
    "compile_kwargs": ({"mode": "FAST_COMPILE"}, by_pymc),
    "backend": ("c", by_pymc),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in STEERING if PYMC6 or x != "backend"])
def test_what_steers_the_sampler_goes_to_pymc_and_is_logged(name, caplog):
    seen = []
    value, has_acted = STEERING[name]
    if name == "callback":
        value = lambda trace, draw: seen.append(draw)  # noqa: E731
    if name == "trace":  # one that was built for the joint model
        with pytest.raises(ssm.ModelError, match="trace"):
            run(trace=value(model=MODEL))
        return
    with caplog.at_level(logging.INFO, "pymc"):
        result = run(tune=20, method="laplace", **{name: value})
    assert has_acted(result, seen)
    assert "pm.sample runs on the marginal model" in caplog.text


def test_no_argument_of_pm_sample_is_left_out_here():
    ours = inspect.signature(ssm.sample).parameters
    covered = {*ours, *SAME_DRAWS, *STEERING, *(x for x, _, _ in REFUSED), "step", "kwargs"}
    assert covered >= inspect.signature(pm.sample).parameters.keys()

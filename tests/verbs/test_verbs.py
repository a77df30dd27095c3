"""The verbs: their results, their seeds, and what they leave alone."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import groups_of

from .. import models, oracle
from ..models import QUIET, ar1, assert_smoothed, counts, laplace, small, statistic, walk

SHORT = {"draws": 300, "tune": 300, "chains": 2, **QUIET}


@pytest.fixture(scope="module")
def results():
    model = models.van()
    return model, {"fit": ssm.fit(model, **QUIET), "sample": ssm.sample(model=model, **SHORT)}


def test_layout(results):
    model, (fit, sample) = results[0], results[1].values()
    common = {"posterior", "importance", "observed_data", "constant_data"}
    assert set(groups_of(fit)) == common | {"fit", "fit_covariance", "smoothed"}
    assert set(groups_of(sample)) == common | {"sample_stats"}
    for result in (fit, sample):
        posterior = result.posterior
        assert set(posterior) == {"sigma", "effect", "level", "season", "season_state", "rate"}
        assert posterior["rate"].dims == ("chain", "draw", "month")
        assert list(posterior.indexes["month"]) == list(model.coords["month"])
        signal = (
            posterior["level"]
            + posterior["season"]
            + posterior["effect"] * result.constant_data["law"]
        )
        np.testing.assert_allclose(posterior["rate"], np.exp(signal))
        assert {"method", "efficiency", "pareto_k", "max_weight"} <= set(result.importance.attrs)
        assert "log_weight" in result.importance
    assert list(fit.fit["statistic"]) == ["estimate", "sd", "mcse"]
    assert list(fit.smoothed["statistic"]) == ["mean", "sd", "mcse"]
    assert (fit.posterior["sigma"] == statistic(fit.fit, "sigma", "estimate")).all()


@pytest.mark.parametrize("verb", ["fit", "sample"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Your data appears to have")
def test_results_work_with_arviz_and_pymc(results, verb, tmp_path):
    model, result = results[0], results[1][verb]
    assert len(az.summary(result, var_names=["sigma", "level"])) == 193
    assert az.plot_trace(result, var_names=["sigma", "effect"]) is not None
    predictive = pm.sample_posterior_predictive(result, model, **QUIET).posterior_predictive[
        "killed"
    ]
    np.testing.assert_allclose(
        predictive.mean(["chain", "draw"]),
        result.posterior["rate"].mean(["chain", "draw"]),
        rtol=0.08,
    )

    result.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    for name, group in groups_of(result).items():
        assert groups_of(loaded)[name].equals(group), name
    again = ssm.smooth(loaded, model=model, var_names=["level"], **QUIET).posterior
    assert set(again) == {"sigma", "effect", "level"}
    np.testing.assert_array_equal(again["sigma"], result.posterior["sigma"])
    np.testing.assert_allclose(
        again["level"].mean(["chain", "draw"]),
        result.posterior["level"].mean(["chain", "draw"]),
        atol=0.02,
    )


def test_the_value_does_not_depend_on_earlier_calls():
    likelihood = ssm.compile_likelihood(models.influenza(), random_seed=3)
    points = [models.INFLUENZA | {"sigma": s} for s in (0.01, 0.3, 0.9)]
    assert [likelihood(p).value for p in points] == [likelihood(p).value for p in points[::-1]][
        ::-1
    ]
    assert likelihood(points[2], 4).value != likelihood(points[2]).value
    assert cloudpickle.loads(cloudpickle.dumps(likelihood))(points[2]) == likelihood(points[2])


def test_compiled_likelihood_follows_set_data():
    with pm.Model():
        y = pm.Data("data", counts())
        level = walk("level", 0.2, 1, 1, shape=y.shape)
        pm.Poisson("y", pm.math.exp(level), observed=y, shape=y.shape)
        likelihood = ssm.compile_likelihood(method="laplace")
        pm.set_data({"data": counts(12, seed=5)})
    assert likelihood({}).value == pytest.approx(laplace(small(counts(12, seed=5)), {"sigma": 0.2}))


def test_posterior_mode_is_on_the_natural_scale():
    def negative(sigma):
        value = oracle.laplace(oracle.walk(30, sigma, 1, 1), oracle.poisson(counts())).value
        return -value - stats.halfnorm.logpdf(sigma, scale=0.5)

    mode = optimize.minimize_scalar(negative, bounds=(0.01, 1), options={"xatol": 1e-7}).x
    bend = (negative(mode + 1e-4) - 2 * negative(mode) + negative(mode - 1e-4)) / 1e-8
    fit = ssm.fit(small(), "posterior", 0, {"sigma": 2.0}, method="laplace", **QUIET).fit
    np.testing.assert_allclose(fit["sigma"], [mode, bend**-0.5, 0], rtol=1e-3)


def test_seeds_and_side_effects():
    model, state = small(), np.random.get_state()[1].copy()  # noqa: NPY002
    before = (list(model.named_vars), model.initial_point(), pm.draw(model["y"], random_seed=1))
    for verb in (ssm.fit, lambda model, **k: ssm.sample(50, model=model, tune=100, chains=1, **k)):
        a, b, c = (
            verb(model, random_seed=s, progressbar=False).posterior["rate"] for s in (1, 1, 2)
        )
        assert a.equals(b)
        assert not a.equals(c)
    for seed in (np.random.default_rng(1), np.random.RandomState(1), [1, 2]):
        assert np.isfinite(ssm.compile_likelihood(model)({"sigma": 0.2}, seed).value)
    after = (list(model.named_vars), model.initial_point(), pm.draw(model["y"], random_seed=1))
    np.testing.assert_equal(before, after)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_no_hyperparameters():
    with models.nile():
        assert ssm.fit(**QUIET).fit.attrs["log_likelihood"] == pytest.approx(-640.380720)
        assert ssm.sample(20, chains=3, **QUIET).posterior["level"].shape == (3, 20, 100)
        assert ssm.marginalize().compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(-640.380720)


def test_groups_are_smoothed_apart():
    y = np.array([counts(20, seed) for seed in range(3)])
    with pm.Model():
        x = ar1("x", 0.8, 0.6, shape=(3, 20))
        pm.Deterministic("total", x.sum(axis=0))
        pm.Poisson("y", pm.math.exp(x), observed=y)
        smoothed = ssm.smooth(**QUIET).smoothed
    exact = []
    for row in y:
        grid, _, _, probabilities = oracle.ar1_on_grid(
            lambda s, row=row: oracle.poisson(row)(s)[0], 0.8, 0.6
        )
        exact.append(probabilities @ grid)
    for name, expected in (("x", exact), ("total", np.sum(exact, axis=0))):
        assert_smoothed(smoothed[name], expected)


def test_progress_bars(capsys):
    ssm.fit(small(), random_seed=1)
    shown = capsys.readouterr().err
    assert "Fitting" in shown
    assert "Drawing states" in shown
    ssm.fit(small(), **QUIET)
    assert capsys.readouterr() == ("", "")


def test_poor_weights_warn():
    y = np.random.default_rng(0).poisson(0.3, 3000)
    with pm.Model():
        pm.Poisson("y", pm.math.exp(ar1("x", 0.5, 2.5, shape=3000)), observed=y)
        with pytest.warns(ssm.ReliabilityWarning, match="effective size is .* method='twisted'"):
            ssm.compile_likelihood(method=ssm.Laplace(1000))({}, 1)
        with pytest.warns(ssm.ReliabilityWarning, match="weights of the latents"):
            ssm.smooth(draws=0, var_names=[], method="laplace", **QUIET)

"""Every verb on Markov chains, against a list of all paths."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

from .. import regimes
from ..models import QUIET, assert_mean, assert_near, statistic
from ..regimes import CASES, COUNTS, POINT, TWO, N, X, Y, at_the_point, build

every_case = pytest.mark.parametrize("name", CASES)
EXACT = {"rtol": 1e-9, "atol": 1e-11}


@every_case
def test_likelihood(name):
    found = ssm.compile_likelihood(build(name))(POINT)
    assert found.value == pytest.approx(at_the_point(name).log_likelihood(), rel=1e-7)
    assert found.mcse == 0


@every_case
def test_smoothed_probabilities_and_joint_draws(name):
    paths, count = at_the_point(name), 20_000
    result = ssm.smooth(POINT, model=build(name), draws=count, **QUIET)
    assert result.importance.attrs["engine"] == "regimes"
    for latent in paths.values:
        found, exact = result.smoothed[f"{latent}_probability"], paths.probabilities(latent)
        assert found.dims[-1] == f"{latent}_regime"
        np.testing.assert_allclose(found, exact, **EXACT)
        mean = exact @ np.arange(exact.shape[-1])
        np.testing.assert_allclose(statistic(result.smoothed, latent, "mean"), mean, **EXACT)

    def numbers(values):
        flat = np.hstack(
            [np.reshape(x, (-1, np.prod(CASES[name].latents[k][1]))) for k, x in values]
        )
        return flat @ 3 ** np.arange(flat.shape[1])

    drawn = numbers((k, result.posterior[k].to_numpy()) for k in paths.values)
    counts = np.bincount(drawn, minlength=3**8)[numbers(paths.values.items())]
    expected = count * special.softmax(paths.log_joint())
    assert not counts[expected == 0].any()
    common = expected > 5
    misfit = ((counts - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(misfit, common.sum()) > 1e-4


@every_case
@pytest.mark.parametrize("lag", [0, 2])
def test_filtered_probabilities(name, lag):
    paths = at_the_point(name)
    filtered = ssm.filter(POINT, lag=lag, model=build(name), **QUIET).filtered
    axis = 0 if name == "coupled chains" else -1
    times = range(paths.values["s"][0].shape[axis])
    for latent in paths.values:
        for t in times:
            exact = np.moveaxis(paths.probabilities(latent, paths.times <= t + lag), -1, 0)
            found = np.moveaxis(filtered[f"{latent}_probability"].to_numpy(), -1, 0)
            own = axis + 1 if axis == 0 else axis
            np.testing.assert_allclose(found.take(t, own), exact.take(t, own), **EXACT)
    so_far = [paths.log_likelihood(paths.times <= t) for t in times]
    np.testing.assert_allclose(filtered["log_predictive"].cumsum(), so_far, rtol=1e-7, atol=1e-12)


@every_case
def test_leave_one_out(name):
    paths, model = at_the_point(name), build(name)
    result = ssm.smooth(POINT, model=model, draws=2, **QUIET)
    (found,) = ssm.compute_log_likelihood(
        result, model=model, **QUIET
    ).log_likelihood.data_vars.values()
    others = ~np.eye(paths.times.size, dtype=bool).reshape(-1, *paths.times.shape)
    exact = paths.log_likelihood() - np.array([paths.log_likelihood(x) for x in others])
    exact = exact[~np.isnan(regimes.GAPS)] if name == "gaps" else exact
    np.testing.assert_allclose(found[0, 1].to_numpy().ravel(), exact, rtol=1e-6)


@pytest.mark.parametrize("name", ["Regimes", "rows", "a panel"])
def test_draws_and_residuals_given_other_observations(name):
    paths, model = at_the_point(name), build(name)
    y = Y.reshape(paths.times.shape)
    means = POINT["a"][paths.values["s"]]
    if name == "rows":
        means = means[:, regimes.ROWS] * np.where(X > 0, -1, 1)
    below = stats.norm.cdf(y, means, POINT["b"])
    places = np.arange(N).reshape(y.shape)

    def mean_of(values, seen):
        laws = [special.softmax(paths.log_joint(seen(i))) for i in range(N)]
        return np.einsum("ij,ji->i", laws, values.reshape(-1, N)).reshape(y.shape)

    def earlier(i):
        return (paths.times < paths.times.flat[i]) | (paths.times == paths.times.flat[i]) & (
            places < i
        )

    with model:
        one_step, auxiliary = (
            ssm.residuals(POINT, x, **QUIET)["y"] for x in ("one_step", "auxiliary")
        )
        result = ssm.smooth(POINT, draws=4000, **QUIET)
        result = ssm.compute_log_likelihood(result, predictive=True, **QUIET)
    np.testing.assert_allclose(special.ndtr(one_step), mean_of(below, earlier), **EXACT)
    np.testing.assert_allclose(
        special.ndtr(auxiliary), mean_of(below, lambda i: places != i), **EXACT
    )
    assert_mean(result.posterior_predictive["y"], mean_of(means, lambda i: places != i))


def test_residuals_of_counts_lie_within_their_probability():
    paths = at_the_point("a regime without events")
    found = special.ndtr(ssm.residuals(POINT, model=build("a regime without events"), **QUIET)["y"])
    rates = np.exp(POINT["a"].sum() + POINT["b"] * X) * paths.values["s"]
    for t, y in enumerate(COUNTS):
        law = special.softmax(paths.log_joint(paths.times < t))
        low, high = stats.poisson.cdf([[y - 1], [y]], rates[:, t]) @ law
        assert low - 1e-9 <= found[t] <= high + 1e-9


@pytest.mark.parametrize("name", ["Regimes", "Markov", "pymc-extras", "a panel", "lags"])
def test_backtest(name):
    paths = at_the_point(name)
    scores = ssm.backtest(POINT, start=2, model=build(name), **QUIET)["log_score"].to_numpy()
    last = paths.times.max()
    for t, found in zip(range(last + 1 - len(scores), last + 1), scores, strict=True):
        past, now = paths.times < t, np.flatnonzero(paths.times == t)
        added = [past | (np.arange(past.size) == i).reshape(past.shape) for i in now]
        exact = [paths.log_likelihood(x) - paths.log_likelihood(past) for x in added]
        np.testing.assert_allclose(found.ravel(), exact, rtol=1e-6)


@pytest.mark.parametrize("name", ["Regimes", "Markov", "pymc-extras"])
def test_forecast_by_steps(name):
    future = ssm.forecast(POINT, 2, model=build(name), draws=8000, **QUIET).predictions
    law, P = at_the_point(name).probabilities("s")[-1], regimes.moves(POINT["p"])
    laws = np.array([law @ P, law @ P @ P])
    assert_mean(future["s"], laws[:, 1])
    assert_mean(future["y"], laws @ POINT["a"])


def test_forecast_under_future_covariates_and_from_a_longer_model():
    def model(x, y):
        with pm.Model(coords={"t": range(len(y))}) as model:
            a, b, p = regimes.hyperparameters()
            leave = p * (1 + pt.tanh(b * pm.Data("x", x, dims="t")))
            P = pt.stack(
                [pt.stack([1 - leave, leave], -1), pt.stack([leave / 2, 1 - leave / 2], -1)], -2
            )
            pm.Normal("y", a[ssm.Regimes("s", P, dims="t")], b, observed=y, dims="t")
        return model

    paths, short = at_the_point("a covariate at each time"), model(X[:4], Y[:4])
    exact = paths.probabilities("s", paths.times < 4)[4:, 1]
    options = QUIET | {"model": short, "draws": 8000}
    assert_mean(ssm.forecast(POINT, data={"x": X[4:]}, **options).predictions["s"], exact)
    longer = model(X, np.r_[Y[:4], np.nan, np.nan])
    assert_mean(ssm.forecast(POINT, future=longer, **options).predictions["s"], exact)
    known = ssm.forecast(POINT, future=model(X, np.r_[Y[:4], np.nan, Y[5]]), **options)
    assert_mean(known.predictions["s"], paths.probabilities("s", paths.times != 4)[4:, 1])
    options = QUIET | {"objective": "posterior", "draws": 0}
    (resized,) = ssm.fit_many({"all": {"x": X, "y": Y}}, model=short, **options).values()
    np.testing.assert_allclose(
        resized.fit["a"], ssm.fit(model(X, Y), **options).fit["a"], atol=1e-4
    )


def one_parameter(y, kind="Regimes"):
    with pm.Model(coords={"t": range(len(y))}) as model:
        if kind == "Regimes":
            s = ssm.Regimes("s", TWO, regimes.START, dims="t")
        elif kind == "Markov":
            law = lambda last: pm.Categorical.dist(pt.as_tensor(TWO)[last])  # noqa: E731
            s = ssm.Markov("s", pm.Categorical.dist(regimes.START), law, dims="t")
        else:
            extras = pytest.importorskip("pymc_extras")
            s = extras.DiscreteMarkovChain(
                "s", TWO, init_dist=pm.Categorical.dist(regimes.START), dims="t"
            )
        pm.Normal("y", pm.Gamma("lift", 4, 2) * s, 0.7, observed=y, dims="t")
    return model


LIFTS = np.linspace(0.01, 7, 700)


def over_the_lifts():
    """Return the log-likelihood at each of the LIFTS, and the probabilities of regime 1."""
    s = at_the_point("Regimes").values["s"]
    priors = [regimes.chain(x, TWO, regimes.START) for x in s]
    joint = priors + stats.norm.logpdf(Y, LIFTS[:, None, None] * s, 0.7).sum(axis=-1)
    return special.logsumexp(joint, axis=1), special.softmax(joint, axis=1) @ s


def assert_posterior(result):
    values, shares = over_the_lifts()
    weights = special.softmax(values + stats.gamma.logpdf(LIFTS, 4, scale=0.5))
    assert result.importance.attrs["engine"] == "regimes"
    assert_mean(result.posterior["lift"], weights @ LIFTS)
    np.testing.assert_allclose(result.smoothed["s_probability"][:, 1], weights @ shares, atol=0.04)


def assert_maximum(result):
    values, _ = over_the_lifts()
    assert statistic(result.fit, "lift", "estimate") == pytest.approx(
        LIFTS[values.argmax()], abs=0.01
    )
    assert result.fit.attrs["log_likelihood"] == pytest.approx(values.max(), abs=1e-4)


@pytest.mark.parametrize("kind", ["Regimes", "Markov", "pymc-extras"])
def test_fit_sample_evidence_and_many_data_sets(kind):
    values, _ = over_the_lifts()
    with one_parameter(Y, kind):
        fit, result = ssm.fit(**QUIET), ssm.sample(chains=2, **QUIET)
        found, profile = ssm.evidence(result, **QUIET), ssm.profile(fit, "lift", **QUIET)
        assert "regimes: sample, fit, marginalize, smooth, compute_log_likelihood" in ssm.describe()
    assert_maximum(fit)
    assert_posterior(result)
    total = special.logsumexp(values + stats.gamma.logpdf(LIFTS, 4, scale=0.5), b=0.01)
    assert_near(found.value, total, found.mcse, cap=0.05)
    falls = values.max() - np.interp(profile.attrs["interval"], LIFTS, values)
    np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=0.02)

    options = QUIET | {"model": one_parameter(X[:4], kind), "steps": 1}
    fits = ssm.fit_many({"other": {"y": Y[::-1]}, "own": {"y": Y}}, **options)
    assert_maximum(fits["own"])
    assert fits["own"].predictions["y"].shape == (1, 1000, 1)
    assert_posterior(ssm.sample_many({"own": {"y": Y}}, chains=2, **options)["own"])


def test_the_op_has_the_value_and_the_gradient():
    marginal = ssm.marginalize(build("lags"))
    at = {"a": POINT["a"], "b_log__": np.log(POINT["b"]), "p_logodds__": special.logit(POINT["p"])}
    term = marginal.replace_rvs_by_values(marginal.potentials)[0]
    f = marginal.compile_fn(
        [term, pt.grad(term, marginal.value_vars[0])], inputs=marginal.value_vars
    )
    value, slopes = f({k: np.asarray(x) for k, x in at.items()})
    assert value == pytest.approx(at_the_point("lags").log_likelihood(), rel=1e-7)
    name = marginal.value_vars[0].name
    assert name == "a"
    ends = [
        regimes.listed("lags", POINT | {"a": POINT["a"] + [h, 0]}).log_likelihood()
        for h in (1e-5, -1e-5)
    ]
    assert slopes[0] == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("name", ["Regimes", "a covariate at each step", "a panel"])
def test_particles_serve_by_name(name):
    paths, model = at_the_point(name), build(name)
    options = QUIET | {"model": model, "method": ssm.Bootstrap(20_000)}
    smoothed, filtered = ssm.smooth(POINT, draws=4000, **options), ssm.filter(POINT, **options)
    assert smoothed.importance.attrs["engine"] == filtered.importance.attrs["engine"] == "particles"
    exact = paths.probabilities("s")
    np.testing.assert_allclose(smoothed.smoothed["s_probability"], exact, atol=0.05)
    np.testing.assert_allclose(
        filtered.filtered["s_probability"][..., -1, :], exact[..., -1, :], atol=0.03
    )

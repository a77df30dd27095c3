"""The regimes engine: its gradient, published results, hard arithmetic, and errors."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning.regimes import planner_for
from pymc_ssm_is._objective.unconstrained import Unconstrained

from ... import regimes
from ...models import QUIET, assert_mean, statistic
from ...regimes import CASES, POINT, THREE, TWO, Y, simulated

GNP = ssm.datasets.us_gnp()["growth"]


@pytest.mark.parametrize("name", CASES)
def test_gradient_equals_finite_differences_of_the_sum_over_all_paths(name):
    space = planner_for(regimes.build(name), None).form
    objective = Unconstrained(space, with_priors=False).taped()
    x = objective.unconstrain(POINT)
    _, gradient = objective.plus(space.new_likelihood(), x)

    def exact(x):
        point = objective.natural(x)
        return regimes.listed(name, {k: point[k] for k in POINT}).log_likelihood()

    direction = np.random.default_rng(0).normal(size=x.size)
    slope = (exact(x + 1e-5 * direction) - exact(x - 1e-5 * direction)) / 2e-5
    assert gradient @ direction == pytest.approx(slope, rel=1e-6)


def hamilton(order):
    y = GNP.to_numpy()
    with pm.Model(coords={"quarter": GNP.index}) as model:
        leave = 1 - pm.Beta("stay", 8, 2, shape=2)
        moves = pt.stack([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
        mean = pm.Normal("mean", [-0.5, 1], 0.5)[ssm.Regimes("regime", moves, dims="quarter")]
        ar = pm.Normal("ar", 0, 0.3, shape=order) if order else None
        echo = sum(ar[k - 1] * (y - mean)[order - k : -k] for k in range(1, order + 1))
        pm.Normal("y", mean[order:] + echo, pm.HalfNormal("sigma"), observed=y[order:])
    return model


def test_hamiltons_optimum():
    # Hamilton (1989), table I, to the four decimals that statsmodels 0.15 gives.
    fit = ssm.fit(hamilton(4), **QUIET).fit
    published = {"stay": [0.7547, 0.9041], "mean": [-0.3588, 1.1635], "sigma": 0.5914**0.5}
    published["ar"] = [0.0135, -0.0575, -0.2470, -0.2129]
    for name, value in published.items():
        np.testing.assert_allclose(statistic(fit, name, "estimate"), value, atol=1e-4)
    assert fit.attrs["log_likelihood"] == pytest.approx(-181.26339, abs=1e-5)


@pytest.mark.parametrize("order", [0, 4])
def test_probabilities_and_standard_errors_are_those_of_statsmodels(order):
    y = GNP.to_numpy()
    peer = (
        sm.tsa.MarkovAutoregression(y, 2, 4, switching_ar=False)
        if order
        else sm.tsa.MarkovRegression(y, 2)
    )
    with hamilton(order):
        result = ssm.fit(**QUIET)
        filtered = ssm.filter(result, **QUIET).filtered
    names = ["stay", "mean", "sigma", "ar"][: 3 + bool(order)]
    (stay, mean, sigma, *ar), errors = (
        [statistic(result.fit, k, x) for k in names] for x in ("estimate", "sd")
    )
    theirs = peer.smooth(np.r_[stay[0], 1 - stay[1], mean, sigma**2, *ar], cov_type="approx")
    assert result.fit.attrs["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-8)
    for group, exact in (
        (result.smoothed, theirs.smoothed_marginal_probabilities),
        (filtered, theirs.filtered_marginal_probabilities),
    ):
        np.testing.assert_allclose(group["regime_probability"][order:], exact, atol=1e-8)
    errors[2] *= 2 * sigma  # of the variance
    np.testing.assert_allclose(np.hstack(errors), theirs.bse, rtol=2e-3)
    low = result.smoothed["regime_probability"].sel(quarter="1957-07-01", regime_regime=0)
    assert float(low) == pytest.approx(0.8720 if order else 0.5409, abs=2e-4)


def forward_in_logs(P, start, log_densities):
    with np.errstate(divide="ignore"):
        alpha = np.log(start) + log_densities[0]
        for row in log_densities[1:]:
            alpha = special.logsumexp(alpha[:, None] + np.log(P), axis=0) + row
    return special.logsumexp(alpha)


@pytest.mark.parametrize("rates", [[3.0, 4.0], [3.0, 900.0]])
def test_a_regime_that_all_but_vanishes_can_come_back(rates):
    """No path returns to regime 0, and after the burst that is e**-1000 times as likely as 1."""
    y = np.random.default_rng(0).poisson(np.repeat([3, 900, 3], [300, 2, 400]))
    P, start = np.array([[0.99, 0.01], [0.0, 1.0]]), np.array([1.0, 0.0])
    with pm.Model():
        s = ssm.Regimes("s", P, start, shape=y.size)
        pm.Poisson("y", pm.HalfNormal("rates", 1000, shape=2)[s], observed=y)
        space = planner_for(None, None).form
    value, gradient = space.new_likelihood()(space.inputs_at({"rates": np.array(rates)}))

    def exact(rates):
        return forward_in_logs(P, start, stats.poisson.logpmf(y[:, None], rates))

    assert value == pytest.approx(exact(rates), rel=1e-11)
    objective = Unconstrained(space, with_priors=False)
    _, gradient = objective.plus(space.new_likelihood(), np.log(rates))
    steps = 1e-5 * np.eye(2)
    slopes = [(exact(rates * np.exp(h)) - exact(rates * np.exp(-h))) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-5)


def test_many_regimes_and_many_rows_for_each_time():
    rng = np.random.default_rng(0)
    P, times = rng.dirichlet(np.ones(12), 12), rng.permutation(np.repeat(np.arange(300), 3))
    y = rng.normal(simulated(P, 300, rng)[times])
    with pm.Model():
        s = ssm.Regimes("s", P, shape=300)
        pm.Normal("y", pm.Normal("mean", np.arange(12))[s[times]], observed=y)
        found = ssm.compile_likelihood()({"mean": np.arange(12)})
    by_time = np.zeros((300, 12))
    np.add.at(by_time, times, stats.norm.logpdf(y[:, None], np.arange(12)))
    assert found.value == pytest.approx(
        forward_in_logs(P, regimes.stationary(P), by_time), rel=1e-7
    )


def test_a_potential_is_summed_over_too():
    with pm.Model():
        a, b, p = regimes.hyperparameters()
        pm.Potential("data", pm.logp(pm.Normal.dist(a[regimes.two(p)], b), Y).sum())
        found = ssm.compile_likelihood()(POINT).value
    assert found == pytest.approx(regimes.at_the_point("Regimes").log_likelihood(), rel=1e-7)


def test_deterministics_are_exact_unless_they_read_many_times():
    paths = regimes.at_the_point("Regimes")
    with regimes.build("Regimes") as model:
        s = model["s"]
        pm.Deterministic("switches", pt.neq(s[1:], s[:-1]))
        pm.Deterministic("total", s.cumsum())
        smoothed = ssm.smooth(POINT, **QUIET).smoothed
        assert "total" not in ssm.filter(POINT, **QUIET).filtered
        with pytest.raises(ssm.ModelError, match="'total' cannot be filtered"):
            ssm.filter(POINT, var_names=["total"], **QUIET)
    law, values = special.softmax(paths.log_joint()), paths.values["s"]
    np.testing.assert_allclose(smoothed["switches"][0], law @ (np.diff(values) != 0), rtol=1e-9)
    mean, _, error = smoothed["total"].to_numpy()
    assert (abs(mean - law @ values.cumsum(axis=1)) < 4 * error).all()


def exchangeable(P, means, rng):
    y = rng.normal(means[simulated(P, 400, rng)], 0.5 * np.diff(means).min() / 2)
    with pm.Model() as model:
        s = ssm.Regimes("s", pm.Dirichlet("P", np.ones(P.shape)), shape=y.size)
        mean = pm.Normal("mean", means.mean(), 2 * np.ptp(means), shape=len(P))
        pm.Normal("y", mean[s], pm.HalfNormal("sigma", np.ptp(means)), observed=y)
    return model


@pytest.mark.parametrize(("P", "means"), [(TWO, [0.0, 2.0]), (THREE, [100.0, 300.0, 500.0])])
@pytest.mark.parametrize("verb", [ssm.fit, ssm.sample])
def test_equal_priors_find_the_regimes_and_warn_of_their_labels(P, means, verb):
    means = np.array(means)
    with pytest.warns(ssm.ReliabilityWarning, match="A swap of the labels") as caught:
        result = verb(model=exchangeable(P, means, np.random.default_rng(1)), **QUIET)
    assert all("labels" in str(x.message) or "disagree" in str(x.message) for x in caught)
    found = np.sort(result.posterior["mean"], axis=-1).mean(axis=(0, 1))
    np.testing.assert_allclose(found, means, atol=0.1 * np.diff(means).min())


def test_pooled_effects_are_integrated_out_on_top():
    rng = np.random.default_rng(0)
    s = simulated(TWO, (5, 30), rng)
    y = rng.normal(rng.normal(0, 0.5, (5, 1)) + 3 * s, 0.6)
    with pm.Model():
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=(5, 1))
        pm.Normal("y", effect + 3 * ssm.Regimes("s", TWO, shape=y.shape), 0.6, observed=y)
        fit = ssm.fit(**QUIET).fit
    grid = np.linspace(-2.5, 2.5, 101)
    logs = stats.norm.logpdf(y[:, None, :, None], grid[:, None, None] + [0, 3], 0.6)
    given = np.array(
        [[forward_in_logs(TWO, regimes.stationary(TWO), x) for x in own] for own in logs]
    )

    def loss(tau):
        return -special.logsumexp(given + stats.norm.logpdf(grid, 0, tau), b=0.05, axis=1).sum()

    top = optimize.minimize_scalar(loss, bounds=(0.1, 2))
    assert fit.attrs["random_effects"] == "effect"
    assert statistic(fit, "tau", "estimate") == pytest.approx(top.x, rel=0.01)
    assert fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=0.02)


def beside_a_level(kind, y):
    """Return a model, and the mean and covariance of its data given a path and `sigma`."""
    n = y.size
    steps = np.tri(n)
    with pm.Model() as model:
        sigma, s = pm.Gamma("sigma", 4, 10), ssm.Regimes("s", TWO, shape=n)
        if kind == "scaled steps":
            mean = pm.Normal("steps", 0, sigma * (1 + 2 * s)).cumsum()
        else:
            mean = 1.5 * s + ssm.LocalLevel("level", sigma, init_sigma=1, shape=n)
        if kind == "a fixed seasonal":
            mean += ssm.Seasonal("season", 2, init_sigma=1, shape=n)
        pm.Normal("y", mean, 0.5, observed=y)

    def law(s, sigma):
        if kind == "scaled steps":
            return stats.multivariate_normal(
                0 * y, steps * (sigma * (1 + 2 * s)) ** 2 @ steps.T + np.eye(n) / 4
            )
        cov = 1 + sigma**2 * steps[:, 1:] @ steps[:, 1:].T + np.eye(n) / 4
        signs = (-1.0) ** np.arange(n)
        return stats.multivariate_normal(
            1.5 * s, cov + np.outer(signs, signs) * (kind == "a fixed seasonal")
        )

    return model, law


@pytest.mark.parametrize("kind", ["a shift", "scaled steps", "a fixed seasonal"])
def test_a_chain_beside_a_gaussian_latent_is_sampled_exactly(kind):
    model, law = beside_a_level(kind, Y)
    result = ssm.sample(3000, chains=2, target_accept=0.97, model=model, **QUIET)
    assert result.importance.attrs["engine"] == "regimes"
    paths, sigmas = regimes.at_the_point("Regimes").values["s"], np.linspace(0.02, 1.8, 45)
    logs = np.array([[law(s, x).logpdf(Y) + regimes.chain(s, TWO) for s in paths] for x in sigmas])
    weights = special.softmax(logs + stats.gamma.logpdf(sigmas, 4, scale=0.1)[:, None])
    assert_mean(result.posterior["sigma"], weights.sum(axis=1) @ sigmas)
    assert_mean(result.posterior["s"], weights.sum(axis=0) @ paths)


def test_a_change_point_is_summed_out_by_fit():
    t = np.arange(40)
    y = np.random.default_rng(0).poisson(np.where(t < 15, 4, 1.5))
    with pm.Model():
        rates = pm.Gamma("rates", 2, [0.5, 1])
        pm.Poisson(
            "y", pt.switch(t < pm.DiscreteUniform("when", 5, 35), rates[0], rates[1]), observed=y
        )
        result = ssm.fit(**QUIET)
    whens = np.arange(5, 36)

    def by_when(rates):
        return stats.poisson.logpmf(y, np.where(t < whens[:, None], *rates)).sum(axis=1) - np.log(
            31
        )

    top = optimize.minimize(lambda x: -special.logsumexp(by_when(x)), [4, 1.5], tol=1e-9)
    np.testing.assert_allclose(statistic(result.fit, "rates", "estimate"), top.x, rtol=1e-4)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=1e-6)
    found = result.smoothed["when_probability"].to_series()
    pd.testing.assert_index_equal(found.index, pd.Index(whens, name="when_regime"))
    np.testing.assert_allclose(found, special.softmax(by_when(top.x)), atol=1e-4)
    assert statistic(result.fit, "when", "estimate") == pytest.approx(found @ whens)


def unnormalised(kind):
    P = pm.Beta("P", 2, 2, shape=(2, 2))  # whose rows sum to 1 at the initial point
    if kind == "Regimes":
        return ssm.Regimes("s", P, [0.5, 0.5], shape=Y.size)
    law = lambda last: pm.Categorical.dist(P[last])  # noqa: E731
    return ssm.Markov("s", pm.Categorical.dist([0.5, 0.5]), law, shape=Y.size)


@pytest.mark.parametrize("verb", [ssm.fit, ssm.sample, ssm.describe])
@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (
            lambda: unnormalised("Regimes"),
            "`transition` of 's' is not stochastic: row 0.*sums to 1.0",
        ),
        (lambda: unnormalised("Markov"), "The probabilities of 's' are not stochastic"),
        (
            lambda: ssm.Regimes("s", pm.Dirichlet("P", TWO).T, shape=6),
            "columns sum to 1, so transpose",
        ),
    ],
)
def test_a_matrix_that_is_not_stochastic_is_refused(chain, message, verb):
    with pm.Model():
        pm.Normal("y", pm.Normal("a", [0, 2])[chain()], observed=Y)
        with pytest.raises(ssm.ModelError, match=message):
            verb()


@pytest.mark.parametrize("verb", [ssm.fit, ssm.sample, ssm.filter])
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda s: sum(s[k : k + 30] for k in range(10)), "one density of 'y' reads at least 9"),
        (lambda s: s.cumsum()[:30], "through the operation Cum"),
        (lambda s: s[:30] + s[10:], r"tie 11 of its values together, which have 3\*\*11"),
    ],
)
def test_too_large_a_state_is_refused(mean, message, verb):
    with pm.Model():
        pm.Normal(
            "y", pm.Normal("a") * mean(ssm.Regimes("s", THREE, shape=40)), observed=np.ones(30)
        )
        with pytest.raises(ssm.ModelError, match=f"state of 's' is too large.*{message}"):
            verb()


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_particles_take_a_markov_whose_state_is_too_large_and_regimes_by_name(method):
    paths, rising = regimes.at_the_point("Markov"), np.array([0.3, 1.4, 3.3, 3.0, 3.4, 4.9])
    with pm.Model():
        a, b, p = regimes.hyperparameters()
        s = regimes.by_markov(p) if method == "auto" else regimes.two(p, initial=regimes.START)
        pm.Normal("y", a[1] * s.cumsum(), b, observed=rising)
        found = ssm.compile_likelihood(method=method)(POINT, 1)
    logs = stats.norm.logpdf(rising, POINT["a"][1] * paths.values["s"].cumsum(axis=1), POINT["b"])
    assert isinstance(found.method, ssm.Bootstrap)
    assert found.value == pytest.approx(
        special.logsumexp(paths.priors + logs.sum(1)), abs=4 * found.mcse
    )


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda s, a: pm.Poisson("y", a[s], observed=[1, -2, 3]),
            "'y' is impossible at position 1",
        ),
        (
            lambda s, a: pm.Poisson("y", a[0] * s, observed=[1, 2, 3]),
            "no path of 's' makes the data",
        ),
        (lambda s, a: pm.Poisson("y", a[:1][s], observed=[1, 2, 3]), "indexes beyond an array"),
    ],
)
def test_impossible_data_are_named(write, message):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        write(ssm.Regimes("s", TWO, [1, 0], shape=3), pm.HalfNormal("a", shape=2))
        with pytest.raises(ssm.ModelError, match=message):
            ssm.fit(**QUIET)


@pytest.mark.parametrize("verb", [ssm.fit, ssm.sample])
def test_a_default_start_that_rules_a_regime_out_is_refused(verb):
    with pm.Model():
        stay = pm.Beta("stay", 9, 1)
        s = ssm.Regimes("s", pt.stack([[stay, 1 - stay], [0, 1]]), shape=Y.size)
        pm.Normal("y", pm.Normal("means", [0, 3])[s], observed=Y)
        with pytest.raises(ssm.ModelError, match=r"never in regime 0.*initial=\[1, 0\]"):
            verb(**QUIET)


@pytest.mark.parametrize("family", ["VonMises", "Rice"])
def test_densities_with_bessel_functions(family):
    rng = np.random.default_rng(0)
    sizes = np.array([0.5, 6.0])[simulated(TWO, 150, rng)]
    law = stats.vonmises if family == "VonMises" else stats.rice
    y = law.rvs(sizes, random_state=rng)
    with pm.Model():
        own = pm.LogNormal("steps", [-1, 2]).cumsum()[ssm.Regimes("s", TWO, shape=y.size)]
        getattr(pm, family)("y", **{"kappa" if family == "VonMises" else "nu": own}, observed=y)
        fit = ssm.fit(**QUIET).fit

    def loss(x):
        log_densities = law.logpdf(y[:, None], np.exp(x).cumsum())
        return -forward_in_logs(TWO, regimes.stationary(TWO), log_densities)

    top = optimize.minimize(loss, [-1, 2], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(statistic(fit, "steps", "estimate"), np.exp(top.x), rtol=1e-3)
    assert fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=1e-6)


def test_smooth_sums_over_a_change_point_that_bounds_another():
    t = np.arange(12)
    y = np.random.default_rng(0).poisson(np.repeat([2, 7, 3], 4))

    def rate(switch, rates, first, second):
        return switch(t < first, rates[0], switch(t < second, rates[1], rates[2]))

    with pm.Model():
        first = pm.DiscreteUniform("first", 1, 10)
        second = pm.DiscreteUniform("second", first, 11)
        pm.Poisson(
            "y", rate(pt.switch, pm.Exponential("rates", 0.2, shape=3), first, second), observed=y
        )
        found = ssm.smooth({"rates": [2, 7, 3]}, **QUIET).smoothed["first_probability"]
    odds = [
        np.mean(
            [stats.poisson.pmf(y, rate(np.where, [2, 7, 3], a, b)).prod() for b in range(a, 12)]
        )
        for a in range(1, 11)
    ]
    np.testing.assert_allclose(found, odds / np.sum(odds), rtol=1e-9)

"""Models with known answers, and short ways to query a model."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_ssm_is as ssm

QUIET = {"random_seed": 1, "progressbar": False}
#: A Monte Carlo error may be this share of the posterior sd, as it is with 100 effective draws.
SHARE = 0.1


def laplace(model=None, params=None, **options):
    return ssm.compile_likelihood(model, method="laplace", **options)(params).value


def statistic(group, name, which):
    return group[name].sel(statistic=which).to_numpy()


def assert_near(found, exact, error, *, cap, errors=4, slack=0.0):
    """Compare within so many Monte Carlo errors, each of which must be below a cap.

    Without the cap, an estimate could pass by being bad enough. It should be about twice the usual
    error or more, so that other random numbers pass too.
    """
    found, exact, error, cap = map(np.asarray, (found, exact, error, cap))
    assert np.all(error < cap), f"The Monte Carlo error is {np.max(error / cap):.2f} of its cap."
    gap = abs(found - exact) - slack
    assert np.all(gap < errors * error), f"The gap is {np.max(gap / error):.1f} errors."


def _mean_error_sd(draws):
    """Summarise draws whose first two axes are chain and draw."""
    draws = np.asarray(draws, dtype=float)
    data = xr.Dataset({"x": (("chain", "draw", "item"), draws.reshape(*draws.shape[:2], -1))})
    error = az.mcse(data)["x"].to_numpy().reshape(draws.shape[2:])
    return draws.mean(axis=(0, 1)), error, draws.std(axis=(0, 1))


def assert_mean(draws, exact, *, share=SHARE, **options):
    """Do `assert_near` for the mean of draws, whose error may be this share of their sd."""
    mean, error, sd = _mean_error_sd(draws)
    assert_near(mean, exact, error, cap=share * sd, **options)


def assert_sd(draws, mean, sd, *, share=SHARE, **options):
    """Do the same for their sd, given the exact mean and sd."""
    _, error, _ = _mean_error_sd((draws - mean) ** 2)
    assert_near(np.std(draws), sd, error / (2 * sd), cap=share * sd, **options)


def assert_smoothed(summary, exact, *, share=SHARE, **options):
    """Do the same for the statistics of one variable in the group `smoothed`."""
    mean, sd, error = np.asarray(summary)
    assert_near(mean, exact, error, cap=share * sd, **options)


def assert_same_posterior(ours, theirs, names):
    """Compare means and variances, within five standard errors of their difference."""
    for name in names:
        centre = theirs.posterior[name].mean(["chain", "draw"])
        for power in (1, 2):
            a, b = (_mean_error_sd((x.posterior[name] - centre) ** power) for x in (ours, theirs))
            (mean, error, sd), (other_mean, other_error, other_sd) = a, b
            # Two errors add up, and the long tail of a square makes its error less steady.
            cap = 1.5 * SHARE * power * np.minimum(sd, other_sd)
            assert_near(mean, other_mean, np.hypot(error, other_error), cap=cap, errors=5)


def walk(name, sigma, mean=0.0, sd=1.0, **options):
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=pm.Normal.dist(mean, sd), **options)


def ar1(name, phi, sigma, **options):
    start = pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
    return pm.AR(name, phi, sigma=sigma, init_dist=start, **options)


def counts(n=30, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(1 + 0.2 * rng.standard_normal(n).cumsum()))


def small(y=None):
    y = counts() if y is None else y
    with pm.Model(coords={"week": np.arange(len(y)) + 100}) as model:
        level = walk("level", pm.HalfNormal("sigma", 0.5), 1, 1, dims="week")
        rate = pm.Deterministic("rate", pm.math.exp(level), dims="week")
        pm.Poisson("y", rate, observed=y, dims="week")
    return model


def nile():
    with pm.Model() as model:
        level = walk("level", 38, 1000, 1000, shape=100)
        pm.Normal("flow", level, 123, observed=ssm.datasets.nile()["flow"])
    return model


def nile_t():
    with pm.Model() as model:
        level = walk("level", 38, 1000, 1000, shape=100)
        pm.StudentT("flow", 3, mu=level, sigma=90, observed=ssm.datasets.nile()["flow"])
    return model


def nile_t_steps():
    with pm.Model() as model:
        start, step = pm.Normal.dist(1000, 1000), pm.StudentT.dist(3, mu=0, sigma=20)
        level = pm.RandomWalk("level", init_dist=start, innovation_dist=step, shape=100)
        pm.Normal("flow", level, 123, observed=ssm.datasets.nile()["flow"])
    return model


def van():
    data = ssm.datasets.seatbelts()
    with pm.Model(coords={"month": data.index}) as model:
        law = pm.Data("law", data["law"], dims="month")
        sigma, effect = pm.HalfNormal("sigma", 0.1), pm.Normal("effect", 0, 1)
        level = walk("level", sigma, 0, 10, dims="month")
        season = ssm.Seasonal("season", period=12, init_sigma=10, dims="month")
        rate = pm.Deterministic("rate", pm.math.exp(level + season + effect * law), dims="month")
        pm.Poisson("killed", rate, observed=data["van_killed"], dims="month")
    return model


def _ar1_signal(shape):
    mu, phi = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5)
    return mu + ar1("x", phi, pm.HalfNormal("sigma", 0.5), shape=shape)


def sp500():
    y = ssm.datasets.sp500()["return_percent"]
    with pm.Model() as model:
        pm.Normal("y", 0, pm.math.exp(pm.Deterministic("h", _ar1_signal(len(y))) / 2), observed=y)
    return model


def campylobacter():
    y = ssm.datasets.campylobacter()["cases"]
    with pm.Model() as model:
        level = walk("level", pm.HalfNormal("sigma", 0.5), 0, 10, shape=len(y))
        pm.NegativeBinomial("y", pm.math.exp(level), pm.HalfNormal("alpha", 100), observed=y)
    return model


def influenza(districts="9162"):
    y = ssm.datasets.influenza()[districts].to_numpy().T
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Deterministic("h", _ar1_signal(y.shape))), observed=y)
    return model


def panel():
    return influenza(slice(None))


def seats():
    y = ssm.datasets.seatbelts()[["front", "rear"]]
    with pm.Model() as model:
        start = pm.MvNormal.dist(np.zeros(2), 100 * np.eye(2))
        cov = np.array([[0.01, 0.009], [0.009, 0.0225]])
        x = pm.MvGaussianRandomWalk("x", np.zeros(2), cov=cov, init_dist=start, shape=y.shape)
        pm.Poisson("y", pm.math.exp(x), observed=y)
    return model


VAN = {"sigma": 0.025, "effect": -0.28}
SP500 = {"mu": -0.4, "phi": 0.98, "sigma": np.sqrt(0.02)}
INFLUENZA = {"mu": -2.0, "phi": 0.93, "sigma": 0.9}
CAMPYLOBACTER = {"sigma": 0.1, "alpha": 100.0}


def objective_with(objective, seeded):
    """Return an `Unconstrained` objective with the likelihood of a fixed-seed estimator."""

    def likelihood(inputs):
        outcome = objective.space.program.run(inputs, seeded, gradient=True)
        return outcome.value, outcome.gradient

    return lambda x: objective.plus(likelihood, x)

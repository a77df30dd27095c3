"""Models for the general form, on simulated data: nonlinear ones, and linear ones in disguise."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import signal
from spans import WHOLE

import pymc_ssm_is as ssm


def _walk(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def _counts(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(1.5 + rng.normal(0, 0.12, n).cumsum()))


# Not linear


def population(seed=0, n=100, span=WHOLE):
    """Density dependence (Ricker): the transition is not linear."""
    rng = np.random.default_rng(seed)
    x = [np.log(20)]
    for _ in range(n - 1):
        x.append(x[-1] + 0.8 * (1 - np.exp(x[-1]) / 50) + 0.2 * rng.normal())
    y, n = span.data(rng.poisson(np.exp(x))), n - span.dropped
    with pm.Model() as model:
        r, size, sigma = pm.HalfNormal("r"), pm.LogNormal("size", 4, 1), pm.HalfNormal("sigma", 0.5)
        path = pytensor.scan(
            lambda z, last, r, size, sigma: last + r * (1 - pt.exp(last) / size) + sigma * z,
            sequences=[pm.Normal("z", shape=n)],
            outputs_info=[pm.Normal("start", 3, 1)],
            non_sequences=[r, size, sigma],
            return_updates=False,
        )
        pm.Poisson("y", pt.exp(path), observed=y)
    return model


def delayed(seed=0, n=150, span=WHOLE):
    """Infections are seen through a delay distribution: a convolution after the link."""
    rng = np.random.default_rng(seed)
    delay = np.diff(1 - np.exp(-((np.arange(22) / 8) ** 2)))
    D = sum(w * np.eye(n, n + 20, 20 - lag) for lag, w in enumerate(delay))
    mean = D @ np.exp(5 + 0.08 * rng.normal(size=n + 20).cumsum())
    y, n = span.data(rng.negative_binomial(50, 50 / (50 + mean))), n - span.dropped
    D = D[:n, : n + 20]
    with pm.Model() as model:
        infections = pt.exp(
            pm.Normal("start", 5, 2) + _walk("z", pm.HalfNormal("sigma", 0.2), n + 20)
        )
        pm.NegativeBinomial("y", D @ infections, pm.Gamma("alpha", 2, 0.02), observed=y)
    return model


def renewal(seed=0, n=120, span=WHOLE):
    """A walk in log R drives latent infections, which are reported after a delay."""
    rng = np.random.default_rng(seed)
    weights, delay = np.array([0.05, 0.1, 0.15, 0.25, 0.25, 0.15, 0.05]), np.hanning(12)[1:-1] / 5.5
    truth = [200.0] * 7
    for r in np.exp(0.25 * np.sin(np.arange(n + 9) / 12)):
        truth.append(r * weights @ truth[-7:])
    mean = np.convolve(truth[7:], delay, "valid")
    y, n = span.data(rng.negative_binomial(50, 50 / (50 + mean))), n - span.dropped
    with pm.Model() as model:
        R = pt.exp(pm.Normal("start", 0, 0.3) + _walk("z", pm.HalfNormal("sigma", 0.05), n + 9))
        infections = pytensor.scan(
            lambda r, *past: r * sum(w * x for w, x in zip(weights, past, strict=True)),
            sequences=[R],
            outputs_info=[
                {"initial": pm.LogNormal("first", 5, 1) * pt.ones(7), "taps": list(range(-7, 0))}
            ],
            return_updates=False,
        )
        reports = pt.signal.convolve1d(infections, delay, mode="valid")
        pm.NegativeBinomial("y", reports, pm.Gamma("alpha", 2, 0.02), observed=y)
    return model


def log_counts(seed=0, n=200):
    """Return a population that grows to its limit, seen with noise."""
    rng = np.random.default_rng(seed)
    x = [3.0]
    for _ in range(n - 1):
        x.append(x[-1] + 0.08 * (1 - (np.exp(x[-1]) / 830) ** 2) + 0.09 * rng.normal())
    return rng.normal(x, 0.2)


def theta_logistic(y=None, span=WHOLE):
    """A population model on `ssm.Markov`, with a start that is nearly flat."""
    y = span.data(log_counts() if y is None else y)
    with pm.Model() as model:
        r, theta, size = (
            pm.LogNormal("r", -2, 1),
            pm.LogNormal("theta", 0, 1),
            pm.LogNormal("size", 6.5, 1),
        )
        sigma = pm.HalfNormal("sigma", 0.2)

        def step(x):
            return pm.Normal.dist(x + r * (1 - (pt.exp(x) / size) ** theta), sigma)

        x = ssm.Markov("x", pm.Normal.dist(3, 100), step, shape=y.size)
        pm.Normal("y", x, pm.HalfNormal("noise", 0.3), observed=y)
    return model


def returns(seed=0, n=945):
    """Return three correlated series, each with a volatility of its own."""
    rng = np.random.default_rng(seed)
    h = signal.lfilter([0.23], [1, -0.94], rng.normal(size=(n, 3)), axis=0)
    correlation = [[1, -0.8, -0.67], [-0.8, 1, 0.8], [-0.67, 0.8, 1]]
    return np.exp((h - 1) / 2) * rng.multivariate_normal(np.zeros(3), correlation, n)


def joint_volatility(y=None, span=WHOLE):
    """Three exchange rates with correlated returns, each with its own volatility."""
    y = span.data(returns() if y is None else y)
    with pm.Model() as model:
        phi, sigma = pm.Beta("phi", 20, 1.5, shape=3), pm.HalfNormal("sigma", 0.5, shape=3)
        mu, below = pm.Normal("mu", 0, 2, shape=3), pm.Normal("below", 0, 2, shape=3)
        start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[:, None])
        h = pm.AR("h", phi[:, None], sigma=sigma, init_dist=start, shape=y.T.shape)
        root = pt.eye(3)[[1, 2, 2], [0, 0, 1]].set(below)
        root /= pt.sqrt((root**2).sum(1, keepdims=True))
        pm.MvNormal("y", 0, chol=pt.exp((mu + h.T) / 2)[:, :, None] * root, observed=y)
    return model


def volatile_steps(seed=0, n=200, span=WHOLE):
    """The steps of a level have a volatility of their own: a product of two latents."""
    rng = np.random.default_rng(seed)
    y = (np.exp(-1 + 0.1 * rng.normal(size=n).cumsum()) * rng.normal(size=n)).cumsum() + rng.normal(
        0, 0.3, n
    )
    y, n = span.data(y), n - span.dropped
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("typical", -1, 1) + _walk("w", pm.HalfNormal("sigma", 0.15), n))
        level = (scale * pm.Normal("z", shape=n)).cumsum()
        pm.Normal("y", level, pm.HalfNormal("noise", 0.5), observed=y)
    return model


# Linear and Gaussian, but written as no time series


def loop_of_normals(n=40, span=WHOLE):
    y, n = span.data(_counts(n)), n - span.dropped
    with pm.Model() as model:
        sigma, path = pm.HalfNormal("sigma", 0.3), [pm.Normal("at0", 1, 2)]
        while len(path) < n:
            path.append(pm.Normal(f"at{len(path)}", path[-1], sigma))
        pm.Poisson("y", pt.exp(pt.stack(path)), observed=y)
    return model


def loop_over_shocks(n=40, span=WHOLE):
    y, n = span.data(_counts(n)), n - span.dropped
    with pm.Model() as model:
        sigma, path = pm.HalfNormal("sigma", 0.3), [pm.Normal("start", 1, 2)]
        shocks = pm.Normal("z", shape=n - 1)
        for i in range(n - 1):
            path.append(path[-1] + sigma * shocks[i])
        pm.Poisson("y", pt.exp(pt.stack(path)), observed=y)
    return model


def walk_as_penalty(n=60, span=WHOLE):
    """A second-order walk, written as a Potential on its differences."""
    y, n = span.data(_counts(n)), n - span.dropped
    with pm.Model() as model:
        curve = pm.Normal("curve", 0, 3, shape=n)
        pm.Potential(
            "smooth", pm.logp(pm.Normal.dist(0, pm.HalfNormal("sigma", 0.1)), pt.diff(curve, 2))
        )
        pm.Poisson("y", pt.exp(curve), observed=y)
    return model


def weighted_likelihood(n=60, span=WHOLE):
    """The likelihood is a Potential, which counts old rows less."""
    weights = np.nan_to_num(span.data(np.linspace(0.5, 1, n)))
    y, n = span.cut(_counts(n)), n - span.dropped
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("start", 1, 2) + _walk("z", pm.HalfNormal("sigma", 0.3), n))
        pm.Potential("fit", (weights * pm.logp(pm.Poisson.dist(rate), y)).sum())
    return model


def gp_over_time(n=60, span=WHOLE):
    y, n = span.data(_counts(n)), n - span.dropped
    with pm.Model() as model:
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.Gamma("span", 4, 0.4))
        curve = pm.gp.Latent(cov_func=kernel).prior("curve", X=np.arange(float(n))[:, None])
        pm.Poisson("y", pt.exp(1.5 + curve), observed=y)
    return model


def hsgp_over_time(n=120, span=WHOLE):
    y, n = span.data(_counts(n)), n - span.dropped
    with pm.Model() as model:
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("span", 4, 0.2))
        curve = pm.gp.HSGP([20], c=1.5, cov_func=kernel).prior(
            "curve", np.arange(float(n))[:, None]
        )
        pm.Poisson("y", pt.exp(1.5 + curve), observed=y)
    return model


NONLINEAR = {
    f.__name__: f
    for f in (population, delayed, renewal, theta_logistic, joint_volatility, volatile_steps)
}
DISGUISED = {
    f.__name__: f
    for f in (
        loop_of_normals,
        loop_over_shocks,
        walk_as_penalty,
        weighted_likelihood,
        gp_over_time,
        hsgp_over_time,
    )
}

"""Models whose posteriors have several modes, each on the data of a seed."""

import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssm_is as ssm

from .models import ar1, walk

exp = pm.math.exp
#: The data sets of each model. The environment may ask for more.
SEEDS = range(int(os.environ.get("SSM_SEEDS", "2")))


def wave(period, n):
    return np.sin(2 * np.pi * np.arange(n) / period)


def two_cycles(seed):
    """A cycle whose period may be that of the weaker wave, near the middle of its prior."""
    y = np.random.default_rng(seed).poisson(np.exp(2 + 0.5 * wave(7, 120) + 0.3 * wave(24, 120)))
    with pm.Model() as model:
        cycle = ssm.Cycle("cycle", pm.Uniform("period", 3, 50), 0.98, 0.05, shape=120)
        pm.Poisson("y", exp(pm.Normal("mu", 2, 1) + cycle), observed=y)
    return model


def alternating(seed):
    """An autoregression that follows either a slow wave or a zigzag."""
    signal = 2 + 0.8 * wave(50, 100) + 0.45 * (-1.0) ** np.arange(100)
    with pm.Model() as model:
        x = ar1("x", pm.Uniform("phi", -1, 1), 0.1, shape=100)
        pm.Poisson("y", exp(2 + x), observed=np.random.default_rng(seed).poisson(np.exp(signal)))
    return model


def signed_loading(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(2 + 0.8 * 0.1 * rng.normal(size=300).cumsum()))
    with pm.Model() as model:
        x = walk("x", 0.1, shape=300)
        pm.Poisson("y", exp(2 + pm.Normal("loading", 0.1, 1) * x), observed=y)
    return model


def _turning(seed, link, truth, start, noise, is_linear):
    y = link(truth).eval() + noise * np.random.default_rng(seed).normal(size=truth.size)
    with pm.Model() as model:
        if is_linear:
            x = walk("x", 0.15, start, 0.3, shape=truth.size)
        else:
            x = ssm.Markov(
                "x",
                pm.Normal.dist(start, 0.3),
                lambda x: pm.Normal.dist(x + 0.001 * pt.sin(x), 0.15),
                shape=truth.size,
            )
        pm.Normal("y", link(x), noise, observed=y)
    return model


def square(seed, is_linear=True):
    """A path that touches 0, and may go on with either sign."""
    return _turning(seed, pt.sqr, 2 * np.cos(np.pi * np.arange(60) / 60), 2, 0.2, is_linear)


def sine(seed, is_linear=True):
    """A path that reaches the crest of a sine, and may go over it or back."""
    return _turning(seed, pt.sin, np.linspace(0, np.pi, 60), 0, 0.1, is_linear)


def swapped_labels(seed):
    """Two autoregressions with the same prior, one slow and one a zigzag."""
    rng = np.random.default_rng(seed)
    x = np.zeros((2, 300))
    for t in range(1, 300):
        x[:, t] = np.array([0.9, -0.8]) * x[:, t - 1] + 0.2 * rng.normal(size=2)
    with pm.Model() as model:
        phi = pm.Uniform("phi", -1, 1, shape=2, initval=[0.1, -0.1])
        total = ar1("a", phi[0], 0.2, shape=300) + ar1("b", phi[1], 0.2, shape=300)
        pm.Poisson("y", exp(3 + total), observed=rng.poisson(np.exp(3 + x.sum(0))))
    return model


def sharp_frequency(seed):
    """A fixed wave beside a level. Its likelihood has hundreds of peaks in the period."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(2 + 0.02 * rng.normal(size=400).cumsum() + 0.3 * wave(5.3, 400)))
    with pm.Model() as model:
        angle = 2 * np.pi * np.arange(400) / pm.LogNormal("period", 2.5, 0.7)
        season = pm.Normal("a", 0, 0.5) * pt.sin(angle) + pm.Normal("b", 0, 0.5) * pt.cos(angle)
        level = walk("level", pm.HalfNormal("sigma", 0.05), 2, 1, shape=400)
        pm.Poisson("y", exp(level + season), observed=y)
    return model


def shifted_pulse(seed, width=6):
    """A pulse at an unknown time, where the data have a small one and a large one."""
    rng = np.random.default_rng(seed)
    t = np.arange(150)

    def pulse(at, exp):
        return exp(-0.5 * ((t - at) / width) ** 2)

    y = rng.poisson(np.exp(2.5 + 0.4 * pulse(80, np.exp) + 0.9 * pulse(25, np.exp)))
    with pm.Model() as model:
        effect = pm.HalfNormal("height", 1) * pulse(pm.Uniform("when", 0, 150), exp)
        pm.Poisson("y", exp(walk("level", 0.01, 2.5, 1, shape=150) + effect), observed=y)
    return model


def narrow_pulse(seed):
    return shifted_pulse(seed, width=1.5)


def around_a_level(mean, y):
    pm.Normal("y", walk("level", 0.03, shape=y.size) + mean, 0.5, observed=y)

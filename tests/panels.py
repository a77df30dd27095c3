"""A panel of counts, and its exact laws on a grid."""

import numpy as np
import pymc as pm
from scipy import stats

from . import oracle
from .models import ar1

exp = pm.math.exp


def ar_counts(y):
    with pm.Model() as model:
        pm.Poisson("y", exp(1 + ar1("x", 0.8, 0.4, shape=np.shape(y))), observed=y)
    return model


def on_grid(y):
    def logp(s):
        return np.nan_to_num(stats.poisson.logpmf(y, np.exp(1 + s)))

    return oracle.ar1_on_grid(logp, 0.8, 0.4, 201)


def without(y, k):
    return np.where(np.arange(len(y)) == k, np.nan, y)


def as_two_states(y):
    """The same AR(1), as a sum of two."""
    with pm.Model() as model:
        x = ar1("a", 0.8, 0.4 * 0.6, shape=len(y)) + ar1("b", 0.8, 0.4 * 0.8, shape=len(y))
        pm.Poisson("y", exp(1 + pm.Deterministic("x", x)), observed=y)
    return model

"""State-space models with non-Gaussian observations, written as ordinary PyMC models.

The latent time series are integrated out by Kalman-based importance sampling. Start with `fit`
(empirical Bayes) or `sample` (full Bayes).
"""

from . import datasets
from ._errors import ModelError, ReliabilityWarning
from ._inference.describe import describe
from ._inference.fit import fit
from ._inference.likelihood import Estimate, compile_likelihood, marginalize
from ._inference.sample import sample
from ._inference.smooth import smooth
from ._methods import EIS, CrossEntropy, Laplace
from ._plots.weights import plot_weights
from ._processes.autoregressive import ARMA, VAR
from ._processes.linear_gaussian import LinearGaussian
from ._processes.structural import (
    Cycle,
    DynamicRegression,
    LocalLevel,
    LocalLinearTrend,
    Seasonal,
)
from ._version import __version__

__all__ = [
    "ARMA",
    "EIS",
    "VAR",
    "CrossEntropy",
    "Cycle",
    "DynamicRegression",
    "Estimate",
    "Laplace",
    "LinearGaussian",
    "LocalLevel",
    "LocalLinearTrend",
    "ModelError",
    "ReliabilityWarning",
    "Seasonal",
    "__version__",
    "compile_likelihood",
    "datasets",
    "describe",
    "fit",
    "marginalize",
    "plot_weights",
    "sample",
    "smooth",
]

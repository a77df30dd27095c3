"""State-space models with non-Gaussian observations, written as ordinary PyMC models.

The latent time series are integrated out by Kalman-based importance sampling. Start with `fit`
(empirical Bayes) or `sample` (full Bayes).
"""

from . import datasets, epi
from ._errors import ModelError, ReliabilityWarning
from ._inference.backtest import backtest
from ._inference.describe import describe
from ._inference.filter import filter
from ._inference.fit import fit
from ._inference.forecast import forecast
from ._inference.leave_one_out import compute_log_likelihood
from ._inference.likelihood import Estimate, compile_likelihood, marginalize
from ._inference.many import fit_many
from ._inference.residuals import residuals
from ._inference.sample import sample
from ._inference.smooth import smooth
from ._methods import EIS, Auxiliary, Bootstrap, CrossEntropy, Guided, Laplace, Twisted
from ._plots.bands import plot_forecast, plot_states
from ._plots.residuals import plot_residuals
from ._plots.weights import plot_weights
from ._processes.autoregressive import ARMA, VAR
from ._processes.linear_gaussian import LinearGaussian
from ._processes.markov import Markov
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
    "Auxiliary",
    "Bootstrap",
    "CrossEntropy",
    "Cycle",
    "DynamicRegression",
    "Estimate",
    "Guided",
    "Laplace",
    "LinearGaussian",
    "LocalLevel",
    "LocalLinearTrend",
    "Markov",
    "ModelError",
    "ReliabilityWarning",
    "Seasonal",
    "Twisted",
    "__version__",
    "backtest",
    "compile_likelihood",
    "compute_log_likelihood",
    "datasets",
    "describe",
    "epi",
    "filter",
    "fit",
    "fit_many",
    "forecast",
    "marginalize",
    "plot_forecast",
    "plot_residuals",
    "plot_states",
    "plot_weights",
    "residuals",
    "sample",
    "smooth",
]

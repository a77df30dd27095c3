"""State-space models with non-Gaussian observations, written as ordinary PyMC models.

The latent time series are integrated out by Kalman-based importance sampling. Start with `fit`
(empirical Bayes) or `sample` (full Bayes).
"""

from ._kernels.compile.collector import paused_collector as _paused_collector

with _paused_collector():  # a sixth of the time to import Numba, ArviZ and SciPy
    from . import datasets, epi
    from ._engines.interface.estimate import Estimate
    from ._errors import ModelError, ReliabilityWarning
    from ._methods import EIS, Auxiliary, Bootstrap, CrossEntropy, Guided, Laplace, Twisted
    from ._plots.bands import plot_forecast, plot_states
    from ._plots.profile import plot_profile
    from ._plots.residuals import plot_residuals
    from ._plots.weights import plot_weights
    from ._processes.autoregressive import ARMA, VAR
    from ._processes.linear_gaussian import LinearGaussian
    from ._processes.markov import Markov
    from ._processes.matern import Matern
    from ._processes.regimes import Regimes
    from ._processes.structural import (
        Cycle,
        DynamicRegression,
        LocalLevel,
        LocalLinearTrend,
        Seasonal,
    )
    from ._results.to_frame import to_frame
    from ._verbs.backtest import backtest
    from ._verbs.compile_likelihood import compile_likelihood
    from ._verbs.describe import describe
    from ._verbs.evidence import evidence
    from ._verbs.filter import filter
    from ._verbs.fit import fit
    from ._verbs.forecast import forecast
    from ._verbs.log_likelihood import compute_log_likelihood
    from ._verbs.many import fit_many, sample_many
    from ._verbs.marginalize import marginalize
    from ._verbs.precompile import precompile
    from ._verbs.profile import profile
    from ._verbs.residuals import residuals
    from ._verbs.sample import sample
    from ._verbs.smooth import smooth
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
    "Matern",
    "ModelError",
    "Regimes",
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
    "evidence",
    "filter",
    "fit",
    "fit_many",
    "forecast",
    "marginalize",
    "plot_forecast",
    "plot_profile",
    "plot_residuals",
    "plot_states",
    "plot_weights",
    "precompile",
    "profile",
    "residuals",
    "sample",
    "sample_many",
    "smooth",
    "to_frame",
]

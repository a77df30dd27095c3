"""Forecasts against their exact moments."""

import numpy as np


def draws_of(result, name, group="predictions"):
    values = getattr(result, group)[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def assert_moments(draws, mean, sd, effective=None):
    """Within 4.5 standard errors, for laws whose kurtosis is at most about 7."""
    error = 4.5 / np.sqrt(effective or len(draws))
    np.testing.assert_array_less(abs(draws.mean(axis=0) - mean), error * sd + 1e-9)
    np.testing.assert_array_less(abs(draws.std(axis=0) - sd), 1.25 * error * sd + 1e-9)


def conditional(cov, y, mean=0.0):
    """Return the means and sds of the NaN in y given its other values, by dense algebra."""
    seen, mean = ~np.isnan(y), np.broadcast_to(mean, y.shape)
    weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, ~seen)]).T
    variances = np.diag(cov[np.ix_(~seen, ~seen)] - weights @ cov[np.ix_(seen, ~seen)])
    return mean[~seen] + weights @ (y - mean)[seen], np.sqrt(variances)


def walk_cov(n, sigma, start_sd=1.0):
    return start_sd**2 + sigma**2 * np.minimum.outer(np.arange(n), np.arange(n))


def padded(y, steps):
    return np.concatenate([y, np.full((*np.shape(y)[:-1], steps), np.nan)], axis=-1)

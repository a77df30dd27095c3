"""Choose the Gamma laws from which the precisions of Student-t shocks are drawn."""

import numpy as np
from scipy import special, stats

from ..._arrays import Array

#: The prior quantiles at which a precision's posterior is worked out. They reach far down, since a
#: large jump needs a tiny precision.
_LEVELS = special.expit(np.linspace(-25, 12, 150))[:, None]
#: Stands for no information, which rounding may have made negative.
_LEAST_INFORMATION = 1e-12


def precision_laws(nu: Array, summary: Array) -> Array:
    """Return (nu, shape, rate) per shock, from its mean, slope, curvature and variance.

    Without its own Gaussian site, a Gaussian approximation is what all else says about a shock.
    That gives its precision a posterior in one dimension, which is matched by its mean and mean
    log.
    """
    mean, slope, curvature, variance = summary
    information = np.maximum(1 / variance - curvature, _LEAST_INFORMATION)
    centre = mean - slope / information
    lam = stats.gamma.ppf(_LEVELS, nu / 2, scale=2 / nu)
    log_w = np.log(_LEVELS * (1 - _LEVELS)) + stats.norm.logpdf(
        centre, 0, np.sqrt(1 / lam + 1 / information)
    )
    w = special.softmax(log_w, axis=0)
    average = (w * lam).sum(axis=0)
    gap = np.log(average) - (w * np.log(lam)).sum(axis=0)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka (2002), to 1.5%
    # Where the data say little of a single shock, the approximation has settled on one of many
    # places for a jump. The prior, which leaves them all open, is then the better proposal.
    share = information / (1 + information)
    fitted = np.stack([shape, shape / average])
    return np.stack([nu, *(fitted**share * (nu / 2) ** (1 - share))], axis=1)

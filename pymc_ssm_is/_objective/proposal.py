"""A density that is close to that of some draws, with heavier tails.

Each coordinate is mapped to normal scores by its quantiles, which takes out the skew of a log sd.
The scores are then jointly normal, but for a share that is Student-t and wider (Hesterberg 1995).
"""

import numpy as np
from scipy import linalg, special

from .._arrays import Array

#: The scores at which a coordinate's quantiles are matched. Each has a few dozen draws beyond it.
_KNOTS = np.array([-2.0, -1.3, -0.6, 0.0, 0.6, 1.3, 2.0])
#: Beyond those, each further unit of the score is this much wider than the last. The tails are then
#: about exponential, as that of the log of an sd near 0 is.
_TAIL_UNITS, _WIDENING = 3, 1.25
#: The share of the Student-t draws, and their degrees of freedom.
_DEFENSIVE, _FREEDOM = 0.1, 4
#: Quantiles that tie are kept apart by this share of the coordinate's range.
_APART = 1e-6


def _knots(draws: Array) -> tuple[Array, Array]:
    """Return some scores, and the value of each coordinate there (knots, coordinates)."""
    inner = np.quantile(draws, special.ndtr(_KNOTS), axis=0)
    inner += _APART * (np.ptp(draws, axis=0) + _APART) * _KNOTS[:, None]
    slopes = np.diff(inner, axis=0) / np.diff(_KNOTS)[:, None]
    units = np.arange(1.0, _TAIL_UNITS + 1)
    reach = np.cumsum(_WIDENING**units)[:, None]
    below, above = inner[0] - reach * slopes[0], inner[-1] + reach * slopes[-1]
    scores = np.r_[_KNOTS[0] - units[::-1], _KNOTS, _KNOTS[-1] + units]
    return scores, np.vstack([below[::-1], inner, above])


def _linear(x: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """Return a piecewise linear function that goes on straight at its ends, and its log slope."""
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, knots.size - 2)
    slope = (np.diff(values) / np.diff(knots))[piece]
    return values[piece] + slope * (x - knots[piece]), np.log(slope)


def _correlation(scores: Array) -> Array:
    """Return that of some scores, shrunk by the share of it that two halves do not agree on."""
    size = scores.shape[1]
    whole, first, second = (
        np.atleast_2d(np.corrcoef(x, rowvar=False)) - np.eye(size)
        for x in (scores, *np.array_split(scores, 2))
    )
    whole = np.nan_to_num(whole)
    noise = np.nansum((first - second) ** 2) / 4
    shrinkage = np.clip(noise / max(np.sum(whole**2), noise, _APART), _APART, 1.0)
    return np.asarray(np.eye(size) + (1 - shrinkage) * whole)


class Proposal:
    """Fitted to draws (draws, coordinates). There may be no coordinates."""

    def __init__(self, draws: Array) -> None:
        self._size = draws.shape[1]
        if self._size:
            self._scores, self._values = _knots(draws)
            scores, _ = self._to_scores(draws)
            with np.errstate(all="ignore"):
                self._root = np.linalg.cholesky(_correlation(scores))

    def _to_scores(self, xs: Array) -> tuple[Array, Array]:
        """Return the scores, and the log of the determinant of that map."""
        columns = [
            _linear(x, own, self._scores) for x, own in zip(xs.T, self._values.T, strict=True)
        ]
        scores, log_slopes = np.array(columns).transpose(1, 2, 0)
        return scores, log_slopes.sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        if not self._size:
            return np.zeros((count, 0))
        spread = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, count))
        spread[rng.random(count) > _DEFENSIVE] = 1.0
        scores = self._root @ rng.standard_normal((self._size, count)) * spread
        pairs = zip(scores, self._values.T, strict=True)
        return np.transpose([_linear(z, self._scores, own)[0] for z, own in pairs]).copy()

    def log_density(self, xs: Array) -> Array:
        if not self._size:
            return np.zeros(len(xs))
        scores, log_slope = self._to_scores(xs)
        size = self._size
        square = (linalg.solve_triangular(self._root, scores.T, lower=True) ** 2).sum(axis=0)
        normal = -0.5 * (square + size * np.log(2 * np.pi))
        student = special.gammaln((_FREEDOM + size) / 2) - special.gammaln(_FREEDOM / 2)
        student -= 0.5 * size * np.log(_FREEDOM * np.pi)
        student -= 0.5 * (_FREEDOM + size) * np.log1p(square / _FREEDOM)
        mixed = np.logaddexp(np.log1p(-_DEFENSIVE) + normal, np.log(_DEFENSIVE) + student)
        return np.asarray(mixed + log_slope - np.log(self._root.diagonal()).sum())

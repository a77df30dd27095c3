"""Weighted moments of paths, and the error of their mean (Durbin and Koopman 2012, eq. 11.23)."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._types import Draws


class _Sums(NamedTuple):
    """Sums over the paths, for the deviations d of one variable from its centre."""

    mean: Array  # of w d
    square: Array  # of w d**2
    set_square: Array  # of the square of each antithetic set's sum of w d
    cross: Array  # of that sum times the set's weight


class Moments:
    """Gathers the moments chunk by chunk. The weights of all chunks together must sum to 1."""

    def __init__(self, copies: int) -> None:
        self._copies = copies
        self._squared_shares = 0.0
        #: One likely path, from which deviations are taken so that their squares do not cancel.
        self._centres: dict[str, Array] = {}
        self._sums: dict[str, Array] = {}

    def add(self, values: Draws, weights: Array) -> None:
        """Take in whole antithetic sets of paths."""
        shares = weights.reshape(-1, self._copies).sum(axis=1)
        self._squared_shares += float(shares @ shares)
        for name, x in values.items():
            centre = self._centres.setdefault(name, x[weights.argmax()].astype(float))
            deviations = (x - centre).reshape(len(x), -1)
            deviations[weights == 0] = 0.0  # such a path may be NaN
            weighted = deviations * weights[:, None]
            by_set = weighted.reshape(shares.size, self._copies, -1).sum(axis=1)
            sums = _Sums(
                mean=by_set.sum(axis=0),
                square=np.einsum("ij,ij->j", weighted, deviations),
                set_square=np.einsum("ij,ij->j", by_set, by_set),
                cross=shares @ by_set,
            )
            stacked = np.reshape(sums, (len(sums), *centre.shape))
            self._sums[name] = self._sums.get(name, np.zeros(())) + stacked

    def statistics(self, inflation: float = 1.0) -> dict[str, Array]:
        """Return the STATISTICS of each variable, with the mcse multiplied by `inflation`."""
        out = {}
        for name, stacked in self._sums.items():
            mean, square, set_square, cross = _Sums(*stacked)
            error = set_square - 2 * mean * cross + mean**2 * self._squared_shares
            sd, mcse = np.sqrt(np.maximum([square - mean**2, error], 0.0))
            out[name] = np.stack([self._centres[name] + mean, sd, inflation * mcse])
        return out

"""Unbiased estimates of the likelihood from transported draws, with their constant.

`transported_draws` leaves out the mean weight of a Gaussian path at the centre. With thousands of
sites a plain mean would miss that by far. But the path chains give exact paths there, so bridge
sampling finds it, for each independent group by itself.
"""

import math

import numpy as np

from ..._arrays import Array
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.numerics.special import LOG_2PI
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._methods import EIS, Laplace
from ..._recognition.sparse_space import SparseSpace
from ..._results.bridge import bridge
from ..._runtime.seeds import seeds
from ..._types import Draws
from ..interface.protocol import UnbiasedLikelihood
from .reference import central_inputs, reference_at
from .transported_draws import Transport

#: The moves of the path chains for the constant: enough to tell its error, and 16 times a sample's.
_FEWEST_MOVES, _MOST_MOVES = 1000 // WIDTH, 32_000 // WIDTH


class ByTransport(UnbiasedLikelihood):
    """Each estimate takes one move of the path chains, whose log weights are kept."""

    def __init__(
        self, form: SparseSpace, draws: Draws, count: int, rng: np.random.Generator
    ) -> None:
        """Fit the Gaussian sites at the centre of some draws."""
        reference = reference_at(form, central_inputs(form, draws, count))
        self._transport = Transport(form, reference, *seeds(rng, 1))
        self._transport.take(self._transport.tries_needed(draws, count))
        # The kernels take each shock for a Normal one, but those of a field are flat.
        precisions = form.in_lanes.constants.curvature[form.in_lanes.tables.n_sites :]
        self._constant = 0.5 * LOG_2PI * np.count_nonzero(precisions == 0)
        self.is_random = not form.in_lanes.density.gaussian
        self.method = EIS(1) if self.is_random else Laplace()
        #: The log weights (groups, lanes) at the centre, of exact paths and of Gaussian ones.
        self._exact: list[Array] = []
        self._gaussian: list[Array] = []

    def new_exact(self) -> None:
        return None

    def _note_path(self) -> None:
        self._exact.append(self._transport.path_chains.now.log_weight.copy())

    def __call__(self, inputs: Array) -> Array:
        found = np.empty(len(inputs))
        for first in range(0, len(inputs), WIDTH):
            lanes = slice(first, first + WIDTH)
            values, log_weights, losses = self._transport.transport(inputs[lanes], None)
            is_sound = (losses < MOST_LOSS) & np.isfinite(values + log_weights)
            found[lanes] = np.where(is_sound, values + log_weights, np.nan)
            self._note_path()
        return found + self._constant

    def _bridged(self, moves: int) -> tuple[float, float]:
        chains = self._transport.path_chains
        while len(self._exact) < moves:
            chains.move()
            self._note_path()
        while len(self._gaussian) < len(self._exact):
            self._gaussian.append(chains.unweighted())
        gaussian, exact = (
            np.stack(x, axis=-1).reshape(len(x[0]), -1) for x in (self._gaussian, self._exact)
        )
        values, variances, _ = bridge(np.nan_to_num(gaussian, nan=-np.inf, neginf=-np.inf), exact)
        return float(values.sum()), float(variances.sum())

    def offset(self, variance: float) -> tuple[float, float]:
        if not self.is_random:
            return 0.0, 0.0
        value, found = self._bridged(_FEWEST_MOVES)
        while not found <= variance and len(self._exact) < _MOST_MOVES:
            wanted = np.nan_to_num(len(self._exact) * found / variance, nan=_MOST_MOVES)
            value, found = self._bridged(math.ceil(min(wanted + _FEWEST_MOVES / 4, _MOST_MOVES)))
        return value, found

"""Warn of a start whose prior is far from the data.

If the data alone put a start's standard shock at m with the variance v, a prior of precision p
moves it to m / (1 + p v). The squared distance between prior and data, m**2 / (1 + v), is the
integral of that mode's square over p from 0 to 1, and the mean of the square over any step is the
product of the modes at its ends. For other than Gaussian observations the integral is a likelihood
ratio. It then needs short steps, since a run of zeros lets the mode drift far at no gain.
"""

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import warn
from ..._kernels.precision.structures import QuadratureRule
from ..._ops.precision_program import Workspace
from ..._ops.program import Program
from ..._recognition.sparse_space import SparseSpace
from ..._recognition.state_space import StateSpace
from ..._types import Point

#: A distance in sds that chance does not explain, even among many starts.
_FAR = 5.0
#: A precision that leaves a shock to the data, and still keeps an undetermined one proper.
_LOOSE = 1e-6
#: The short steps, each a factor of about 3. They are taken only if one long step finds a conflict.
_STEPS = 12


def _mode(program: Program, inputs: Array) -> Array:
    """Return the shocks at the mode, or zeros if there is none."""
    outcome = program.mode(inputs)
    return np.zeros(len(outcome.eta)) if outcome.status else outcome.eta[:, 0]


def _squared_distances(space: StateSpace, inputs: Array, steps: int) -> Array:
    """Return, for each shock that is a start, the squared distance between prior and data."""
    starts = space.packed.precisions[np.concatenate([*space.proper_starts.values()])]
    precisions = np.geomspace(1, _LOOSE, steps + 1)
    loose = space.program.copy()
    modes = []
    for precision in precisions:
        loose.numbers[starts] = precision
        modes.append(_mode(loose, inputs))
    return np.asarray(-np.diff(precisions) @ np.multiply(modes[:-1], modes[1:]))


def check_starts(space: StateSpace, point: Point) -> None:
    """Warn of the start that is furthest from the data, if any is far."""
    if space.particle_only or not space.proper_starts:
        return
    inputs = space.inputs_at(point)
    squares = _squared_distances(space, inputs, 1)
    if max(squares[x].max() for x in space.proper_starts.values()) > _FAR**2:
        squares = np.minimum(squares, _squared_distances(space, inputs, _STEPS))
    _warn_of_furthest(space.proper_starts, squares)


def check_start_rows(form: SparseSpace, inputs: Array, quadrature: QuadratureRule) -> None:
    """Do the same under fixed Gaussian sites, where the posterior moments give the distance."""
    if not form.proper_starts:
        return
    workspace = Workspace(form.in_lanes, quadrature)
    workspace.load(inputs[None])
    workspace.solve()
    workspace.gradient()
    prior = slice(form.in_lanes.tables.n_sites, None)
    mean, variance = workspace.gaussian.signal[prior, 0], workspace.inverse.variance[prior, 0]
    _warn_of_furthest(form.proper_starts, mean**2 / np.maximum(1 - variance, _LOOSE))


def _warn_of_furthest(starts: dict[str, Ints], squares: Array) -> None:
    name = max(starts, key=lambda x: squares[starts[x]].max())
    square = squares[starts[name]].max()
    if square > _FAR**2:
        warn(
            f"The prior of the start of '{name}' is {np.sqrt(square):.0f} sds away from the data, "
            "which distorts its first values and its step size. Centre that prior on the data, or "
            "widen it."
        )

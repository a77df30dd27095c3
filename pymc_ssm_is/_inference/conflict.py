"""Warn of a start whose prior is far from the data.

If the data alone put a start's standard shock at m with the variance v, its prior moves it to
m / (1 + v). The product of the two modes is the squared distance between prior and data, in sds.
"""

import numpy as np

from .._errors import warn
from .._kernels.jit import Array
from .._ops.program import Program
from .._recognition.state_space import StateSpace
from .parameters import Point

_FAR = 5.0
#: A precision that leaves a shock to the data, and still keeps an undetermined one proper.
_LOOSE = 1e-6


def _mode(program: Program, inputs: Array) -> Array:
    groups = len(program.sizes)
    job = program.laplace._replace(scales=np.zeros((groups, 1, 1)))
    outcome = program.run(inputs, job, paths=np.zeros((groups, 1), dtype=np.int64))
    return np.zeros(len(outcome.eta)) if outcome.status else outcome.eta[:, 0]


def check_starts(space: StateSpace, point: Point) -> None:
    if space.nonlinear or not space.proper_starts:
        return
    inputs, loose = space.inputs_at(point), space.program.copy()
    loose.numbers[space.packed.precisions[np.concatenate([*space.proper_starts.values()])]] = _LOOSE
    squares = _mode(space.program, inputs) * _mode(loose, inputs)
    name = max(space.proper_starts, key=lambda x: squares[space.proper_starts[x]].max())
    if (square := squares[space.proper_starts[name]].max()) > _FAR**2:
        warn(
            f"The prior of the start of '{name}' is {np.sqrt(square):.0f} sds away from the data, "
            "which distorts its first values and its step size. Centre that prior on the data, or "
            "widen it."
        )

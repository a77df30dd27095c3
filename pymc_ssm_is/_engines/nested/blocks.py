"""Split the outer values into blocks that are independent given the hyperparameters.

All blocks are then moved at once, so a Hessian takes as many gradients as one block has values.
"""

import numpy as np

from ..._arrays import Array, Ints
from ..._types import Function

#: The step of the differences, and the share of the curvature that may lie between blocks.
_STEP, _NEGLIGIBLE = 1e-4, 1e-5
#: The trial is this far from the start, where a coefficient of 0 might hide a tie.
_JITTER = 0.1


def _are_independent(f: Function, x: Array, blocks: Ints) -> bool:
    """Return whether the slopes of half of the blocks stay as they are when the others move."""
    rng = np.random.default_rng(0)
    x = x + _JITTER * rng.standard_normal(x.size)
    value, slope = f(x)
    # Any two blocks differ in some bit of their numbers, and so are on two sides in some trial.
    for bit in range((len(blocks) - 1).bit_length()):
        moves = (np.arange(len(blocks)) >> bit) % 2 == 1
        step = np.zeros(x.size)
        step[blocks[moves]] = _STEP * rng.uniform(1, 2, blocks[moves].shape)
        change = abs(f(x + step)[1] - slope)
        if not change[blocks[~moves]].max() < _NEGLIGIBLE * change[blocks[moves]].max():
            return False
    return bool(np.isfinite(value))


def find_blocks(f: Function, x: Array, variables: list[Ints]) -> Ints:
    """Return the positions (blocks, values) of the outer values in the argument of a log density.

    `variables` holds each variable's positions in its own shape. The blocks that are tried are the
    rows of all, and their single values. Failing both there is one.
    """
    every = np.concatenate(variables, axis=None)
    lengths = {len(own) if own.ndim else 1 for own in variables}
    choices = [every[:, None]]
    if len(lengths) == 1:
        (rows,) = lengths
        choices.append(np.hstack([own.reshape(rows, -1) for own in variables]))
    independent = (own for own in choices if len(own) > 1 and _are_independent(f, x, own))
    return next(independent, every[None])

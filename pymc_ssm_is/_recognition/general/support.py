"""Find out whether a series without a transform is positive, or a share.

A transform then keeps the search for its mode inside. One that is too narrow would cut the
posterior off, so a bound counts only where the density is seen to end just there.
"""

import numpy as np
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from ..._graph.evaluator import Evaluator

#: A path runs this far inside a bound, and one of its elements is then put as far outside.
_MARGIN = 1e-3
#: The elements that are tried at each end, which cover a step of a vector, and in between.
_AT_EACH_END, _BETWEEN = 6, 5
#: The parents move down by this and up, since a bound that is one of them may start at 0 or 1.
_NUDGE = 0.01


def _has_bound(
    series: Variable, density: Variable, evaluator: Evaluator, inside: float, outside: float
) -> bool:
    """Return whether a path may lie at one value, while no element of it may lie at the other."""
    parents = {x: evaluator.value(x) for x in evaluator.roots(density)}
    path = np.full(evaluator.shape(series), inside)

    def allows(crossing: int | None, nudge: float = 0.0) -> bool:
        tried = path.copy()
        if crossing is not None:
            tried.flat[crossing] = outside
        point = {x: y + nudge if y.dtype.kind == "f" else y for x, y in parents.items()}
        return bool(np.isfinite(Evaluator(point | {series: tried}).value(density)).all())

    every = np.arange(path.size)
    between = np.linspace(0, path.size - 1, _BETWEEN).astype(int)
    tried = np.unique([*every[:_AT_EACH_END], *between, *every[-_AT_EACH_END:]])
    if not allows(None) or any(map(allows, tried.tolist())):
        return False
    return not any(allows(end, nudge) for end in (0, -1) for nudge in (-_NUDGE, _NUDGE))


def support_of(series: Variable, density: Variable, evaluator: Evaluator) -> Transform | None:
    """Return the transform that suits the log density of a series, if there is one."""
    if not _has_bound(series, density, evaluator, _MARGIN, -_MARGIN):
        return None
    is_share = _has_bound(series, density, evaluator, 1 - _MARGIN, 1 + _MARGIN)
    return transforms.logodds if is_share else transforms.log

"""The points at which a result is checked."""

from typing import Any

import numpy as np

from ..._engines.interface.protocol import Target
from ..._objective.curvature import positive_inverse
from ..._objective.optimise import Maximum
from ..._objective.unconstrained import Unconstrained
from ..._results.derived import take_draws
from ..._types import Draws, Point

#: The draws that are checked, and the directions from an estimate, each taken both ways.
_DRAWS, _DIRECTIONS = 5, 2
#: A point around an estimate lies this many sds away, and no further in a bounded value than this.
_SDS, _FURTHEST = 2.0, 1.0
#: A point beyond a draw lies this much further from the middle. Any bound that has cut the draws
#: off lies before it.
_BEYOND = 1.2


def extreme_draws(draws: Draws) -> list[Point]:
    """Return the most central draw, and then those with the most outlying values."""
    if not draws:
        return [{}]
    flat = np.hstack([np.reshape(x, (len(x), -1)) for x in draws.values()])
    ranks = flat.argsort(axis=0, kind="stable")
    scores = abs(flat - flat.mean(axis=0)) / np.maximum(flat.std(axis=0), np.finfo(float).tiny)
    rows = np.concatenate([ranks[0], ranks[-1]])
    columns = np.tile(np.arange(flat.shape[1]), 2)
    outlying = rows[np.argsort(-scores[rows, columns])]
    chosen = dict.fromkeys([scores.max(axis=1).argmin(), *outlying.tolist()])
    return [take_draws(draws, i) for i in list(chosen)[:_DRAWS]]


def at_bounds(target: Target, draws: Draws) -> list[Point]:
    """Return the points just beyond the ends of the draws at which the target is -inf."""
    form = target.form
    if not draws or target.rough is None:
        return []
    f = target.rough(None)
    objective = Unconstrained.for_sampling(form)
    middle, *_ = extreme_draws(draws)
    centre = objective.unconstrain(middle)
    found = []
    for name in form.hyperparameters[:_DRAWS]:
        first = np.reshape(draws[name], (len(draws[name]), -1))[:, 0]
        own = objective.owners == name
        for i in (first.argmin(), first.argmax()):
            end = objective.unconstrain(take_draws(draws, int(i)))
            x = np.where(own, centre + _BEYOND * (end - centre), centre)
            if f(x)[0] == -np.inf:
                found.append(objective.natural(x))
    return found


def around_estimate(objective: Unconstrained[Any], top: Maximum) -> list[Point]:
    """Return an estimate, and some points on the edge of its confidence region."""
    points = [top.x]
    if top.x.size:
        sds = np.sqrt(positive_inverse(top.information).diagonal())
        reach = np.minimum(_SDS * sds, np.where(objective.transformed, _FURTHEST, 1 + abs(top.x)))
        signs = np.random.default_rng(0).choice([-1, 1], (_DIRECTIONS, top.x.size))
        steps = np.unique(np.vstack([signs, -signs]), axis=0) * reach / np.sqrt(top.x.size)
        points += list(top.x + steps)
    return [objective.natural(x) for x in points]

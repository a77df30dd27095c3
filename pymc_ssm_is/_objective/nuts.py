"""One transition of NUTS, for chains that take other steps in between.

It is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017), on a density that has been
whitened. nutpie runs only whole chains, and PyMC's own needs a compiled model.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._types import Function

#: As in PyMC and Stan, a trajectory diverges once its energy is off by this much.
_DIVERGENT = 1000.0
#: Hoffman and Gelman's constants for the dual averaging of the step size.
_SHRINKAGE, _HEAD_START, _FORGETTING = 0.05, 10, 0.75


class Position(NamedTuple):
    z: Array
    value: float
    gradient: Array


class Transition(NamedTuple):
    """The sampler's statistics, under PyMC's names."""

    acceptance_rate: float
    diverging: bool
    tree_depth: int
    n_steps: int
    step_size: float
    energy: float


class _End(NamedTuple):
    at: Position
    momentum: Array


class _Tree(NamedTuple):
    """A stretch of the trajectory, from its end nearer to the start to the further one."""

    near: _End
    far: _End
    momenta: Array
    chosen: _End
    log_weight: float

    def joined(self, later: "_Tree", log_weight: float, takes_later: bool) -> "_Tree":
        chosen = later.chosen if takes_later else self.chosen
        return _Tree(self.near, later.far, self.momenta + later.momenta, chosen, log_weight)


def _turns(momenta: Array, first: _End, last: _End) -> bool:
    return bool(momenta.dot(first.momentum) <= 0 or momenta.dot(last.momentum) <= 0)


def _turn_together(a: _Tree, b: _Tree) -> bool:
    """Return whether two stretches make a U-turn: as a whole, or either with the next step."""
    return (
        _turns(a.momenta + b.momenta, a.near, b.far)
        or _turns(a.momenta + b.near.momentum, a.near, b.near)
        or _turns(b.momenta + a.far.momentum, a.far, b.far)
    )


def _energy(end: _End) -> float:
    return float(0.5 * end.momentum.dot(end.momentum) - end.at.value)


class _Trajectory:
    """Builds the stretches of one transition, and counts their steps."""

    def __init__(self, f: Function, start: _End, rng: np.random.Generator) -> None:
        self._f, self._rng = f, rng
        self._energy = _energy(start)
        self.steps, self.accepted, self.diverging = 0, 0.0, False

    def _leapfrog(self, end: _End, step: float) -> _Tree | None:
        momentum = end.momentum + 0.5 * step * end.at.gradient
        z = end.at.z + step * momentum
        at = Position(z, *self._f(z))
        new = _End(at, momentum + 0.5 * step * at.gradient)
        gain = self._energy - _energy(new)
        self.steps += 1
        if not gain > -_DIVERGENT:
            self.diverging = True
            return None
        self.accepted += math.exp(min(gain, 0.0))
        return _Tree(new, new, new.momentum, new, gain)

    def beyond(self, end: _End, step: float, depth: int) -> _Tree | None:
        """Return the next 2**depth steps, unless they diverge or turn back."""
        if not depth:
            return self._leapfrog(end, step)
        first = self.beyond(end, step, depth - 1)
        second = first and self.beyond(first.far, step, depth - 1)
        if not (first and second) or _turn_together(first, second):
            return None
        total = float(np.logaddexp(first.log_weight, second.log_weight))
        return first.joined(second, total, self._rng.random() < math.exp(second.log_weight - total))


def transition(
    f: Function, at: Position, step: float, most_depth: int, rng: np.random.Generator
) -> tuple[Position, Transition]:
    """Return the next position of a chain on the log density f."""
    start = _End(at, rng.standard_normal(at.z.size))
    trajectory, tree = _Trajectory(f, start, rng), _Tree(start, start, start.momentum, start, 0.0)
    depth = 0
    while depth < most_depth:
        if rng.random() < 0.5:  # go on from the other end
            tree, step = tree._replace(near=tree.far, far=tree.near), -step
        later = trajectory.beyond(tree.far, step, depth)
        depth += 1
        if later is None:
            break
        has_turned = _turn_together(tree, later)
        takes_later = rng.random() < math.exp(min(later.log_weight - tree.log_weight, 0.0))
        tree = tree.joined(
            later, float(np.logaddexp(tree.log_weight, later.log_weight)), takes_later
        )
        if has_turned:
            break
    rate, steps = trajectory.accepted / trajectory.steps, trajectory.steps
    found = Transition(rate, trajectory.diverging, depth, steps, abs(step), _energy(tree.chosen))
    return tree.chosen.at, found


class StepSize:
    """Finds the size at which steps are accepted at some rate, by dual averaging."""

    def __init__(self, first: float, rate: float) -> None:
        self._rate, self._centre = rate, math.log(first)
        self._count, self._shortfall = 0, 0.0
        #: The size for the next step of the tuning, and that to keep after it.
        self.trial = self.final = first

    def update(self, rate: float) -> None:
        self._count += 1
        self._shortfall += (self._rate - rate - self._shortfall) / (self._count + _HEAD_START)
        self.trial = math.exp(self._centre - math.sqrt(self._count) / _SHRINKAGE * self._shortfall)
        share = self._count**-_FORGETTING
        self.final = self.trial**share * self.final ** (1 - share)

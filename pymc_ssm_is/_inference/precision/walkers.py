"""Markov chains of standard vectors whose paths are exact at the centre of the posterior.

Importance sampling of a whole path fails once there are thousands of sites, since their small
errors add up. Metropolis' rule on a Hamiltonian move does not; see `_kernels.precision.residual`.
"""

import math

import numpy as np

from ..._arrays import Array
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.structures import Walker
from ..._ops.precision_program import PrecisionProgram, Workspace, in_lanes
from .parabolic import Unsuited
from .reference import Reference

#: A little over a quarter turn. Its negative correlation offsets that of the rejected moves.
_ANGLE = 1.8
#: The moves of each lane in one round of the warm-up.
_ROUND = 4
#: The warm-up ends after this many rounds in a row with this mean chance of acceptance. Each
#: accepted move all but forgets the start.
_GOOD_ROUNDS, _GOOD_ACCEPTANCE = 3, 0.85
#: After any other round a move is cut into this many times the steps, up to the most.
_GROWTH, _MOST_STEPS = 1.4, 64
#: A lane that stays put for this many moves is stuck: by chance that happens once in 10**10.
_STUCK = 20


class Walkers:
    """One chain in each lane, for one thread."""

    def __init__(
        self, program: PrecisionProgram, reference: Reference, rng: np.random.Generator
    ) -> None:
        """Start from the Gaussian posterior, and warm up."""
        self._rng = rng
        self._is_gaussian = program.density.gaussian
        self._workspace = workspace = Workspace(program, reference.rule)
        #: The state of the chains.
        self.now: Walker = workspace.new_walker()
        self.steps = 1
        if self._is_gaussian:
            return
        self._trial = workspace.new_walker()
        self._momentum = in_lanes(program.n)
        self._stays = np.zeros(WIDTH, dtype=int)
        workspace.load(np.tile(reference.inputs, (WIDTH, 1)))
        workspace.solve()
        workspace.keep_one_lane()
        rng.standard_normal(out=self.now.u)
        workspace.turn(self.now, self._momentum, 0.0, 1)  # which fills in the rest of the walker
        self._warm_up()

    def _try_move(self) -> Array:
        """Make one transition, and return each lane's chance of moving."""
        now, trial = self.now, self._trial
        for target, source in zip(trial, now, strict=True):
            target[:] = source
        self._rng.standard_normal(out=self._momentum)
        gain = self._workspace.turn(trial, self._momentum, _ANGLE, self.steps)
        chance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0.0))
        stays = self._rng.random(WIDTH) >= chance
        for lane in np.flatnonzero(stays):
            for target, source in zip(trial, now, strict=True):
                target[:, lane] = source[:, lane]
        self.now, self._trial = trial, now
        self._stays = np.where(stays, self._stays + 1, 0)
        return np.asarray(chance)

    def _warm_up(self) -> None:
        """Forget the start, and find how many steps a move needs."""
        good_rounds = 0
        while good_rounds < _GOOD_ROUNDS:
            good_rounds += 1
            if np.mean([self._try_move() for _ in range(_ROUND)]) < _GOOD_ACCEPTANCE:
                good_rounds = 0
                self.steps = math.ceil(_GROWTH * self.steps)
            if self.steps > _MOST_STEPS:
                raise Unsuited("the latents are too far from Gaussian")

    def move(self) -> None:
        """Go on to the next state. For a Gaussian model that is an independent draw."""
        if self._is_gaussian:
            self._rng.standard_normal(out=self.now.u)
            return
        self._try_move()
        if self._stays.max() >= _STUCK:
            raise Unsuited("a chain of the latents got stuck")

"""Markov chains of standard vectors whose paths are exact at the centre of the posterior.

Importance sampling of a whole path fails once there are thousands of sites, since their small
errors add up. Metropolis' rule on a Hamiltonian move does not; see
`_kernels.precision.log_weight`.
"""

import math

import numpy as np

from ..._arrays import Array
from ..._errors import Unsuited
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.structures import ChainState
from ..._ops.precision_program import PrecisionProgram, Workspace, in_lanes
from .approximate import log_likelihoods
from .reference import Reference

#: HMC integration time, just above pi / 2. Accepted moves are then slightly anticorrelated, which
#: offsets the autocorrelation from rejections.
_ANGLE = 1.8
#: The moves of each lane in one round of the warm-up.
_ROUND = 4
#: The warm-up ends after this many rounds in a row with this mean chance of acceptance. Each
#: accepted move all but forgets the start.
_GOOD_ROUNDS, _GOOD_ACCEPTANCE = 3, 0.85
#: No independent group may fall below this chance, since its paths would be the worst of a result.
_LEAST_ACCEPTANCE = 0.75
#: After any other round a move is cut into this many times the steps, up to the most.
_GROWTH, _MOST_STEPS = 1.4, 64
#: A group that stays put for the first number of moves gets more steps, and at the second it is
#: stuck. By chance that happens once in 10**6, and once in 10**18.
_STICKY, _STUCK = 10, 30


class PathChains:
    """One chain in each lane, for one thread."""

    def __init__(
        self,
        program: PrecisionProgram,
        reference: Reference,
        rng: np.random.Generator,
        stays_at_centre: bool = True,
    ) -> None:
        """Start from the Gaussian posterior at the centre, and warm up."""
        self._rng = rng
        self._is_gaussian = program.density.gaussian
        self._workspace = workspace = Workspace(program, reference.quadrature)
        #: The state of the chains.
        self.now: ChainState = workspace.new_chain_state()
        self.steps = 1
        workspace.load(np.tile(reference.inputs, (WIDTH, 1)))
        workspace.solve()
        if stays_at_centre:
            workspace.keep_one_lane()
        if self._is_gaussian:
            return
        self._trial = workspace.new_chain_state()
        self._momentum = in_lanes(program.n)
        self._stays = np.zeros(self.now.log_weight.shape, dtype=int)
        rng.standard_normal(out=self.now.u)
        self._refresh()
        self._warm_up()

    def _refresh(self) -> None:
        """Fill in all that follows from the standard vectors."""
        self._workspace.turn(self.now, self._momentum, 0.0, 1)

    def go_to(self, inputs: Array) -> None:
        """Transport the chains to other inputs (lanes, inputs), where they are nearly exact."""
        if log_likelihoods(self._workspace, inputs).min() == -np.inf:
            raise Unsuited("the precision of the latents is singular at some draws")
        if not self._is_gaussian:
            self._refresh()

    def latents(self) -> Array:
        """Return the user's latents (elements, lanes) on the present paths."""
        if self._is_gaussian:
            self._workspace.find_path(self.now)
        return self._workspace.latents(self.now)

    def unweighted(self) -> Array:
        """Return the log weights (groups, lanes) of fresh paths from the Gaussian posterior."""
        self._rng.standard_normal(out=self._trial.u)
        self._workspace.find_path(self._trial)
        self._workspace.weigh(self._trial)
        return self._trial.log_weight.copy()

    def _try_move(self) -> Array:
        """Make one transition, and return the chances (groups, lanes) of moving."""
        now, trial = self.now, self._trial
        for target, source in zip(trial, now, strict=True):
            target[:] = source
        self._rng.standard_normal(out=self._momentum)
        gain = self._workspace.turn(trial, self._momentum, _ANGLE, self.steps)
        chance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0.0))
        stays = self._rng.random(chance.shape) >= chance
        if stays.any():
            for source, target in ((now.u, trial.u), (now.x, trial.x), (now.force, trial.force)):
                self._workspace.program.copy_groups(stays, source, target)
            trial.log_weight[stays] = now.log_weight[stays]
        self.now, self._trial = trial, now
        self._stays = np.where(stays, self._stays + 1, 0)
        return np.asarray(chance)

    def _warm_up(self) -> None:
        """Forget the start, and find how many steps a move needs."""
        good_rounds = 0
        while good_rounds < _GOOD_ROUNDS:
            good_rounds += 1
            by_group = np.mean([self._try_move() for _ in range(_ROUND)], axis=(0, 2))
            if by_group.mean() < _GOOD_ACCEPTANCE or by_group.min() < _LEAST_ACCEPTANCE:
                good_rounds = 0
                self.refine()

    def refine(self) -> None:
        """Cut a move into more steps."""
        self.steps = math.ceil(_GROWTH * self.steps)
        if self.steps > _MOST_STEPS:
            raise Unsuited("the latents are too far from Gaussian")

    def move(self) -> Array:
        """Go on to the next state, and return the chances (groups, lanes) of that.

        For a Gaussian model it is an independent draw.
        """
        if self._is_gaussian:
            self._rng.standard_normal(out=self.now.u)
            return np.ones(self.now.log_weight.shape)
        chance = self._try_move()
        if self._stays.max() >= _STUCK:
            raise Unsuited("a chain of the latents got stuck")
        if self._stays.max() == _STICKY:
            self.refine()
        return chance

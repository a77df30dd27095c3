"""Checks around the mode of the latents, for faults that weights from there cannot show.

Under a density that is not log-concave, a run of odd values may be outliers, or the state may have
gone there. A search from the data takes all such runs one way, and one from a flat path the other.
Each stretch on which such a mode differs from ours is then tried on its own.
"""

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..._errors import listed, warn
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace

#: Paths reach a mode that lies within this many posterior sds at every site.
_NEAR = 3.0
#: A mode whose Laplace likelihood is lower by more than this holds under 5% of the posterior.
_MINOR = 3.0
_STRETCHES = 8
#: No sound estimate lies below Laplace's by more than this, plus this for each site.
_BELOW, _BELOW_EACH = 10.0, 0.5


def _search(space: StateSpace, inputs: Array, guess: Array | float) -> Outcome:
    program = space.program.copy()
    program.numbers[space.packed.guesses] = guess
    return program.run(inputs, summary=4)


def _rivals(space: StateSpace, inputs: Array, ours: Outcome) -> Iterator[Outcome]:
    mode, sd = ours.summary[:, 0], np.sqrt(abs(ours.summary[:, 3]))
    for guess in (*space.guesses(), np.median(mode)):
        if (other := _search(space, inputs, guess)).status:
            continue
        distance = abs(other.summary[:, 0] - mode) / np.maximum(sd, 1e-9 * (1 + abs(mode)))
        if distance.max() < _NEAR:
            continue
        yield other
        stretch = np.cumsum(distance < 1) * (distance >= 1) + (distance >= 1)
        far = np.argsort(-distance)[: np.count_nonzero(distance >= _NEAR)]
        for number in list(dict.fromkeys(stretch[far]))[:_STRETCHES]:
            mixed = _search(space, inputs, np.where(stretch == number, other.summary[:, 0], mode))
            if not mixed.status and (abs(mixed.summary[:, 0] - mode) > _NEAR * sd + 1e-6).any():
                yield mixed


def has_diverged(space: StateSpace, inputs: Array, value: float) -> bool:
    """Warn if a proposal has run away from the mode, and return whether it has."""
    gap = space.program.run(inputs).value - value
    if diverged := bool(gap > _BELOW + _BELOW_EACH * space.program.total.sites):
        warn(
            f"The proposal has run away from the mode of {listed(space.latents)}: the "
            f"log-likelihood is {gap:.3g} below its Laplace approximation, and means nothing. Use "
            "method=ssm.Laplace(n_samples=4096)."
        )
    return diverged


def check_modes(space: StateSpace, inputs: Array) -> None:
    if space.log_concave or (ours := space.program.run(inputs, summary=4)).status:
        return
    gain = max((x.value - ours.value for x in _rivals(space, inputs, ours)), default=-np.inf)
    if gain > -_MINOR:
        warn(
            f"The posterior of {listed(space.latents)} has a second mode, with about "
            f"{np.exp(min(gain, 700)):.2g} times the mass of the one that this result rests on. "
            f"Some values of {listed(space.observed)} may be either outliers or a shift of the "
            "state. Make them gaps, or give the shift a covariate."
        )

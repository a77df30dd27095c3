"""Checks around the mode of the latents, for faults that weights from there cannot show.

Under a density that is not log-concave, a run of odd values may be outliers, or the state may have
gone there. A search from the data takes all such runs one way, and one from a flat path the other.
Each stretch on which such a mode differs from ours is then tried on its own.

A link that turns, as a square does at 0, has a branch on each side. A path that comes near the turn
may go on along either, so the rest of the path is also tried as its mirror image from there.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..._arrays import Array, Ints
from ..._errors import listed, warn
from ..._kernels.dispatch.columns import MEAN, VARIANCE, WITH_VARIANCES
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace

#: Paths reach a mode that lies within this many posterior sds at every site.
_NEAR = 3.0
#: A mode whose Laplace likelihood is lower by more than this holds under 5% of the posterior.
_MINOR = 3.0
#: The most stretches to try on their own. Each costs a search.
_STRETCHES = 8
#: The most turns to try. A signal may be at one if its sd is the largest among so many sites to
#: each side.
_TURNS, _AROUND = 4, 8
#: A mode keeps about this many sds away from a turn, where the link is flat.
_FROM_TURN = 2.0
#: A signal without variance may still move by rounding, and by the tolerance of the search.
_ROUNDING, _SAME = 1e-9, 1e-6
#: Keeps an exponential finite.
_LARGEST_EXPONENT = 700


def _search(space: StateSpace, inputs: Array, guess: ArrayLike) -> Outcome:
    program = space.program.copy()
    program.numbers[space.packed.guesses] = guess
    return program.run(inputs, summary=WITH_VARIANCES)


def _turns(sd: Array) -> Ints:
    """Return where a series of signals is less well known than nearby, the least first."""
    around = sliding_window_view(np.pad(sd, _AROUND), 2 * _AROUND + 1)
    peaks = np.flatnonzero((sd == around.max(axis=1))[:-1] & (sd[:-1] > 0))
    return np.asarray(peaks[np.argsort(-sd[peaks])[:_TURNS]])


def _guesses(space: StateSpace, mode: Array, sd: Array) -> Iterator[ArrayLike]:
    yield from space.rival_guesses(mode)
    for sites in space.signal_series():
        for turn in _turns(sd[sites]).tolist():
            at, later = sites[turn], sites[turn:]
            side = np.sign(mode[later[: 2 * _AROUND]].mean() - mode[at])
            yield space.mirrored(mode, later, mode[at] - side * _FROM_TURN * sd[at])


def _rivals(space: StateSpace, inputs: Array, ours: Outcome) -> Iterator[Outcome]:
    """Yield the other modes that searches from other starts find."""
    mode = ours.summary[:, MEAN]
    sd = np.sqrt(abs(ours.summary[:, VARIANCE]))
    for guess in _guesses(space, mode, sd):
        other = _search(space, inputs, guess)
        if other.status:
            continue
        other_mode = other.summary[:, MEAN]
        distance = abs(other_mode - mode) / np.maximum(sd, _ROUNDING * (1 + abs(mode)))
        if distance.max() < _NEAR:
            continue
        yield other

        # Number the runs of sites at which the two differ, and try the furthest one at a time.
        differs = distance >= 1
        stretch = np.where(differs, 1 + np.cumsum(distance < 1), 0)
        furthest_first = np.argsort(-distance)[: np.count_nonzero(distance >= _NEAR)]
        for number in list(dict.fromkeys(stretch[furthest_first]))[:_STRETCHES]:
            mixed = _search(space, inputs, np.where(stretch == number, other_mode, mode))
            if not mixed.status and (abs(mixed.summary[:, MEAN] - mode) > _NEAR * sd + _SAME).any():
                yield mixed


def second_mode(space: StateSpace, inputs: Array) -> float | None:
    """Return the mass of a second mode of the latents over that of ours, if it matters."""
    if space.log_concave:
        return None
    ours = space.program.run(inputs, summary=WITH_VARIANCES)
    if ours.status:
        return None
    gain = max((x.value - ours.value for x in _rivals(space, inputs, ours)), default=-np.inf)
    return float(np.exp(min(gain, _LARGEST_EXPONENT))) if gain > -_MINOR else None


def check_modes(space: StateSpace, inputs: Array) -> None:
    """Warn if the latents have such a mode."""
    if (ratio := second_mode(space, inputs)) is not None:
        warn(
            f"The posterior of {listed(space.latents)} has a second mode, with about "
            f"{ratio:.2g} times the mass of the one that this result rests on. "
            f"Some values of {listed(space.observed) or 'the data'} may be either outliers or a "
            "shift of the state: make them gaps, or give the shift a covariate. If the data do not "
            "tell the sign of a latent, or the side of a turn in its link that it is on from some "
            "time onwards, write the model in terms of its size."
        )

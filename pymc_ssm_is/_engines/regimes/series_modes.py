"""Find out whether a series beside a chain is in a wrong mode, and get it into a better one.

Given the series the chain is summed out, which leaves a mode for each of its paths. Where the data
are sharp, neither NUTS nor Newton's method gets from one to another. Two moves do:

- Interweaving (Yu and Meng 2011) draws the path anew given the sum of the series and the chain's
  effect, as `_recognition.regimes.centring` writes it. It mends short stretches, in any dimension.
- A bootstrap filter draws both anew. It mends long stretches too, unless it collapses.

Each leaves the posterior as it is. So if one changes how often some regime is drawn, the draws were
not from the posterior.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import stats

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..._recognition.model.snapshot import PRIVATE
from ..._recognition.regime_space import RegimeSpace
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..._runtime.seeds import seeds
from ..._types import Draws, Point
from ..likelihood import auto_method
from ..smoothing.per_draw import draw_paths
from .laws import Laws, log_sum

#: The share of sound runs that the test may take for unsound.
_FALSE_ALARMS = 0.001
#: A filter is trusted if at most this share of its runs has collapsed. If some have not, so many
#: times the particles may be enough.
_MOST_LOST, _MORE_PARTICLES = 0.25, 8
#: The two forms are compared on so many draws.
_COMPARED = 8


def _count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def _paths(form: RegimeSpace, draws: Draws, rng: np.random.Generator) -> Draws:
    """Return a path of the chains for each draw."""
    likelihood, count = form.new_likelihood(), _count(draws)
    paths, keys = np.zeros((count, form.variables.size), dtype=np.int64), seeds(rng, count)
    for i, inputs in enumerate(form.inputs_for(draws, count)):
        if likelihood.value(inputs) > -np.inf:
            likelihood.draw(keys[i], paths[i : i + 1])
    return form.variables.draws(paths, form.order.step_of)


def _have_shifted(old: Ints, new: Ints) -> bool:
    """Return whether some element has a value more often in the new draws, by a sign test."""
    values = np.unique(new)
    for value in values:
        gains = ((new == value) & (old != value)).sum(axis=0)
        losses = ((old == value) & (new != value)).sum(axis=0)
        p_value = stats.binom.cdf(losses, gains + losses, 0.5).min()
        if p_value * gains.size * values.size < _FALSE_ALARMS:
            return True
    return False


def _most_typical(paths: Draws) -> int:
    """Return the draw whose path agrees best with all the others."""
    flat = np.hstack([x.reshape(len(x), -1) for x in paths.values()])
    matches = (flat == value for value in np.unique(flat))
    return int(np.argmax(sum(x @ x.mean(axis=0) for x in matches)))


def _log_second_regimes(form: RegimeSpace, draws: Draws) -> Array:
    """Return for each draw the log of the total probability of the second likeliest regimes."""
    count, steps = _count(draws), np.arange(form.variables.size)
    windows = Laws(form, form.inputs_for(draws, count)).smoothed(steps)
    by_regime = windows.reshape(count, steps.size, form.states, -1).swapaxes(2, 3)
    return log_sum(np.sort(log_sum(by_regime))[..., -2])


class SeriesModes:
    """Takes draws of the hyperparameters of one form, among which is the series."""

    def __init__(
        self,
        written: RegimeSpace,
        centred: RegimeSpace | None,
        unsummed: StateSpace | None,
        is_centred: bool,
    ) -> None:
        """Take the forms that a model has, and whether the draws are those of the centred one."""
        self._centred, self._unsummed = centred, unsummed
        self.form, self._other = (
            (centred, written) if centred and is_centred else (written, centred)
        )
        self._is_centred = is_centred
        self.has_centred_form = centred is not None
        self.may_centre = self.has_centred_form and not is_centred
        self.has_particles = unsummed is not None

    @cached_property
    def _less_effect(self) -> DerivedVariables:
        """Gives the series, from its sum with the effect and a path."""
        assert self._centred is not None
        (total,) = (x for x in self._centred.hyperparameters if x.startswith(PRIVATE))
        return DerivedVariables(self._centred, [total.removeprefix(PRIVATE)])

    def _across(self, draws: Draws, paths: Draws, rng: np.random.Generator) -> Draws:
        """Return the draws of either form in terms of the other, on these paths."""
        (series,) = self._less_effect.names
        total = PRIVATE + series
        others = {k: x for k, x in draws.items() if k not in (total, series)}
        given = draws[total if total in draws else series]
        less_effect = self._less_effect(others | {total: given}, paths, rng)[series]
        if total in draws:
            return others | {series: less_effect}
        effect = given - less_effect
        return others | {total: given + effect}

    def _by_particles(self, draws: Draws, rng: np.random.Generator) -> Draws | None:
        """Return the latents from one run of the filter for each draw, if those can be trusted."""
        space = self._unsummed
        if space is None or not {*space.hyperparameters} <= {*draws}:
            return None
        latents = DerivedVariables(space, space.latents)
        try:
            estimator = auto_method.at_point(space, "auto", space.inputs_at(take_draws(draws, 0)))
            found = draw_paths(estimator, draws, _count(draws), latents, rng)
            if _MOST_LOST < found.lost < 1:
                estimator = estimator.with_size(_MORE_PARTICLES * estimator.size)
                found = draw_paths(estimator, draws, _count(draws), latents, rng)
        except ModelError:  # no particle was possible
            return None
        return None if found.lost > _MOST_LOST else found.values

    def _moves(
        self, draws: Draws, paths: Draws, rng: np.random.Generator
    ) -> Iterator[tuple[Draws, Draws]]:
        """Yield the draws and their paths after each move that the model has."""
        if self._other is not None:
            across = self._across(draws, paths, rng)
            new = _paths(self._other, across, rng)
            yield self._across(across, new, rng), new
        written = self._across(draws, paths, rng) if self._is_centred else draws
        if latents := self._by_particles(written | paths, rng):
            new = {name: latents.get(name, x) for name, x in paths.items()}
            moved = {name: latents.get(name, x) for name, x in written.items()}
            if self._is_centred:
                moved = self._across(moved, new, rng)
            yield moved, new

    def escaped(self, draws: Draws, most: int, rng: np.random.Generator) -> Point | None:
        """Return a point in a better mode, if a move shows that the draws are in a wrong one.

        They are thinned to `most` draws first.
        """
        draws = take_draws(draws, np.unique(np.linspace(0, _count(draws) - 1, most).astype(int)))
        old = _paths(self.form, draws, rng)
        for moved, new in self._moves(draws, old, rng):
            if any(_have_shifted(old[name], new[name]) for name in old):
                return take_draws(moved, _most_typical(new))
        return None

    def should_centre(self, draws: Draws, rng: np.random.Generator) -> bool:
        """Return whether the sum is tied to a path less tightly than the series is."""
        if self._centred is None or self._is_centred:
            return False
        last = take_draws(draws, slice(-_COMPARED, None))
        across = self._across(last, _paths(self.form, last, rng), rng)
        return bool(
            np.median(
                _log_second_regimes(self._centred, across) - _log_second_regimes(self.form, last)
            )
            > 0
        )

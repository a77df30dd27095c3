"""The forms of one model, with more or fewer of its variables integrated out."""

import contextlib
import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from ..._errors import ModelError, NotMarginalised
from ..._recognition.build import build
from ..._recognition.general_space import GeneralSpace, build_general
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._recognition.precision import static_effects
from ..._recognition.random_effects import random_effects
from ..._recognition.recognise import general_form
from ..._recognition.sparse_space import SparseSpace, build_sparse
from ..._recognition.state_space import StateSpace
from ..._recognition.windows import in_window

_Form = TypeVar("_Form", bound=StateSpace)


class Forms:
    """Builds each form once. Copies for other data or for a window share that work."""

    def __init__(self, space: StateSpace) -> None:
        """Take the form that the model has by default."""
        self.space = space
        #: The same on the data that were recognised, on which every other form is built too.
        self._recognised = space
        #: The end of any window.
        self._until: int | None = None

    def on(self, snapshot: Snapshot, until: int | None) -> "Forms":
        """Return the forms for other values of the `given` inputs."""
        other = Forms(in_window(self._recognised, snapshot, until))
        other._recognised, other._until = self._recognised, until
        return other

    @property
    def effects(self) -> list[str]:
        """The random effects, but for those that belong with a series that is not marginalised."""
        space, snapshot = self._recognised, self._recognised.snapshot

        def find() -> list[str]:
            return [
                x
                for x in random_effects(space)
                if snapshot.ancestors([snapshot.free[x].placeholder]).isdisjoint(
                    space.not_marginalised
                )
            ]

        return space.remembered("effects", find)

    def marked(self, form: Partition) -> None:
        """Give a form what all forms share, so that a result of one serves the others."""
        form.fingerprint = self.space.fingerprint
        form.effects = [
            x for x in form.latents if x not in self.space.latents and x in self.effects
        ]

    def _built(self, key: Hashable, build: Callable[[], _Form]) -> _Form:
        """Return a form on the recognised data, or raise what its first building raised."""

        def attempt() -> _Form | str:
            try:
                return build()
            except ModelError as error:
                return str(error)

        form = self._recognised.remembered(key, attempt)
        if isinstance(form, str):
            raise NotMarginalised(form)
        self.marked(form)
        return form

    def _present(self, form: _Form) -> _Form:
        """Return such a form on the present data."""
        if form is self._recognised:
            return cast(_Form, self.space)
        if self.space is not self._recognised:
            form = cast(_Form, in_window(form, self.space.snapshot, self._until))
            self.marked(form)
        return form

    def gaussian(self, space: StateSpace, names: Collection[str]) -> list[str]:
        """Return those of these hyperparameters that are Gaussian, and only shift the signals."""
        offsets = [x for x in space.hyperparameters if x in names and x not in space.beyond_offsets]
        return static_effects.candidates(space.snapshot, offsets)

    def _widened(
        self,
        kind: str,
        space: StateSpace,
        names: Collection[str],
        build: Callable[[list[str]], StateSpace],
    ) -> StateSpace:
        """Return a form with as many of these variables among its latents as it can take."""
        effects = self.gaussian(space, names)
        if not effects:
            return space

        def with_effects(taken: list[str]) -> StateSpace:
            latents = [x for x in space.snapshot.free if x in {*space.latents, *taken}]
            return replace(build(latents), not_marginalised=space.not_marginalised)

        return self._built(
            (kind, *effects),
            lambda: static_effects.with_most(space.snapshot, effects, with_effects)[0],
        )

    def kalman(self, names: Collection[str] = ()) -> StateSpace:
        space = self._recognised
        return self._present(
            self._widened("kalman", space, names, lambda x: build(space.snapshot, x, ()))
        )

    def conditionally_gaussian(self) -> StateSpace:
        """Return the Kalman form of the most latents that are Gaussian given all else and the data.

        Such is a trend, given its volatility. The other series are not marginalised.
        """
        space, snapshot = self._recognised, self._recognised.snapshot
        if space.gaussian:
            return self.space

        def size(names: Collection[str]) -> int:
            return sum(math.prod(snapshot.shape(x)) for x in names)

        def first_gaussian() -> StateSpace:
            signals = [var for batch in space.batches for var, _ in batch.origins]
            read = [snapshot.ancestors([var]) for var in signals]
            parts = dict.fromkeys(tuple(x for x in space.latents if x in own) for own in read)
            for names in sorted(parts, key=size, reverse=True):
                others = [x for x in space.latents if x not in names]
                with contextlib.suppress(NotMarginalised):
                    if names and others and (form := build(snapshot, [*names], ())).gaussian:
                        left = dict.fromkeys(others, "The other latents are Gaussian given it.")
                        return replace(form, not_marginalised=space.not_marginalised | left)
            raise NotMarginalised("No latents are Gaussian given the others.")

        return self._present(self._built("conditional", first_gaussian))

    def general(self, names: Collection[str] = ()) -> GeneralSpace:
        """Return the general form, in which every series is a latent."""
        general = self._recognised
        if not isinstance(general, GeneralSpace):
            general = self._built("general", partial(general_form, general))
        wider = self._widened("general", general, names, partial(build_general, general.snapshot))
        wider.time_axes = wider.time_axes | general.time_axes
        return cast(GeneralSpace, self._present(wider))

    def sparse(self, names: Collection[str] = ()) -> SparseSpace:
        """Return the sparse form, with as many of these variables as latents as it can take."""
        space = self._recognised
        effects = self.gaussian(space, names)
        if isinstance(space, SparseSpace) and not effects:
            return self._present(space)

        def with_effects(taken: list[str]) -> SparseSpace:
            return build_sparse(space.snapshot, [*space.latents, *taken], space)

        def widest() -> SparseSpace:
            form, left_out = static_effects.with_most(space.snapshot, effects, with_effects)
            return replace(form, left_out=left_out, not_marginalised=space.not_marginalised)

        return self._present(self._built(("sparse", *effects), widest))

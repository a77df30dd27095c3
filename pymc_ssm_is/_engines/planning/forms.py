"""The forms of one model, with more or fewer of its variables integrated out."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from ..._errors import ModelError, NotMarginalised
from ..._recognition.build import build
from ..._recognition.general_space import GeneralSpace, build_general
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

    def __init__(self, space: StateSpace, until: int | None = None) -> None:
        """Take the form that the model has by default, and the end of any window."""
        self.space = space
        self._until = until

    @property
    def effects(self) -> list[str]:
        """The random effects, but for those that belong with a series that is not marginalised."""
        space, snapshot = self.space, self.space.snapshot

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
        """Return a form on the present data, or raise what its first building raised."""

        def attempt() -> _Form | str:
            try:
                return build()
            except ModelError as error:
                return str(error)

        form = self.space.remembered(key, attempt)
        if isinstance(form, str):
            raise NotMarginalised(form)
        if form.snapshot is not self.space.snapshot:
            form = cast(_Form, in_window(form, self.space.snapshot, self._until))
        elif self._until is not None:
            form = cast(_Form, in_window(form, form.snapshot, self._until))
        self.marked(form)
        return form

    def _gaussian(self, space: StateSpace, names: Collection[str]) -> list[str]:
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
        effects = self._gaussian(space, names)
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
        return self._widened(
            "kalman", self.space, names, lambda x: build(self.space.snapshot, x, ())
        )

    def general(self, names: Collection[str] = ()) -> GeneralSpace:
        """Return the general form, in which every series is a latent."""
        general = self.space
        if not isinstance(general, GeneralSpace):
            general = self._built("general", partial(general_form, self.space))
        wider = self._widened(
            "general", general, names, partial(build_general, self.space.snapshot)
        )
        wider.time_axes = wider.time_axes | general.time_axes
        return cast(GeneralSpace, wider)

    def sparse(self, names: Collection[str] = ()) -> SparseSpace:
        """Return the sparse form, with as many of these variables as latents as it can take."""
        space = self.space
        effects = self._gaussian(space, names)
        if isinstance(space, SparseSpace) and not effects:
            return space

        def with_effects(taken: list[str]) -> SparseSpace:
            return build_sparse(space.snapshot, [*space.latents, *taken], space)

        def widest() -> SparseSpace:
            form, left_out = static_effects.with_most(space.snapshot, effects, with_effects)
            return replace(form, left_out=left_out, not_marginalised=space.not_marginalised)

        return self._built(("sparse", *effects), widest)

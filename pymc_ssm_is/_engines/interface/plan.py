"""A task, and the loop that tries the engines for it in turn."""

import enum
import logging
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from ..._errors import (
    NUMERICAL_FAILURES,
    Misread,
    NotMarginalised,
    Unsuited,
    collecting,
    listed,
    warn,
)
from ..._methods import Method
from ..._recognition.partition import Partition
from ..._types import Params
from .protocol import Engine

_T = TypeVar("_T")
_LOG = logging.getLogger("pymc.ssm_is")


class Purpose(enum.Enum):
    """What an engine is wanted for. That decides which is the cheapest."""

    SAMPLING = enum.auto()
    #: A likelihood at the user's points, or at those of a sampler of theirs.
    LIKELIHOOD = enum.auto()
    FITTING = enum.auto()
    #: Paths of the latents, or observations left out, at one point or at many draws.
    SMOOTHING = enum.auto()
    LEAVING_OUT = enum.auto()


class Task(NamedTuple):
    """All that the choice of an engine depends on, but for the model."""

    purpose: Purpose
    method: Method | str
    #: The variables that stay hyperparameters, although they could be integrated out.
    held: Collection[str] = ()
    #: Values of the hyperparameters, at which a doubtful engine is tried.
    params: Params = None
    #: The number of distinct points.
    points: int = 1
    needs_gradient: bool = False
    #: For sampling, as in `Wishes`.
    correct: bool = True
    allows_surrogate: bool = True
    #: Tells the user of a choice that was made for them.
    log: Callable[[str], None] = _LOG.info


#: Returns an engine, given why the one before it failed, or raises `NotMarginalised`.
Candidate: TypeAlias = Callable[[NotMarginalised | None], Engine]


class Plan:
    """The engines for a task, the best first. Each is built only once it is needed."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self._candidates = candidates
        self._built: dict[int, Engine | NotMarginalised] = {}

    def _engine(self, i: int, before: NotMarginalised | None) -> Engine | NotMarginalised:
        if i not in self._built:
            try:
                self._built[i] = self._candidates[i](before)
            except NotMarginalised as error:
                self._built[i] = error
        return self._built[i]

    @property
    def first(self) -> Engine:
        """The engine that will be tried first."""
        return self.run(lambda engine: engine)

    def run(self, work: Callable[[Engine], _T], is_good: Callable[[_T], bool] | None = None) -> _T:
        """Return the work of the first engine that does not refuse, with its warnings alone.

        A result that is not good is returned only if no later engine gives any.
        """
        failure: NotMarginalised | None = None
        kept: tuple[_T, list[str]] | None = None
        for i in range(len(self._candidates)):
            engine = self._engine(i, failure)
            if isinstance(engine, NotMarginalised):
                failure = engine
                continue
            try:
                with collecting() as warnings:
                    result = work(engine)
            except NotMarginalised as error:
                failure = explained(engine.form, error)
                if isinstance(error, Misread):
                    _LOG.warning("The engine '%s' is set aside: %s", engine.name, failure)
                continue
            except NUMERICAL_FAILURES as error:
                failure = explained(engine.form, Unsuited(f"the arithmetic failed ({error})"))
                continue
            kept = (result, warnings)
            if is_good is None or is_good(result):
                break
        if kept is None:
            assert failure is not None
            raise failure
        for message in dict.fromkeys(kept[1]):
            warn(message)
        return kept[0]


def explained(form: Partition, error: NotMarginalised) -> NotMarginalised:
    """Return an error whose message is a whole sentence. Its cause keeps the bare reason."""
    if not isinstance(error, Unsuited):
        return error
    what = f"{listed(form.latents)} cannot be integrated out" if form.latents else "Our copy fails"
    whole = NotMarginalised(f"{what}, since {error}.")
    whole.__cause__ = error
    return whole

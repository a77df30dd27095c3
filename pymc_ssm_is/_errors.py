"""The package's error and warning."""

import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import numpy as np

#: A list of more names than the first number shows the second number of them at each end.
_MOST_NAMES, _SHOWN = 24, 4
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class ModelError(ValueError):
    """A model or data that cannot be treated. The message names the variable and the way out.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Poisson("y", pm.HalfNormal("rate"), observed=[1, 2])
    ...     try:
    ...         ssm.describe()
    ...     except ssm.ModelError:
    ...         print("no latent time series")
    no latent time series
    """


class NotMarginalised(ModelError):
    """A sound model that cannot be treated as long as all of `culprits` are among its latents.

    Unlike faulty data, that does not stop `sample`.
    """

    def __init__(self, message: str, culprits: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.culprits = frozenset(culprits)


class Unsuited(NotMarginalised):
    """An engine's approximation does not serve this model. The message is a clause on why."""


class Misread(Unsuited):
    """An engine's density has turned out not to be that of the model."""


#: How arithmetic fails on one approximation of a sound model, where another may not.
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError, Unsuited)


class ReliabilityWarning(UserWarning):
    """A result that should not be trusted. The message gives the figure and what to try.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ssm.ReliabilityWarning)  # raise instead
    """


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that gets this thread's warnings, which `catch_warnings` cannot tell apart."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` from the user's own line."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


def check_whole(name: str, value: object, least: int = 0) -> None:
    """Refuse an argument that is not a whole number of at least this size."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def listed(names: Iterable[str]) -> str:
    """Quote names for a message. Of the very many that a loop makes, only the ends are shown."""
    quoted = [f"'{name}'" for name in names]
    if len(quoted) > _MOST_NAMES:
        quoted[_SHOWN:-_SHOWN] = ["..."]
    return ", ".join(quoted)


def describe_point(point: Mapping[str, np.ndarray]) -> str:
    """Return the hyperparameters as a message shows them."""
    values = (np.array2string(np.asarray(x), precision=4, threshold=6) for x in point.values())
    return ", ".join(f"{name} = {x}" for name, x in zip(point, values, strict=True)) or "this point"


def at_initial_point(cause: ModelError | str) -> ModelError:
    """Return the error for a search or a chain that cannot even start."""
    kind = NotMarginalised if isinstance(cause, NotMarginalised) else ModelError
    return kind(f"{cause} This is the initial point; `initvals` gives another.")

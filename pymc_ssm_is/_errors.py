"""The package's error and warning."""

import sys
import warnings
from pathlib import Path
from types import FrameType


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


class ReliabilityWarning(UserWarning):
    """A result that should not be trusted. The message gives the figure and what to try.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ssm.ReliabilityWarning)  # raise instead
    """


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` from the user's own line."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


def listed(names: "list[str] | tuple[str, ...]") -> str:
    """Quote names for a message."""
    return ", ".join(f"'{name}'" for name in names)

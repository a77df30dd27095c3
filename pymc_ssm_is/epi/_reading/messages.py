"""How a cell is named, and how the user is told."""

import logging
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import ModelError

Table = TypeVar("Table", pd.Series, pd.DataFrame)

_LOG = logging.getLogger("pymc.ssm_is")
#: A message shows so many labels of a longer list.
_SHOWN = 3


def note(message: str) -> None:
    """Say how a table was read. Whatever changes or drops data is a warning instead."""
    _LOG.info(message)


def shown(label: object) -> str:
    """Return a label or a value as a message shows it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return repr(label.item() if isinstance(label, np.generic) else label)


def some(labels: pd.Index) -> str:
    """Return the first few labels, and the number of the others."""
    more = f" and {len(labels) - _SHOWN} more" if len(labels) > _SHOWN else ""
    return ", ".join(map(shown, labels[:_SHOWN])) + more


def refuse(name: str, table: Table, wrong: ArrayLike, advice: str) -> None:
    """Name the first cell in the mask `wrong`, if there is one."""
    if (cells := np.argwhere(np.asarray(wrong))).size:
        place = ", ".join(shown(labels[i]) for labels, i in zip(table.axes, cells[0], strict=True))
        raise ModelError(
            f"`{name}` has {shown(table.to_numpy()[tuple(cells[0])])} at {place}. {advice}"
        )

"""The types that travel between the layers, and those of the arguments that users give."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ._arrays import Array

#: One value of each variable, by name and on its natural scale.
Point: TypeAlias = dict[str, np.ndarray]
#: Many values of each variable, by name. The first axis runs over the draws, chain after chain.
Draws: TypeAlias = dict[str, np.ndarray]
#: The groups of a result by name, such as "posterior".
Groups: TypeAlias = dict[str, xr.Dataset]
#: Returns a value and its gradient.
Function: TypeAlias = Callable[[Array], tuple[float, Array]]
#: Moves a progress bar on by a count.
Advance: TypeAlias = Callable[[int], None]
Shape: TypeAlias = tuple[int, ...]
#: The labels of a dim, as a user gives them.
Labels: TypeAlias = Sequence[object] | np.ndarray | pd.Index


class Layout(NamedTuple):
    """How the first axis of `Draws` divides into chains."""

    chains: int
    draws: int

    @property
    def total(self) -> int:
        """The number of draws in all chains."""
        return self.chains * self.draws


#: What `pm.sample` returns: `arviz.InferenceData` on PyMC 5 and `xarray.DataTree` on PyMC 6. No
#: class is common to both.
Result: TypeAlias = Any
#: Hyperparameters as a user gives them: values by name, or a result that holds some.
Params: TypeAlias = Mapping[str, ArrayLike] | Result | None
#: Variables of a model, or their names. One may stand alone.
Names: TypeAlias = str | Variable | Iterable[str | Variable]
#: Anything that PyMC takes as a seed.
Seed: TypeAlias = (
    int | Sequence[int] | np.ndarray | np.random.Generator | np.random.RandomState | None
)
#: The `dims` and the `shape` of a process, as PyMC takes them.
Dims: TypeAlias = str | Sequence[str | None] | None
ShapeLike: TypeAlias = int | Variable | Sequence[int | Variable] | None
#: A parameter of a distribution: numbers, or a variable of the model.
TensorLike: TypeAlias = ArrayLike | Variable

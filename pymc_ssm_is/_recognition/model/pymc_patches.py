"""Watch the two casts by which PyMC changes data, without a word, while a model is being built.

It narrows integers to 32 bits (16 under `floatX="float32"`), so that large ones wrap around, and it
drops the fractions from the data of a discrete variable. The model keeps no trace of either, and
PyMC has no hook there, so importing this module wraps the two functions. Data that survive the
casts are treated exactly as before.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc import pytensorf
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, Variable

_TAG = "pymc_ssm_is_loss"


class Loss(NamedTuple):
    """The first value that a cast changed, and its position."""

    value: float
    position: list[int]


def first_loss(given: Any, dtype: Any) -> Loss | None:
    """Return the first value that an integer dtype cannot hold, if any. Gaps do not count."""
    if not isinstance(given, np.ndarray) or np.dtype(dtype).kind not in "iu":
        return None
    if given.dtype.kind not in "iuf":
        return None
    values = np.asarray(np.ma.filled(given, 0))
    with np.errstate(invalid="ignore"):
        wrong = np.argwhere((values.astype(dtype) != values) & ~np.isnan(values))
    return Loss(values[tuple(wrong[0])].item(), wrong[0].tolist()) if len(wrong) else None


def noted_loss(value: Variable) -> Loss | None:
    """Return what PyMC dropped when it made these data of an observed variable."""
    noted = getattr(value.tag, _TAG, None)
    return None if noted is None else Loss(*noted)


def _held(x: Any) -> Any:
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    return x.data if isinstance(x, Constant) else x


def _keep_large_integers() -> None:
    narrow = pytensorf.smarttypeX

    @functools.wraps(narrow)
    def unless_it_wraps(x: Any) -> Any:
        narrowed = narrow(x)
        return x if first_loss(_held(x), narrowed.dtype) else narrowed

    pytensorf.smarttypeX = unless_it_wraps


def _note_fractions() -> None:
    observe = pm.Model.make_obs_var

    @functools.wraps(observe)
    def noting(self: pm.Model, rv_var: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        result = observe(self, rv_var, data, *args, **kwargs)
        if loss := first_loss(pytensorf.convert_observed_data(data), rv_var.dtype):
            # On the data, which copies of the model share; as a tuple, to unpickle anywhere.
            setattr(self.rvs_to_values[self.observed_RVs[-1]].tag, _TAG, tuple(loss))
        return result

    pm.Model.make_obs_var = noting


_keep_large_integers()
_note_fractions()

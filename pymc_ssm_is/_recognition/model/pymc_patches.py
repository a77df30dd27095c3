"""Watch the two casts by which PyMC changes data, without a word, while a model is being built.

It narrows integers to 32 bits (16 under `floatX="float32"`), so that large ones wrap around, and it
drops the fractions from the data of a discrete variable. The model keeps no trace of either, and
PyMC has no hook there, so importing this module wraps the two functions. Data that survive the
casts are treated exactly as before.

A wrapper never breaks PyMC. If a function has moved or changed, it is left alone, and recognition
warns that such data went unchecked.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import DTypeLike
from pymc import pytensorf
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, Variable

from ..._errors import listed, warn

#: The attribute of a variable's tag that holds a loss.
_TAG = "pymc_ssm_is_loss"
#: The attribute of a wrapper that holds PyMC's own function.
_ORIGINAL = "pymc_ssm_is_original"
#: What goes wrong in a wrapper if PyMC has changed what it reads.
_CHANGED = (AttributeError, LookupError, TypeError)

_Function = Callable[..., Any]


class Loss(NamedTuple):
    """The first value that a cast changed, and its position."""

    value: float
    position: list[int]


def first_loss(given: object, dtype: DTypeLike) -> Loss | None:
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


def held(x: object) -> object:
    """Return the data in a variable, or what was given if it is no variable."""
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    return x.data if isinstance(x, Constant) else x


def _keeping_large_integers(narrow: _Function) -> _Function:
    """Return `smarttypeX`, but leaving alone any integers that it would wrap around."""

    def unless_it_wraps(*args: object, **kwargs: object) -> object:
        narrowed = narrow(*args, **kwargs)
        with contextlib.suppress(*_CHANGED):
            given = [*args, *kwargs.values()][0]
            if first_loss(held(given), narrowed.dtype):
                return given
        return narrowed

    return unless_it_wraps


def _noting_fractions(observe: _Function) -> _Function:
    """Return `Model.make_obs_var`, but noting on the data what their cast has dropped."""
    signature = inspect.signature(observe)
    if not {"rv_var", "data"} <= signature.parameters.keys():
        raise TypeError("make_obs_var has other parameters")
    convert = pytensorf.convert_observed_data

    def noting(model: pm.Model, *args: object, **kwargs: object) -> object:
        result = observe(model, *args, **kwargs)
        with contextlib.suppress(*_CHANGED):
            given = signature.bind(model, *args, **kwargs).arguments
            if loss := first_loss(convert(given["data"]), given["rv_var"].dtype):
                # On the data, which copies of the model share; as a tuple, to unpickle anywhere.
                setattr(model.rvs_to_values[model.observed_RVs[-1]].tag, _TAG, tuple(loss))
        return result

    return noting


def _targets() -> list[tuple[object, str, Callable[[_Function], _Function]]]:
    return [
        (pytensorf, "smarttypeX", _keeping_large_integers),
        (pm.Model, "make_obs_var", _noting_fractions),
    ]


def install() -> None:
    """Wrap those of the two functions that are there. An earlier wrapper of ours is replaced."""
    for owner, name, wrap in _targets():
        with contextlib.suppress(*_CHANGED):
            current = getattr(owner, name)
            original = getattr(current, _ORIGINAL, current)
            wrapper = functools.wraps(original)(wrap(original))
            setattr(wrapper, _ORIGINAL, original)
            setattr(owner, name, wrapper)


def warn_if_unwatched(discrete: list[str]) -> None:
    """Warn about the data of these discrete variables, if a cast of them would go unseen."""
    functions = [getattr(owner, name, None) for owner, name, _ in _targets()]
    if discrete and not all(hasattr(x, _ORIGINAL) for x in functions):
        warn(
            f"PyMC {pm.__version__} may have changed the data of {listed(discrete)} unseen: it "
            "drops fractions, and wraps integers around at 2**31. Check that the data are whole "
            "numbers, and give any that large as floats."
        )


install()

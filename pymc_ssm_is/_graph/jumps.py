"""What a graph reads: all values, those that it reads periodically, and those only in jumps."""

from collections.abc import Iterable

import pytensor.scalar as ps
from pytensor.graph import Op, Variable
from pytensor.graph.traversal import walk

_ROUNDING = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Sign)
_PERIODIC = (ps.Sin, ps.Cos, ps.Tan, ps.Mod)
#: An Op has a gradient if it defines one of these, whichever its PyTensor knows.
_GRADIENT_METHODS = ("pullback", "L_op", "grad")
#: The Ops that read no more than the shape of their input.
_SHAPES = ("Shape", "Shape_i")


def _is_real(var: Variable) -> bool:
    return str(getattr(var, "dtype", "")).startswith("float")


def _read(var: Variable) -> list[Variable]:
    """Return the variables whose values this one is worked out from."""
    if var.owner is None or type(var.owner.op).__name__ in _SHAPES:
        return []
    return list(var.owner.inputs)


def _read_smoothly(var: Variable) -> list[Variable]:
    """Return those of them whose small changes can come through."""
    if not _is_real(var) or isinstance(
        getattr(getattr(var.owner, "op", None), "scalar_op", None), _ROUNDING
    ):
        return []
    return _read(var)


def values_read(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the variables of a graph whose values matter, and not just their shapes."""
    return set(walk(outputs, _read))


def read_periodically(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the variables that reach the outputs through a periodic function."""
    waves = [
        x
        for x in values_read(outputs)
        if isinstance(getattr(getattr(x.owner, "op", None), "scalar_op", None), _PERIODIC)
    ]
    return values_read(waves)


def _lacks_gradient(var: Variable) -> bool:
    """Return whether PyTensor raises if it is asked for a gradient through a variable's Op."""
    if var.owner is None:
        return False
    kind = type(getattr(var.owner.op, "core_op", var.owner.op))
    is_inherited = all(getattr(kind, x, None) is getattr(Op, x, None) for x in _GRADIENT_METHODS)
    return is_inherited or kind.__name__ == "Nonzero"


def without_gradient(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the real inputs that PyTensor has no gradient for, or one that is 0 everywhere.

    That is so if they reach the outputs through comparisons or rounding alone.
    """
    outputs = list(outputs)
    read = values_read(outputs)
    real = {x for x in read if x.owner is None and _is_real(x)}
    blocked = values_read(filter(_lacks_gradient, read))
    return real & (blocked | (read - set(walk(outputs, _read_smoothly))))

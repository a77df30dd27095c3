"""Scalar expressions: their nodes, walks over them, and their values."""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .operations import DRAWS, OPERATIONS


class Expr:
    """A node of an expression. Equal expressions are the same object.

    A leaf has no `args` and a `value`: the number of a "const", or the position of a "signal", of a
    "raw" or "prepared" parameter, or of a "weight".
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple["Expr", ...]
    value: Any

    def __new__(cls, op: str, *args: "Expr", value: Any = None) -> "Expr":
        """Return the one node for this operation, making it if there is none yet."""
        key = (op, args, repr(value))
        known = _INTERNED.get(key)
        if known is None:
            known = _INTERNED[key] = super().__new__(cls)
            known.op, known.args, known.value = op, args, value
        return known


_INTERNED: "weakref.WeakValueDictionary[object, Expr]" = weakref.WeakValueDictionary()


def const(value: float) -> Expr:
    return Expr("const", value=float(value) + 0.0)  # no negative zero


def signal(number: int) -> Expr:
    return Expr("signal", value=number)


def raw_parameter(number: int) -> Expr:
    """Return the leaf for a parameter of a term, as the model gives it."""
    return Expr("raw", value=number)


ZERO, ONE = const(0), const(1)


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """Return every node under the roots once, arguments first."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def depending(roots: Iterable[Expr], leaves: Iterable[Expr]) -> set[Expr]:
    """Return the leaves, and the nodes under the roots that read any of them."""
    found = set(leaves)
    for node in ordered(roots):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def substitute(
    root: Expr, replacements: Mapping[Expr, Expr], build: Callable[..., Expr] = Expr
) -> Expr:
    """Replace nodes, and make every other operation anew with `build(op, *args)`."""
    new = dict(replacements)
    for node in ordered([root]):
        if node not in new:
            new[node] = build(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return new[root]


def evaluate(
    root: Expr,
    signals: Iterable[ArrayLike] = (),
    parameters: Iterable[ArrayLike] = (),
    rng: np.random.Generator | None = None,
    size: int | tuple[int, ...] | None = None,
) -> np.ndarray:
    """Work out an expression with NumPy, given its signals and raw parameters in order.

    They broadcast against each other. Any draws in it come from `rng`, and have this size.
    """
    values = {signal(number): np.asarray(x) for number, x in enumerate(signals)}
    values |= {raw_parameter(number): np.asarray(x) for number, x in enumerate(parameters)}
    return evaluate_all([root], values, rng, size)[0]


def evaluate_all(
    roots: Sequence[Expr],
    leaves: Mapping[Expr, np.ndarray],
    rng: np.random.Generator | None = None,
    size: int | tuple[int, ...] | None = None,
) -> list[np.ndarray]:
    """Do the same for several expressions, given the value of each leaf that is no constant."""
    values = dict(leaves)
    with np.errstate(all="ignore"):
        for node in ordered(roots):
            arguments = [values[arg] for arg in node.args]
            if node.op.startswith("random_"):
                method, kinds = DRAWS[node.op.removeprefix("random_")]
                typed = [x.astype(f"{kind}8") for x, kind in zip(arguments, kinds, strict=False)]
                values[node] = getattr(rng, method)(*typed, size=size).astype(float)
            elif node.args:
                values[node] = np.asarray(OPERATIONS[node.op].numpy(*arguments), dtype=float)
            elif node.op == "const":
                values[node] = np.asarray(node.value)
    return [values[root] for root in roots]

"""Write the Numba source of a density, in the form that `_kernels.link` describes."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._kernels import link
from .algebra import make
from .derivative import derivative
from .expression import OPERATIONS, ZERO, Expr, ordered, substitute

SIGNAL = Expr("signal", value=0)


@dataclass(frozen=True)
class Density:
    """The source of a function `density`, with the numbers of its raw and prepared parameters."""

    source: str
    raw: int
    prepared: int
    #: Whether it is a parabola in the signal, so that the Laplace approximation is exact.
    gaussian: bool

    @property
    def key(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()[:24]


def _depending(root: Expr, leaves: Collection[Expr]) -> set[Expr]:
    found = set(leaves)
    for node in ordered([root]):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def _is_parabola(root: Expr) -> bool:
    degree = {SIGNAL: 1.0}
    for node in ordered([root]):
        parts = [degree.get(arg, 0.0) for arg in node.args]
        if not any(parts):
            continue
        if node.op == "mul":
            degree[node] = sum(parts)
        elif node.op in ("add", "sub", "neg"):
            degree[node] = max(parts)
        else:  # a branch or a divisor may not depend on the signal
            fixed = {"switch": parts[0], "div": parts[-1]}.get(node.op, 1.0)
            degree[node] = math.inf if fixed else max(parts)
    return degree.get(root, 0.0) <= 2


def _loop(stores: Sequence[tuple[str, Expr]], row: str) -> list[str]:
    """Return a loop over the sites. `row` is the row of s, and the first row of weight."""
    names: dict[Expr, str] = {}
    lines: list[str] = []
    for node in ordered(value for _, value in stores):
        if node.op == "const":
            names[node] = f"({node.value!r})"  # inf and nan are in scope
            continue
        if node.args:
            text = OPERATIONS[node.op].source.format(*(names[arg] for arg in node.args))
        elif node.op in ("signal", "weight"):
            text = f"{'s' if node.op == 'signal' else 'weight'}[{row} + {node.value}, k]"
        else:
            text = f"p[{node.value}, k]"
        names[node] = f"v{len(lines)}"
        lines.append(f"{names[node]} = {text}")
    lines += [f"{target} {names[value]}" for target, value in stores]
    return ["for k in range(p.shape[1]):", *(f"    {line}" for line in lines or ["pass"])]


def _weighted(values: Sequence[Expr]) -> Expr:
    """Return the sum of weight[i] values[i], in which a weight of 0 cancels even NaN."""
    total = ZERO
    for i, value in enumerate(values):
        weight = Expr("weight", value=i)
        total = make("add", total, make("switch", weight, make("mul", weight, value), ZERO))
    return total


def _adjoints(values: Sequence[Expr], leaves: Sequence[Expr]) -> list[tuple[str, Expr]]:
    return [
        (f"p_bar[{leaf.value}, k] +=", _weighted([derivative(value, leaf) for value in values]))
        for leaf in leaves
    ]


def write_density(log_density: Expr, raw: int, varying: Collection[int]) -> Density:
    """Return the density for an expression of `SIGNAL` and raw parameters.

    Only the parameters at the positions `varying` get adjoints.
    """
    on_signal = _depending(log_density, [SIGNAL])
    nodes = ordered([log_density])
    fixed = [arg for node in nodes if node in on_signal for arg in node.args] + [log_density]
    prepared = list(dict.fromkeys(x for x in fixed if x not in on_signal and x.op != "const"))
    slots = {x: Expr("prepared", value=i) for i, x in enumerate(prepared)}
    raw_leaves = [Expr("raw", value=i) for i in sorted(varying)]
    on_varying = _depending(log_density, raw_leaves)
    leaves = [slots[x] for x in prepared if x in on_varying]

    terms = [substitute(log_density, slots)]
    for _ in range(3):
        terms.append(derivative(terms[-1], SIGNAL))
    once = {
        link.PREPARE: [(f"out[{i}, k] =", x) for i, x in enumerate(prepared)],
        link.PREPARE_REV: _adjoints(prepared, raw_leaves),
        link.DERIVATIVES: [(f"out[{i}, k] =", x) for i, x in enumerate(terms)],
        link.DERIVATIVES_REV: _adjoints(terms[:3], leaves),
    }
    per_row = {
        link.VALUE: [("out[n, k] =", terms[0])],
        link.VALUE_REV: [("out[n, k] =", _weighted(terms[1:2])), *_adjoints(terms[:1], leaves)],
    }
    lines = ["def density(task, s, weight, p, out, p_bar):"]
    for task, stores in once.items():
        lines += [f"    if task == {task}:", *(f"        {line}" for line in _loop(stores, "0"))]
    for task, stores in per_row.items():
        lines += [f"    if task == {task}:", "        for n in range(s.shape[0]):"]
        lines += [f"            {line}" for line in _loop(stores, "n")]
    return Density("\n".join(lines), raw, len(prepared), _is_parabola(log_density))

"""Write the Numba source of a density, in the form that `_kernels.link` describes."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._kernels.dispatch import calls
from .algebra import make
from .derivative import derivative, gradient
from .expression import OPERATIONS, ZERO, Expr, depending, ordered, signal, substitute

Stores = list[tuple[str, Expr]]


@dataclass(frozen=True)
class Density:
    """The source of a function `density`, with the numbers of its raw and prepared parameters."""

    source: str
    raw: int
    prepared: int
    signals: int
    #: Whether it is a parabola in the signals, so that the Laplace approximation is exact.
    gaussian: bool

    @property
    def key(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()[:24]


def site_signals(q: int) -> list[tuple[int, ...]]:
    """Return the signals that each site of a term adds up; see `_kernels.system`."""
    return [*((a,) for a in range(q)), *((a, b) for a in range(q) for b in range(a))]


def _is_parabola(root: Expr) -> bool:
    degree: dict[Expr, float] = {}
    for node in ordered([root]):
        parts = [degree[arg] for arg in node.args]
        if not any(parts):
            degree[node] = float(node.op == "signal")
        elif node.op == "mul":
            degree[node] = sum(parts)
        elif node.op in ("add", "sub", "neg"):
            degree[node] = max(parts)
        else:  # a branch or a divisor may not depend on the signal
            fixed = {"switch": parts[0], "div": parts[-1]}.get(node.op, 1.0)
            degree[node] = math.inf if fixed else max(parts)
    return degree[root] <= 2


def _loop(stores: Stores, row: str | None, width: int) -> list[str]:
    """Return a loop over the terms, or without a `row` over the particles of one term.

    `row` is the row of s, and the first row of weight.
    """
    names: dict[Expr, str] = {}
    lines: list[str] = []
    for node in ordered(value for _, value in stores):
        if node.op == "const":
            names[node] = f"({node.value!r})"  # inf and nan are in scope
            continue
        if node.args:
            text = OPERATIONS[node.op].source.format(*(names[arg] for arg in node.args))
        elif node.op == "signal":
            text = f"s[{row}, {width} * k + {node.value}]" if row else f"s[{node.value}, k]"
        elif node.op == "weight":
            text = f"weight[{row} + {node.value[0]}, {width} * k + {node.value[1]}]"
        else:
            text = f"p[{node.value}, {'k' if row else 0}]"
        names[node] = f"v{len(lines)}"
        lines.append(f"{names[node]} = {text}")
    lines += [f"{target} {names[value]}" for target, value in stores]
    return [
        f"for k in range({'p' if row else 's'}.shape[1]):",
        *(f"    {line}" for line in lines or ["pass"]),
    ]


def _weighted(rows: Sequence[Sequence[Expr]]) -> Expr:
    """Return the sum of weight[i, site] rows[i][site], in which a weight of 0 cancels even NaN."""
    total = ZERO
    for i, row in enumerate(rows):
        for site, value in enumerate(row):
            weight = Expr("weight", value=(i, site))
            total = make("add", total, make("switch", weight, make("mul", weight, value), ZERO))
    return total


def _adjoints(rows: Sequence[Sequence[Expr]], leaves: Sequence[Expr]) -> Stores:
    slopes = zip(leaves, gradient(_weighted(rows), leaves), strict=True)
    return [(f"p_bar[{leaf.value}, k] +=", x) for leaf, x in slopes]


def _derivatives(value: Expr, q: int) -> list[list[Expr]]:
    """Return the rows of the task DERIVATIVES, by site."""
    slopes = [derivative(value, signal(a)) for a in range(q)]
    bends = [derivative(slopes[site[0]], signal(site[-1])) for site in site_signals(q)]
    fallback = [make("abs", bend) for bend in bends[:q]]
    for pair, bend in zip(site_signals(q)[q:], bends[q:], strict=True):
        for a in pair:  # the parabola on a sum bends each of its signals too
            bends[a] = make("sub", bends[a], bend)
    return [[value], slopes, bends, fallback]


def write_density(
    log_density: Expr, draws: list[Expr], q: int, raw: int, varying: Collection[int]
) -> Density:
    """Return the density for an expression of q signals and of raw parameters.

    `draws` holds the transition of a nonlinear process for each family, or ZERO. The last raw
    parameter picks among several. Only the parameters at the positions `varying` get adjoints.
    """
    signals, width = [signal(a) for a in range(q)], len(site_signals(q))
    on_signal = depending([log_density], signals)
    nodes = ordered([log_density])
    fixed = [arg for node in nodes if node in on_signal for arg in node.args] + [log_density]
    prepared = list(dict.fromkeys(x for x in fixed if x not in on_signal and x.op != "const"))
    # A transition is random, so nothing in it is worked out ahead.
    family = [Expr("raw", value=raw - 1)] * (len(draws) > 1 and any(x is not ZERO for x in draws))
    prepared += [x for x in ordered([*draws, *family]) if x.op == "raw" and x not in prepared]
    slots = {x: Expr("prepared", value=i) for i, x in enumerate(prepared)}
    raw_leaves = [Expr("raw", value=i) for i in sorted(varying)]
    on_varying = depending([log_density], raw_leaves)
    leaves = [slots[x] for x in prepared if x in on_varying]
    rows = _derivatives(substitute(log_density, slots), q)

    def by_site(row: object, values: Sequence[Expr]) -> Stores:
        padded = [*values, *[ZERO] * (width - len(values))]
        return [(f"out[{row}, {width} * k + {site}] =", x) for site, x in enumerate(padded)]

    bent = _weighted(rows[2:3])
    tasks = {
        calls.PREPARE: [(f"out[{i}, k] =", x) for i, x in enumerate(prepared)],
        calls.PREPARE_REV: _adjoints([[x] for x in prepared], raw_leaves),
        calls.DERIVATIVES: [x for i, row in enumerate(rows) for x in by_site(i, row)],
        calls.DERIVATIVES_REV: _adjoints(rows[:3], leaves),
        calls.CURVATURE_REV: by_site(0, gradient(bent, signals)),
        calls.VALUE: by_site("n", rows[0]),
        calls.VALUE_REV: by_site("n", [_weighted([[x]]) for x in rows[1]])
        + _adjoints(rows[:1], leaves),
    }
    gaussian = _is_parabola(log_density) and all(x is ZERO for x in draws)
    lines = ["def density(task, s, weight, p, out, p_bar):"]
    for task, stores in tasks.items():
        if task in (calls.VALUE, calls.VALUE_REV):
            body = ["for n in range(s.shape[0]):", *(f"    {x}" for x in _loop(stores, "n", width))]
        else:
            body = _loop(stores, "0", 1 if task == calls.PREPARE_REV else width)
        lines += [f"    if task == {task}:", *(f"        {line}" for line in body)]
    lines.append(f"    if task == {calls.PARTICLES}:")
    lines += [f"        {line}" for line in _loop([("out[0, k] =", rows[0][0])], None, width)]
    for number, draw in enumerate(draws):
        if draw is not ZERO:
            own = "".join(f" and p[{slots[x].value}, 0] == {number}" for x in family)
            stores = [("out[0, k] =", substitute(draw, {x: slots[x] for x in slots if not x.args}))]
            lines.append(f"    if task == {calls.DRAW}{own}:")
            lines += [f"        {line}" for line in _loop(stores, None, width)]
    return Density("\n".join(lines), raw, len(prepared), q, gaussian)

"""Write the Numba source of a density, for the tasks of `_kernels.dispatch.density_tasks`."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._kernels.dispatch import density_tasks as tasks
from .algebra import make
from .derivative import derivative, gradient
from .expression import ZERO, Expr, depending, ordered, raw_parameter, signal, substitute
from .operations import OPERATIONS

#: The bodies of a loop: the source of each assignment's left side and operator, with its value.
Stores = list[tuple[str, Expr]]


@dataclass(frozen=True)
class Density:
    """The source of a function `density`, with the numbers of its raw and prepared parameters."""

    source: str
    raw: int
    prepared: int
    signals: int
    #: Whether it is quadratic in the signals, so that the Laplace approximation is exact.
    gaussian: bool


def site_signals(q: int) -> list[tuple[int, ...]]:
    """Return the signals that each site of a term adds up; see `_kernels.system.structures`."""
    return [*((a,) for a in range(q)), *((a, b) for a in range(q) for b in range(a))]


def is_quadratic(root: Expr, leaves: Collection[Expr]) -> bool:
    """Return whether an expression is a polynomial of degree 2 or less in these leaves."""
    degree: dict[Expr, float] = {}
    for node in ordered([root]):
        parts = [degree[arg] for arg in node.args]
        if not any(parts):
            degree[node] = 1.0 if node in leaves else 0.0
        elif node.op == "mul":
            degree[node] = sum(parts)
        elif node.op in ("add", "sub", "neg"):
            degree[node] = max(parts)
        elif (node.op == "switch" and not parts[0]) or (node.op == "div" and not parts[-1]):
            degree[node] = max(parts)  # the condition or the divisor reads none of them
        else:
            degree[node] = math.inf
    return degree[root] <= 2


def quadratic_parameters(log_density: Expr) -> list[int]:
    """Return the positions of the raw parameters in each of which a log density is quadratic."""
    raw = [x for x in ordered([log_density]) if x.op == "raw"]
    return [x.value for x in raw if is_quadratic(log_density, [x])]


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
            below, site = node.value
            text = f"weight[{row} + {below}, {width} * k + {site}]"
        else:
            text = f"p[{node.value}, {'k' if row else 0}]"
        names[node] = f"v{len(lines)}"
        lines.append(f"{names[node]} = {text}")
    lines += [f"{target} {names[value]}" for target, value in stores]
    return [
        f"for k in range({'p' if row else 's'}.shape[1]):",
        *(f"    {line}" for line in lines or ["pass"]),
    ]


def weighted_sum(rows: Sequence[Sequence[Expr]]) -> Expr:
    """Return the sum of weight[i, site] rows[i][site], in which a weight of 0 cancels even NaN."""
    total = ZERO
    for i, row in enumerate(rows):
        for site, value in enumerate(row):
            weight = Expr("weight", value=(i, site))
            total = make("add", total, make("switch", weight, make("mul", weight, value), ZERO))
    return total


def _adjoints(rows: Sequence[Sequence[Expr]], leaves: Sequence[Expr]) -> Stores:
    """Return what the weighted rows add to the adjoints of these parameters."""
    slopes = zip(leaves, gradient(weighted_sum(rows), leaves), strict=True)
    return [(f"p_bar[{leaf.value}, k] +=", x) for leaf, x in slopes]


class _Expansion(NamedTuple):
    """The rows of the task DERIVATIVES, each by site. Missing sites are 0."""

    value: list[Expr]
    first: list[Expr]
    second: list[Expr]
    safe_curvature: list[Expr]


def expand_by_site(value: Expr, q: int) -> _Expansion:
    """Differentiate a log density of q signals twice, and share the result among its sites."""
    sites = site_signals(q)
    first = [derivative(value, signal(a)) for a in range(q)]
    second = [derivative(first[site[0]], signal(site[-1])) for site in sites]
    safe = [make("abs", x) for x in second[:q]]
    for pair, mixed in zip(sites[q:], second[q:], strict=True):
        for a in pair:  # the Gaussian site on a sum curves each of its signals too
            second[a] = make("sub", second[a], mixed)
    return _Expansion([value], first, second, safe)


def prepared_parts(log_density: Expr, q: int, of_draws: list[Expr]) -> list[Expr]:
    """Return what is worked out once for each term: the largest parts that read no signal."""
    on_signal = depending([log_density], [signal(a) for a in range(q)])
    parts = [arg for node in ordered([log_density]) if node in on_signal for arg in node.args]
    parts.append(log_density)
    prepared = [x for x in parts if x not in on_signal and x.op != "const"]
    # A transition is random, so nothing in it is worked out ahead.
    prepared += [x for x in ordered(of_draws) if x.op == "raw"]
    return list(dict.fromkeys(prepared))


def _by_site(row: int | str, values: Sequence[Expr], width: int) -> Stores:
    padded = [*values, *[ZERO] * (width - len(values))]
    return [(f"out[{row}, {width} * k + {site}] =", x) for site, x in enumerate(padded)]


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _over_points(stores: Stores, width: int) -> list[str]:
    """Return a loop over the rows of s, and within it over the terms."""
    return ["for n in range(s.shape[0]):", *_indented(_loop(stores, "n", width))]


def _over_particles(value: Expr, width: int) -> list[str]:
    return _loop([("out[0, k] =", value)], None, width)


def write_density(
    log_density: Expr, draws: list[Expr], q: int, raw: int, varying: Collection[int]
) -> Density:
    """Return the density for an expression of q signals and of raw parameters.

    `draws` holds the transition of a nonlinear process for each family, or ZERO. The last raw
    parameter picks among several. Only the parameters at the positions `varying` get adjoints.
    """
    width = len(site_signals(q))
    has_draws = any(x is not ZERO for x in draws)
    family = [raw_parameter(raw - 1)] if has_draws and len(draws) > 1 else []
    prepared = prepared_parts(log_density, q, [*draws, *family])
    slots = {x: Expr("prepared", value=i) for i, x in enumerate(prepared)}
    raw_leaves = [raw_parameter(i) for i in sorted(varying)]
    on_varying = depending([log_density], raw_leaves)
    leaves = [slots[x] for x in prepared if x in on_varying]
    rows = expand_by_site(substitute(log_density, slots), q)

    preparing = [(f"out[{i}, k] =", x) for i, x in enumerate(prepared)]
    expanding = [store for i, row in enumerate(rows) for store in _by_site(i, row, width)]
    third = gradient(weighted_sum([rows.second]), [signal(a) for a in range(q)])
    value_rev = _by_site("n", [weighted_sum([[x]]) for x in rows.first], width)
    value_rev += _adjoints([rows.value], leaves)
    bodies = {
        tasks.PREPARE: _loop(preparing, "0", width),
        tasks.PREPARE_REV: _loop(_adjoints([[x] for x in prepared], raw_leaves), "0", 1),
        tasks.DERIVATIVES: _loop(expanding, "0", width),
        tasks.DERIVATIVES_REV: _loop(
            _adjoints([rows.value, rows.first, rows.second], leaves), "0", width
        ),
        tasks.CURVATURE_REV: _loop(_by_site(0, third, width), "0", width),
        tasks.VALUE: _over_points(_by_site("n", rows.value, width), width),
        tasks.VALUE_REV: _over_points(value_rev, width),
        tasks.PARTICLES: _over_particles(rows.value[0], width),
    }
    branches = {f"task == {task}": body for task, body in bodies.items()}
    raw_slots = {x: slot for x, slot in slots.items() if not x.args}
    for number, draw in enumerate(draws):
        if draw is not ZERO:
            is_own = "".join(f" and p[{slots[x].value}, 0] == {number}" for x in family)
            body = _over_particles(substitute(draw, raw_slots), width)
            branches[f"task == {tasks.DRAW}{is_own}"] = body

    lines = ["def density(task, s, weight, p, out, p_bar):"]
    for condition, body in branches.items():
        lines += _indented([f"if {condition}:", *_indented(body)])
    gaussian = is_quadratic(log_density, [signal(a) for a in range(q)]) and not has_draws
    return Density("\n".join(lines), raw, len(prepared), q, gaussian)

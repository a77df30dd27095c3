"""Write a function and its derivatives as instructions, for `_kernels.general.interpreter`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Ints
from .._kernels.general import structures
from .._kernels.general.interpreter import INSTRUCTION_WIDTH, Operation
from .derivative import derivative, gradient
from .expression import ZERO, Expr, depending, ordered, raw_parameter, signal, substitute
from .source import prepared_parts, weighted_sum


class Listing(NamedTuple):
    """The instructions of one task, the rows of its results, and how many rows it uses."""

    code: Ints
    results: Ints
    rows: int


class FunctionBatch(NamedTuple):
    """The listing of each task, and the numbers of all prepared parameters and of moving ones."""

    listings: list[Listing]
    prepared: int
    moving: int


def listing(
    arguments: Sequence[Expr], results: Sequence[Expr], constants: dict[Expr, int]
) -> Listing:
    """Return the instructions from arguments in the first rows. New constants get a number."""
    nodes = ordered(results)
    last_reader = {arg: node for node in nodes for arg in node.args}
    kept = {*arguments, *results}
    row = {x: i for i, x in enumerate(arguments)}
    rows = len(row)
    free: list[int] = []
    code = []
    for node in nodes:
        if node in row:
            continue
        row[node] = free.pop() if free else rows
        rows = max(rows, row[node] + 1)
        operands = [row[x] for x in node.args] or [constants.setdefault(node, len(constants))]
        line = [Operation[node.op.upper()], row[node], *operands]
        code.append(line + [0] * (INSTRUCTION_WIDTH - len(line)))
        # Only now, so that no result overlaps an operand, which would stop the vectorisation.
        free += [
            row[x] for x in dict.fromkeys(node.args) if last_reader[x] is node and x not in kept
        ]
    table = np.array(code, dtype=np.int64).reshape(-1, INSTRUCTION_WIDTH)
    return Listing(table, np.array([row[x] for x in results], dtype=np.int64), rows)


def write_batch(
    value: Expr, signals: int, raw: int, varying: Collection[int], constants: dict[Expr, int]
) -> FunctionBatch:
    """Return the batch of an expression. Only the raw parameters in `varying` get adjoints."""
    raws = [raw_parameter(i) for i in range(raw)]
    on_varying = depending([value], [raws[i] for i in varying])
    parts = sorted(prepared_parts(value, signals, []), key=lambda x: x not in on_varying)
    moving = sum(x in on_varying for x in parts)
    own = [signal(a) for a in range(signals)]
    prepared = [Expr("prepared", value=i) for i in range(len(parts))]
    value = substitute(value, dict(zip(parts, prepared, strict=True)))
    slopes = [derivative(value, x) for x in own]
    hessian = [derivative(slopes[a], own[b]) for a in range(signals) for b in range(a + 1)]

    def reverse(
        arguments: list[Expr], results: list[Expr], wanted: list[Expr], live: list[Expr]
    ) -> Listing:
        """Return the listing for the adjoints of `wanted`, of which all but `live` are 0."""
        adjoints = [Expr("weight", value=(0, k)) for k in range(len(results))]
        found = dict(zip(live, gradient(weighted_sum([results]), live), strict=True))
        return listing([*arguments, *adjoints], [found.get(x, ZERO) for x in wanted], constants)

    arguments = [*own, *prepared]
    live = arguments[: signals + moving]
    expansion = [value, *slopes, *hessian]
    by_task = {
        structures.PREPARE: listing(raws, parts, constants),
        structures.PREPARE_REV: reverse(raws, parts[:moving], raws, [raws[i] for i in varying]),
        structures.VALUE: listing(arguments, [value], constants),
        structures.VALUE_REV: reverse(arguments, [value], live, live),
        structures.EXPAND: listing(arguments, expansion, constants),
        structures.EXPAND_REV: reverse(arguments, expansion, live, live),
    }
    return FunctionBatch([by_task[task] for task in range(structures.TASKS)], len(parts), moving)

"""Write batches of factors as the instructions and columns that `_kernels.regimes` takes."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ..._arrays import Mask
from ..._density.algebra import make
from ..._density.derivative import adjoints
from ..._density.expression import ONE, ZERO, Expr, const, depending, ordered
from ..._density.instructions import Listing, listing
from ..._kernels.regimes.structures import GATHERED, RUN, SHARED, Tables
from .order import Batch
from .reader import Column

_IMPOSSIBLE = const(-math.inf)


def _addends(x: Expr, by_factor: set[Expr]) -> list[Expr]:
    """Return the terms of a log factor. A check that all factors share becomes a term too."""
    if x not in by_factor:
        return [x]
    a, b = (x.args[0], x.args[-1]) if x.args else (x, x)
    if x.op == "add":
        return [*_addends(a, by_factor), *_addends(b, by_factor)]
    if x.op == "sub" and b not in by_factor:
        return [*_addends(a, by_factor), make("neg", b)]
    if x.op == "switch" and a not in by_factor and b is _IMPOSSIBLE:
        return [*_addends(x.args[1], by_factor), make("switch", a, ZERO, b)]
    return [x]


def _hoisted(roots: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return equal expressions with less work for each factor, and the parts that all share.

    In those expressions a "shared" leaf numbers each such part.
    """
    raws = [x for x in ordered(roots) if x.op == "raw"]
    by_factor = depending(roots, raws)
    parts: dict[Expr, Expr] = {}
    new: dict[Expr, Expr] = {x: x for x in raws}

    def own(x: Expr) -> Expr:
        if x in by_factor or x.op == "const":
            return new.get(x, x)
        return parts.setdefault(x, Expr("shared", value=len(parts)))

    def total(terms: list[Expr]) -> Expr:
        return reduce(partial(make, "add"), terms, ZERO)

    sums = [_addends(x, by_factor) for x in roots]
    for node in ordered(x for terms in sums for x in terms):
        if node in new or node not in by_factor:
            continue
        if node.op == "div" and node.args[1] not in by_factor:
            new[node] = Expr("mul", own(node.args[0]), own(make("div", ONE, node.args[1])))
        else:
            new[node] = Expr(node.op, *map(own, node.args))
    results = []
    for terms in sums:
        shared = total([x for x in terms if x not in by_factor])
        results.append(total([*(new[x] for x in terms if x in by_factor), own(shared)]))
    return results, list(parts)


class _Writer:
    """Gathers the arrays, batch by batch."""

    def __init__(self, moves: Mask, prepared: Sequence[Expr]) -> None:
        """Take the inputs that have adjoints, and the expressions that follow them as values."""
        inputs = [x for x in ordered(prepared) if x.op == "input"]
        self._moves = moves
        self._moving = depending(prepared, [x for x in inputs if moves[x.value]])
        self._places = {x: moves.size + i for i, x in enumerate(prepared)}
        self.constants: dict[Expr, int] = {}
        self.listings: list[Listing] = []
        self.columns: list[tuple[int, int, bool]] = []
        self.numbers: list[np.ndarray] = []
        self.gathers: list[np.ndarray] = []
        #: Where the columns of each batch end.
        self.ends: list[int] = []
        self.add({x: (SHARED, x.value, bool(moves[x.value])) for x in inputs}, prepared)

    def shared(self, part: Expr) -> tuple[int, int, bool]:
        return SHARED, self._places[part], part in self._moving

    def column(self, column: Column) -> tuple[int, int, bool]:
        """Store a column, and return its row of the table."""
        values = column.values
        if not column.is_input:
            start = self._moves.size + len(self._places) + sum(map(len, self.numbers))
            self.numbers.append(values)
            return RUN, start, False
        moves = bool(self._moves[values].any())
        if (np.diff(values) == 1).all():
            return RUN, int(values[0]), moves
        start = sum(map(len, self.gathers))
        self.gathers.append(values)
        return GATHERED, start, moves

    def add(self, columns: dict[Expr, tuple[int, int, bool]], results: Sequence[Expr]) -> None:
        """Add the two listings of a batch, whose results are distinct."""
        leaves = list(columns)
        moving = [x for x, (_, _, moves) in columns.items() if moves]
        weights = [Expr("weight", value=i) for i in range(len(results))]
        bars = adjoints(dict(zip(results, weights, strict=True)), moving)
        found = dict(zip(moving, bars, strict=True))
        self.listings.append(listing(leaves, results, self.constants))
        wanted = [found.get(x, x) for x in leaves]  # the kernel skips the others
        self.listings.append(listing([*leaves, *weights], wanted, self.constants))
        self.columns += columns.values()
        self.ends.append(len(self.columns))


def _joined(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0), *arrays]).astype(dtype)


def _starts(counts: Sequence[int]) -> np.ndarray:
    return np.cumsum([0, *counts])


def write_tables(
    batches: Sequence[Batch], regimes: int, width: int, steps: int, moves: Mask
) -> Tables:
    """Return the tables for windows of this width, given which of the inputs need adjoints."""
    by_window = [x.by_window(x.factors.table, regimes, width, _IMPOSSIBLE) for x in batches]
    distinct = [list(dict.fromkeys(x)) for x in by_window]
    hoisted = [_hoisted(x) for x in distinct]
    prepared = list(dict.fromkeys(x for _, parts in hoisted for x in parts))
    writer = _Writer(moves, prepared)
    result_of = [np.zeros(regimes**width)]
    for batch, table, old, (new, parts) in zip(batches, by_window, distinct, hoisted, strict=True):
        numbers = {x: i for i, x in enumerate(dict.fromkeys(new))}
        renumbered = dict(zip(old, map(numbers.get, new), strict=True))
        result_of.append(np.array([renumbered[x] for x in table]))
        columns = {Expr("shared", value=i): writer.shared(x) for i, x in enumerate(parts)}
        raws = (x for x in ordered(new) if x.op == "raw")
        columns |= {x: writer.column(batch.factors.columns[x.value]) for x in raws}
        writer.add(columns, list(numbers))

    listings = writer.listings
    factor_starts = _starts([0, *(x.steps.size for x in batches)])
    code_starts = _starts([len(x.code) for x in listings])
    return Tables(
        sizes=np.array([regimes, steps, len(prepared), max(1, *(x.rows for x in listings))]),
        batches=np.column_stack([factor_starts, [0, *writer.ends]]),
        listings=np.column_stack([code_starts, _starts([x.results.size for x in listings])]),
        columns=np.array(writer.columns, dtype=np.int64).reshape(-1, 3),
        code=np.vstack([x.code for x in listings]).astype(np.uint32),
        constants=np.array([x.value for x in writer.constants], dtype=float),
        results=_joined([x.results for x in listings], np.uint32),
        steps=_joined([x.steps for x in batches], np.uint32),
        gathers=_joined(writer.gathers, np.uint32),
        result_of=np.array(result_of, dtype=np.uint32),
        numbers=_joined(writer.numbers, float),
    )

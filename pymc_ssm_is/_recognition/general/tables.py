"""Write the tables that `_kernels.general.structures` describes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._arrays import Ints, Mask
from ..._density.expression import Expr, signal
from ..._density.instructions import FunctionBatch, write_batch
from ..._density.source import Density, is_quadratic
from ..._kernels.general import evaluate
from ..._kernels.general.structures import FLAT, FUNCTION, LINEAR, NORMAL, TERM, Graph
from ..._kernels.system import tables
from ..._ops.fixed_seed_estimator import Passes
from ..._ops.program import Program
from ..latents.affine_maps import AffineMap, Coefficients
from ..lowering.packing import CoefficientTable, NumberLayout, Packed, Section
from .network_graph import Members, NetworkGraph
from .schedule import EliminationOrder


def _starts(counts: Iterable[int] | Ints) -> Ints:
    """Return where each of some runs begins, and where the last ends."""
    return np.append(0, np.cumsum(np.asarray(counts), dtype=np.int64))


def _with_lengths(arrays: Iterable[np.ndarray]) -> list[Ints]:
    return [part for x in arrays for part in (np.array([x.size]), x.ravel())]


class _System:
    """A schedule in the notation of the kernels, for all groups together."""

    def __init__(
        self, network: NetworkGraph, plan: EliminationOrder, written: list[FunctionBatch]
    ) -> None:
        """Number the variables by their places in the schedule, and list the edges."""
        self.plan = plan
        self.written = written
        self.kind = network.kind[plan.variables]
        size = self.kind.size
        self.bounds = np.append(np.flatnonzero(plan.variables == 0), size)
        place = np.full(network.kind.size, -1)
        place[plan.variables] = np.arange(size)

        # The members of each batch go in the order of the schedule.
        self.orders = [np.argsort(place[x.nodes]) for x in network.function_batches]
        self.members = [np.sort(place[x.nodes]) for x in network.function_batches]
        self.function_batches = network.function_batches
        self.batch = np.zeros(size, dtype=np.int64)
        self.pairs = np.zeros(size, dtype=np.int64)

        # An edge's key is its variable and its rank there. That of the constant is 0.
        ranks = network.kind.size + max(x.parents.shape[1] for x in self.function_batches)
        linear = network.variables.definitions
        linear = linear.select(network.is_needed[linear.element])
        defined = np.flatnonzero(np.isin(self.kind, (LINEAR, FUNCTION, TERM)))
        keys = [place[linear.element] * ranks + linear.variable, defined * ranks]
        parents = [linear.variable, np.zeros_like(defined)]
        for number, x in enumerate(self.function_batches):
            signals = x.parents.shape[1]
            self.batch[place[x.nodes]] = number
            self.pairs[place[x.nodes]] = signals * (signals + 1) // 2
            keys.append((place[x.nodes, None] * ranks + 1 + np.arange(signals)).ravel())
            parents.append(x.parents.ravel())
        edges, first, edge = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        parent = np.concatenate(parents)[first]
        self.parent = np.where(parent > 0, place[parent], -1)
        self.edge_start = np.searchsorted(edges // ranks, np.arange(size + 1))
        self.weights = replace(linear, element=edge[: linear.element.size])

    def sections(self) -> dict[str, Section]:
        """Return the numbers of the groups."""
        sections = {
            "weight": Section(self.weights, self.edge_start[self.bounds]),
            "guess": Section(AffineMap.zero(()), self.bounds),
        }
        for number, (batch, order) in enumerate(
            zip(self.function_batches, self.orders, strict=True)
        ):
            bounds = np.searchsorted(self.members[number], self.bounds)
            for i, (entry, weight) in enumerate(batch.parameters):
                column = AffineMap.constant(Coefficients(entry[order], weight[order]))
                sections[f"raw {i} of {number}"] = Section(column, bounds)
        return sections

    def group(self, number: int) -> tuple[tables.Sizes, Graph]:
        """Return the sizes and the pattern of one group."""
        first, end = self.bounds[number : number + 2]
        own = slice(first, end)
        kind, slot = self.kind[own], self.plan.slot[own]
        edge_start = self.edge_start[first : end + 1]
        parent = np.maximum(self.parent[edge_start[0] : edge_start[-1]] - first, 0)

        by_slot = np.argsort(slot, kind="stable")
        previous = np.zeros_like(slot)
        previous[by_slot[1:]] = np.where(np.diff(slot[by_slot]), 0, by_slot[:-1])
        members = [x[slice(*np.searchsorted(x, (first, end)))] - first for x in self.members]
        counts = np.array([x.size for x in members])
        member = np.zeros_like(slot)
        for x in members:
            member[x] = np.arange(x.size)

        width, linear_last = self.plan.width[own], np.argsort(kind == LINEAR, kind="stable")
        row_end = np.empty_like(width)
        row_end[linear_last] = width[linear_last].cumsum()

        arrays = {
            "kind": kind,
            "edge_start": edge_start - edge_start[0],
            "parent": parent,
            "slot": slot,
            "previous": previous,
            "row_start": row_end - width,
            "row_end": row_end,
            "row_totals": np.array([width[kind != LINEAR].sum(), width.sum()]),
            "pair_start": _starts(self.pairs[own]),
            "batch": self.batch[own],
            "member": member,
            "member_start": _starts(counts),
            "members": np.concatenate(members),
            "raw_start": _starts(counts * [len(x.parameters) for x in self.function_batches]),
            "prepared_start": _starts(counts * [x.prepared for x in self.written]),
        }
        pattern = Graph(**{name: x.astype(np.uint32) for name, x in arrays.items()})
        of_kind = np.bincount(kind, minlength=TERM + 1).tolist()
        sizes = tables.Sizes(
            m=int(slot.max()),
            steps=of_kind[TERM],
            rows=of_kind[LINEAR] + of_kind[FUNCTION],
            shocks=of_kind[NORMAL] + of_kind[FLAT],
            sites=kind.size,
            a_entries=parent.size,
            r_entries=0,
            z_entries=0,
        )
        return sizes, pattern


def _write(batch: Members, varies: Mask, constants: dict[Expr, int]) -> FunctionBatch:
    varying = [i for i, column in enumerate(batch.parameters) if varies[column.entry].any()]
    signals = batch.parents.shape[1]
    return write_batch(batch.value, signals, len(batch.parameters), varying, constants)


def _library(function_batches: list[Members], written: list[FunctionBatch]) -> list[Ints]:
    """Return the arrays of the `Library`, but for the constants."""
    columns = [
        (x.kind, x.parents.shape[1], len(x.parameters), own.prepared, own.moving)
        for x, own in zip(function_batches, written, strict=True)
    ]
    listings = [x for own in written for x in own.listings]
    return [
        np.array(columns),
        _starts([len(x.code) for x in listings]),
        np.concatenate([x.code for x in listings]),
        _starts([x.results.size for x in listings]),
        np.concatenate([x.results for x in listings]),
    ]


def _is_gaussian(batch: Members) -> bool:
    signals = [signal(a) for a in range(batch.parents.shape[1])]
    return not signals or (batch.kind == TERM and is_quadratic(batch.value, signals))


def pack(
    network: NetworkGraph,
    plan: EliminationOrder,
    checks: Coefficients,
    table: CoefficientTable,
    varies: Mask,
    signals: int,
) -> Packed:
    """Return the program.

    `checks` must not be negative, `varies` marks the entries of the table that need a gradient,
    and `signals` is the most that an observation reads.
    """
    constants: dict[Expr, int] = {}
    written = [_write(x, varies, constants) for x in network.function_batches]
    system = _System(network, plan, written)
    head = Coefficients.joined([checks, Coefficients.known([x.value for x in constants])])
    layout = NumberLayout(head, system.sections())
    fixed, moving = layout.split()

    header = np.zeros(tables.HEADER, dtype=np.int64)
    header[tables.GROUPS] = system.bounds.size - 1
    header[tables.PRODUCTS] = table.left.size
    header[tables.MAP_ENTRIES] = moving.element.size
    header[tables.CHECKS] = checks.weight.size
    header[evaluate.CONSTANTS] = len(constants)
    header[evaluate.WORK_ROWS] = max(x.rows for own in written for x in own.listings)
    sizes, patterns = zip(*map(system.group, range(header[tables.GROUPS])), strict=True)
    parts = [header, table.left, table.right, moving.element, table.renumber[moving.entry]]
    parts += _with_lengths(_library(network.function_batches, written))
    parts += _with_lengths(x for pattern in patterns for x in pattern)

    density = Density("", 0, 0, signals, all(map(_is_gaussian, network.function_batches)))
    indices = np.concatenate(parts).astype(np.uint32)
    program = Program(indices, np.append(moving.weight, fixed), density, Passes.GENERAL, sizes)
    guesses = moving.element.size + layout.positions("guess")
    return Packed(program, guesses, precisions=np.zeros(0, dtype=np.int64))

"""Write a schedule into the flat tables that `_kernels.system.tables` describes and reads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Array, Ints
from ..._density.source import Density, site_signals
from ..._graph.stabilised import stabilised_if_cancelling
from ..._kernels.system.structures import MANY
from ..._kernels.system.tables import Sizes
from ..._ops.fixed_seed_estimator import Passes
from ..._ops.program import Program
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import CONSTANT, NODE, NORMAL, Network
from .combine import quadrature
from .schedule import Schedule


class CoefficientTable(NamedTuple):
    """The entries of the network's coefficient table that are in use."""

    inputs: list[Variable]
    #: The two factors of each product. Where `left` is 0 the entry is 1 / `right`.
    left: Ints
    right: Ints
    #: From an entry of the network's table to one of this.
    renumber: Ints

    @classmethod
    def of(cls, network: Network, entries: Sequence[Ints]) -> "CoefficientTable":
        """Return the table with these entries and their factors: 1, the inputs, the products."""
        used = network.with_factors(entries)
        inputs = {x: own for x, own in network.inputs.items() if used[own].any()}

        no_products = np.zeros((3, 0), dtype=np.int64)
        products = np.hstack([no_products, *map(np.stack, network.products)])
        new, left, right = products
        is_kept = used[new]
        order = np.concatenate([[0], *(x.ravel() for x in inputs.values()), new[is_kept]])
        renumber = np.zeros(network.entries, dtype=np.int64)
        renumber[order] = np.arange(order.size)
        graphs = stabilised_if_cancelling(list(inputs))
        return cls(graphs, renumber[left[is_kept]], renumber[right[is_kept]], renumber)


class Packed(NamedTuple):
    """A program, and the places in its `numbers` that are changed later."""

    program: Program
    #: The guess of each site.
    guesses: Ints
    #: The precision of each shock.
    precisions: Ints


class SparseRows(NamedTuple):
    """A sparse matrix, line by line. Each entry refers to a row, and is a sum of terms."""

    start: Ints  # (lines + 1,)
    row: Ints  # (entries,)
    terms: AffineMap  # whose elements are the entries

    @classmethod
    def of(cls, terms: AffineMap, line: Ints, row: Ints, n_lines: int, n_rows: int) -> "SparseRows":
        keys, entry = np.unique(line * n_rows + row, return_inverse=True)
        start = np.searchsorted(keys // n_rows, np.arange(n_lines + 1))
        return cls(start, keys % n_rows, replace(terms, shape=(), element=entry))

    def pattern(self, lines: slice, first_row: int) -> list[Ints]:
        """Return `start` and `row` for some lines, numbered as if they were all there is."""
        start = self.start[lines.start : lines.stop + 1]
        return [start - start[0], self.row[start[0] : start[-1]] - first_row]


class _System:
    """A schedule in the notation of `_kernels.system.structures`, for all groups together."""

    def __init__(self, plan: Schedule) -> None:
        """Sort the terms of the rows into u, A and R, and those of the sites into offset and z."""
        self.plan = plan
        place = plan.place
        n_rows, n_shocks, n_sites = plan.row_step.size, plan.shock_step.size, plan.site_step.size
        read = plan.kind[plan.rows.variable]
        self.u = plan.rows.select(read == CONSTANT)
        self.offset = plan.sites.select(plan.sites.variable == 0)
        A = plan.rows.select(read == NODE)
        R = plan.rows.select(read >= NORMAL)
        z = plan.sites.select(plan.sites.variable > 0)
        self.A = SparseRows.of(A, A.element, place[A.variable], n_rows, n_rows)
        self.R = SparseRows.of(R, place[R.variable], R.element, n_shocks, n_rows)
        self.z = SparseRows.of(z, z.element, place[z.variable], n_sites, n_rows)
        self.precision = np.zeros(n_shocks)
        self.precision[place[R.variable]] = plan.kind[R.variable] == NORMAL

        # Where each step begins among the rows, the shocks and the sites.
        every_step = np.arange(plan.step_group.size + 1)
        self.row_start = np.searchsorted(plan.row_step, every_step)
        self.shock_start = np.searchsorted(plan.shock_step, every_step)
        self.site_start = np.searchsorted(plan.site_step, every_step)
        # Where each group begins among the steps, and so among those three.
        self.n_groups = int(plan.step_group[-1]) + 1
        self.steps = np.searchsorted(plan.step_group, np.arange(self.n_groups + 1))
        self.rows = self.row_start[self.steps]
        self.shocks = self.shock_start[self.steps]
        self.sites = self.site_start[self.steps]

    def group(self, g: int) -> tuple[Sizes, list[Ints]]:
        """Return the sizes of one group, and the arrays of its `Pattern`."""
        plan = self.plan
        steps, rows, shocks, sites = (
            slice(int(x[g]), int(x[g + 1]))
            for x in (self.steps, self.rows, self.shocks, self.sites)
        )
        by_step = [
            x[steps.start : steps.stop + 1] - x[steps.start]
            for x in (self.row_start, self.shock_start, self.site_start)
        ]
        previous = np.where(plan.previous[rows] < 0, rows.stop, plan.previous[rows]) - rows.start
        a_start, a_from = self.A.pattern(rows, rows.start)
        r_start, r_to = self.R.pattern(shocks, rows.start)
        z_start, z_from = self.z.pattern(sites, rows.start)
        pattern = [
            *by_step,
            plan.slot[rows],
            previous,
            a_start,
            a_from,
            r_start,
            r_to,
            z_start,
            z_from,
        ]

        m = int(plan.slot[rows].max()) + 1
        counts = [x.stop - x.start for x in (steps, rows, shocks, sites)]
        entries = [a_from.size, r_to.size, z_from.size]
        return Sizes(m, *counts, *entries), pattern

    def passes(self, sizes: Sequence[Sizes]) -> Passes:
        """Return the smoother that suits these groups."""
        m = max(x.m for x in sizes)
        # The scalar passes index by position, so a site whose signal is constant would shift the
        # rest.
        has_one_entry_each = all((np.diff(x.start) == 1).all() for x in (self.R, self.z))
        if m == 1 and has_one_entry_each and all(x.a_entries == x.steps - 1 for x in sizes):
            return Passes.SCALAR
        has_many_shocks = np.diff(self.shock_start).max() >= MANY
        has_dense_step = np.diff(self.A.start[self.row_start]).max() >= MANY * m
        is_large = m >= 2 * MANY  # a smaller product costs more to call than to do
        return Passes.DENSE if is_large and (has_many_shocks or has_dense_step) else Passes.SPARSE


class Section(NamedTuple):
    """One array of the numbers, such as A, for all groups together."""

    terms: AffineMap
    #: Where each group begins in it.
    bounds: Ints


class NumberLayout:
    """Where the numbers are: first a head, then group after group, each with all its sections."""

    def __init__(self, head: Coefficients, sections: dict[str, Section]) -> None:
        self._head = head
        self._sections = sections
        lengths = np.column_stack([np.diff(x.bounds) for x in sections.values()])
        ends = head.weight.size + np.cumsum(lengths).reshape(lengths.shape)
        self._begins = dict(zip(sections, (ends - lengths).T, strict=True))
        self._size = head.weight.size + int(lengths.sum())

    def positions(self, section: str, items: Ints | None = None) -> Ints:
        """Return where some items of a section are, or all."""
        bounds = self._sections[section].bounds
        items = np.arange(bounds[-1]) if items is None else items
        group = np.searchsorted(bounds, items, side="right") - 1
        return self._begins[section][group] + items - bounds[group]

    def split(self) -> tuple[Array, AffineMap]:
        """Return the constant part of every number, and the terms that the inputs change."""
        placed = [
            replace(x.terms, element=self.positions(name, x.terms.element))
            for name, x in self._sections.items()
        ]
        terms = AffineMap.total((), [AffineMap.constant(self._head), *placed])
        fixed = terms.select(terms.entry == 0)
        constants = np.asarray(np.bincount(fixed.element, fixed.weight, self._size), dtype=float)
        return constants, terms.select(terms.entry > 0)


class Systems(NamedTuple):
    """All groups of a model, ready to be written."""

    #: Their numbers, from u to the precisions, in the order of `Values`.
    sections: dict[str, Section]
    #: The sizes of each, and the arrays of its `Pattern`.
    groups: list[tuple[Sizes, list[Ints]]]
    passes: Passes


def write_tables(
    systems: Systems,
    density: Density,
    columns: list[Coefficients],
    checks: Coefficients,
    table: CoefficientTable,
    jacobian: Coefficients | None = None,
) -> Packed:
    """Return the program.

    `columns` are the density's raw parameters by term, and `checks` must not be negative. The
    Jacobian is the product of the table's entries in `jacobian`, each to the power of its weight.
    """
    sites = systems.sections["offset"].bounds
    sections = systems.sections | {"guess": Section(AffineMap.zero(()), sites)}
    terms = sites // len(site_signals(density.signals))
    sections |= {f"raw {i}": Section(AffineMap.constant(x), terms) for i, x in enumerate(columns)}
    factors, powers = jacobian or Coefficients.known(np.zeros(0))
    last = Coefficients.joined([Coefficients(factors, powers**0), Coefficients.known(powers)])
    in_last_group = np.append(np.zeros(sites.size - 1, dtype=np.int64), last.weight.size)
    sections["jacobian"] = Section(AffineMap.constant(last), in_last_group)

    nodes = quadrature(density.signals)
    layout = NumberLayout(Coefficients.joined([checks, Coefficients.known(nodes)]), sections)
    constants, moving = layout.split()
    constants[layout.positions("guess")] = np.nan
    numbers = np.append(moving.weight, constants)

    map_entries = moving.element.size
    header = [len(systems.groups), table.left.size, map_entries, checks.weight.size]
    header += [density.raw, density.prepared, density.signals, len(nodes), factors.size]
    header += [int(sections[name].terms.entry.any()) for name in ("A", "R", "z")]
    parts = [np.array(header), table.left, table.right, moving.element]
    parts.append(table.renumber[moving.entry])
    for sizes, pattern in systems.groups:
        parts += [np.array(sizes), *pattern]
    indices = np.concatenate(parts, dtype=np.uint32, casting="unsafe")

    return Packed(
        Program(indices, numbers, density, systems.passes, tuple(x for x, _ in systems.groups)),
        guesses=map_entries + layout.positions("guess"),
        precisions=map_entries + layout.positions("precision"),
    )


def pack(
    plan: Schedule,
    density: Density,
    columns: list[Coefficients],
    checks: Coefficients,
    table: CoefficientTable,
) -> Packed:
    """Do `write_tables` for a schedule, with `columns` before the terms are put in order."""
    system = _System(plan)
    sections = {
        "u": Section(system.u, system.rows),
        "A": Section(system.A.terms, system.A.start[system.rows]),
        "R": Section(system.R.terms, system.R.start[system.shocks]),
        "z": Section(system.z.terms, system.z.start[system.sites]),
        "offset": Section(system.offset, system.sites),
        "precision": Section(
            AffineMap.constant(Coefficients.known(system.precision)), system.shocks
        ),
    }
    groups = [system.group(g) for g in range(system.n_groups)]
    systems = Systems(sections, groups, system.passes([sizes for sizes, _ in groups]))
    in_order = [column.map(lambda x: x[plan.term_order]) for column in columns]
    return write_tables(systems, density, in_order, checks, table)

"""Write a schedule into the flat tables of `_kernels.tables`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import special
from scipy.stats import qmc

from ..._arrays import Array, Ints
from ..._density.algebra import make
from ..._density.expression import Expr, const
from ..._density.source import Density, site_signals, write_density
from ..._errors import ModelError, listed
from ..._kernels.system import tables
from ..._kernels.system.structures import MANY
from ..._ops.job import Passes
from ..._ops.program import Program
from ..latents.network import CONSTANT, NODE, NORMAL, Coefficients, Form, Network
from ..observations.terms import TermBatch
from .schedule import Schedule


class CoefficientTable(NamedTuple):
    """The entries of the network's coefficient table that are in use."""

    inputs: list[Variable]
    left: Ints
    right: Ints
    #: From an entry of the network's table to one of this.
    renumber: Ints

    @classmethod
    def of(cls, network: Network, entries: Sequence[Ints]) -> "CoefficientTable":
        used = np.zeros(network.entries, dtype=bool)
        for some in entries:
            used[some] = True
        for new, left, right in reversed(network.products):
            used[left[used[new]]] = used[right[used[new]]] = True
        inputs = {x: own for x, own in network.inputs.items() if used[own].any()}
        new, left, right = np.hstack(
            [np.zeros((3, 0), dtype=np.int64), *map(np.stack, network.products)]
        )
        order = np.concatenate([[0], *(x.ravel() for x in inputs.values()), new[used[new]]])
        renumber = np.zeros(network.entries, dtype=np.int64)
        renumber[order] = np.arange(order.size)
        return cls(list(inputs), renumber[left[used[new]]], renumber[right[used[new]]], renumber)


def combine(
    all_sites: Sequence[TermBatch], varies: np.ndarray
) -> tuple[Density, list[Coefficients]]:
    """Return one density for all sites, and its raw parameters. The last picks among families.

    `varies` marks the entries of the table that need a gradient.
    """
    families = list(dict.fromkeys((x.log_density, x.transition) for x in all_sites))
    width = max(len(x.parameters) for x in all_sites)
    rows = []
    for sites in all_sites:
        blank = Coefficients.known(np.zeros(sites.at.size))
        row = sites.parameters + [blank] * (width - len(sites.parameters))
        which = Coefficients.known(
            blank.weight + families.index((sites.log_density, sites.transition))
        )
        rows.append(row + [which] * (len(families) > 1))
    columns = [
        Coefficients(*map(np.concatenate, zip(*parts, strict=True)))
        for parts in zip(*rows, strict=True)
    ]
    root = families[0][0]
    for number, (family, _) in enumerate(families[1:], start=1):
        root = make("switch", make("eq", Expr("raw", value=width), const(number)), family, root)
    varying = [i for i, column in enumerate(columns) if varies[column.entry].any()]
    signals = max(1, *(len(x.signals) for x in all_sites))
    try:
        return write_density(
            root, [x for _, x in families], signals, len(columns), varying
        ), columns
    except NotImplementedError as error:
        names = listed(list(dict.fromkeys(x.source.name for x in all_sites)))
        raise ModelError(
            f"In {names} a latent sets {error}, which has no higher derivatives here. Let it set "
            "the rate or the scale instead."
        ) from None


@functools.cache
def normal_points(q: int, count: int) -> Array:
    """Return evenly spread points (count, q) with the first three moments of a standard normal."""
    if q == 1:
        x = special.ndtri((np.arange(count // 2) + 0.5) / count)[:, None]
    else:
        x = special.ndtri(qmc.Sobol(q, scramble=False).random(count // 2) + 1 / count)
    x = x @ np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x))).T
    return np.vstack([x, -x])


def _quadrature(q: int) -> Array:
    """Return a rule for q standard normals, as (points, q + 1) with the weights last."""
    if q <= 3:
        x, w = np.polynomial.hermite_e.hermegauss((7, 5, 4)[q - 1])
        index = np.indices((x.size,) * q).reshape(q, -1).T
        return np.c_[x[index], (w / w.sum())[index].prod(axis=1)]
    # A product rule would be too large. This has some twelve points per coefficient of a parabola.
    count = 2 ** int(np.ceil(np.log2(6 * q * (q + 3))))
    return np.c_[normal_points(q, count), np.full(count, 1 / count)]


class _Sparse(NamedTuple):
    """A sparse matrix by lines: `start` per line, `other` per entry, and each term's entry."""

    start: Ints
    other: Ints
    terms: Form


def _sparse(terms: Form, line: Ints, other: Ints, lines: int, rows: int) -> _Sparse:
    keys, entry = np.unique(line * rows + other, return_inverse=True)
    start = np.searchsorted(keys // rows, np.arange(lines + 1))
    return _Sparse(start, keys % rows, Form((), entry, terms.variable, terms.entry, terms.weight))


def _as_terms(x: Coefficients) -> Form:
    return Form.of(np.array(0), x)


class Packed(NamedTuple):
    program: Program
    #: Where in `numbers` the guess of each site is.
    guesses: Ints
    #: And the precision of each shock.
    precisions: Ints


def pack(
    plan: Schedule,
    density: Density,
    columns: list[Coefficients],
    checks: Coefficients,
    table: CoefficientTable,
) -> Packed:
    place, count = plan.place, plan.row_step.size
    u, A, R = (
        plan.rows.select(np.minimum(plan.kind[plan.rows.variable], NORMAL) == kind)
        for kind in (CONSTANT, NODE, NORMAL)
    )
    offset, z = (plan.sites.select((plan.sites.variable > 0) == latent) for latent in (False, True))
    a = _sparse(A, A.element, place[A.variable], count, count)
    r = _sparse(R, place[R.variable], R.element, plan.shock_step.size, count)
    s = _sparse(z, z.element, place[z.variable], plan.site_step.size, count)
    precision = np.zeros(plan.shock_step.size)
    precision[place[R.variable]] = plan.kind[R.variable] == NORMAL

    # Where each group begins, among the steps and among the items of every other kind.
    steps = np.searchsorted(plan.step_group, np.arange(plan.step_group[-1] + 2))
    every_step = np.arange(plan.step_group.size + 1)
    starts = [
        np.searchsorted(x, every_step) for x in (plan.row_step, plan.shock_step, plan.site_step)
    ]
    rows, shocks, sites = (x[steps] for x in starts)
    a_bounds, r_bounds, z_bounds = a.start[rows], r.start[shocks], s.start[sites]
    width, nodes = len(site_signals(density.signals)), _quadrature(density.signals)
    head = Coefficients(np.pad(checks.entry, (0, nodes.size)), np.append(checks.weight, nodes))
    nothing = _as_terms(Coefficients.known(np.zeros(0)))
    sections = [
        *(
            (u, rows),
            (a.terms, a_bounds),
            (r.terms, r_bounds),
            (s.terms, z_bounds),
            (offset, sites),
        ),
        *((_as_terms(Coefficients.known(precision)), shocks), (nothing, sites)),
        *((_as_terms(x.map(lambda x: x[plan.term_order])), sites // width) for x in columns),
    ]
    lengths = np.array([np.diff(bounds) for _, bounds in sections]).T  # (groups, sections)
    begins = head.weight.size + (np.cumsum(lengths) - lengths.ravel()).reshape(lengths.shape)

    def position(section: int, items: Ints) -> Ints:
        bounds = sections[section][1]
        group = np.searchsorted(bounds, items, side="right") - 1
        return begins[group, section] + items - bounds[group]

    placed = [
        Form((), position(i, x.element), x.variable, x.entry, x.weight)
        for i, (x, _) in enumerate(sections)
    ]
    terms = Form.total((), [_as_terms(head), *placed])
    fixed, moving = terms.select(terms.entry == 0), terms.select(terms.entry > 0)
    size = head.weight.size + lengths.sum()
    constants = np.asarray(np.bincount(fixed.element, fixed.weight, size), dtype=float)
    guesses = position(6, np.arange(sites[-1]))
    constants[guesses] = np.nan

    patterns, sizes = [], []
    for g in range(steps.size - 1):
        own, first = slice(rows[g], rows[g + 1]), rows[g]
        previous = np.where(plan.previous[own] < 0, own.stop, plan.previous[own]) - first
        pattern = [x[steps[g] : steps[g + 1] + 1] - x[steps[g]] for x in starts]
        pattern += [plan.slot[own], previous]
        for matrix, bounds in ((a, rows), (r, shocks), (s, sites)):
            start = matrix.start[bounds[g] : bounds[g + 1] + 1]
            pattern += [start - start[0], matrix.other[start[0] : start[-1]] - first]
        counts = (steps, rows, shocks, sites, a_bounds, r_bounds, z_bounds)
        sizes.append(
            tables.Sizes(int(plan.slot[own].max()) + 1, *(int(x[g + 1] - x[g]) for x in counts))
        )
        patterns += [sizes[-1], *pattern]

    header = [len(sizes), table.left.size, moving.element.size, checks.weight.size]
    header += [density.raw, density.prepared, density.signals, len(nodes)]
    header += [int(x.entry.any()) for x in (A, R, z)]
    parts = [
        header,
        table.left,
        table.right,
        moving.element,
        table.renumber[moving.entry],
        *patterns,
    ]
    indices = np.concatenate(parts).astype(np.uint32)
    m = max(x.m for x in sizes)
    busy = np.diff(starts[1]).max() >= MANY or np.diff(a.start[starts[0]]).max() >= MANY * m
    # The scalar passes index by position, so a site whose signal is constant would shift the rest.
    is_full = all((np.diff(x.start) == 1).all() for x in (r, s))
    is_scalar = m == 1 and is_full and all(x.a_entries == x.steps - 1 for x in sizes)
    passes = (
        Passes.SCALAR if is_scalar else Passes.DENSE if busy and m >= 2 * MANY else Passes.SPARSE
    )
    program = Program(indices, np.append(moving.weight, constants), density, passes, tuple(sizes))
    precisions = position(5, np.arange(shocks[-1]))
    return Packed(program, moving.element.size + guesses, moving.element.size + precisions)

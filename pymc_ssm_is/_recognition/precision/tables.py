"""Order the coordinates, and write the tables of `_kernels.precision.structures`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ..._arrays import Array, Index, Ints
from ..._density.source import Density
from ..._errors import NotMarginalised
from ..._kernels.precision import analysis
from ..._kernels.precision.structures import Lines, Sparsity, Sums, Tables
from ..._ops.precision_program import Constants, PrecisionProgram
from ..._types import Shape
from ..latents.affine_maps import AffineMap, Coefficients
from ..lowering.packing import CoefficientTable
from ..lowering.readout import CoordinateReadout
from ..lowering.variables import extreme
from .repeats import CountedTerms

#: Entries of the factor. Each takes 16 bytes, and 32 more in each thread.
_MOST_ENTRIES = 50_000_000
#: A coordinate that shares rows with this many times the root of their number goes last unseen.
#: The rule is that of AMD (Amestoy, Davis and Duff 1996), and spares the search a quadratic cost.
_DENSE = 10
#: A second order is tried if the first takes over this many multiplications for each entry of Z.
#: Below that the factor is not the main cost.
_WORTH_ANOTHER = 50


class Rows(NamedTuple):
    """A model before it is ordered. The affine maps read the coordinates and the constant."""

    #: The numbers of the coordinates among the network's variables.
    free: Ints
    sites: AffineMap
    prior: AffineMap
    #: For each row of the prior: 1, or 0 for a diffuse shock.
    precision: Array
    #: As few terms as can stand for all, and all of them.
    terms: CountedTerms
    every_term: CountedTerms
    #: The entries of the table whose product is the Jacobian, each with its power as the weight.
    jacobian: Coefficients
    signs: Coefficients
    #: The user's latents, all in one vector.
    outputs: AffineMap

    def entries(self) -> list[Ints]:
        """Return the entries of the table of coefficients that are in use."""
        coefficients = [self.jacobian, self.signs, *self.every_term.columns]
        maps = [self.sites, self.prior, self.outputs]
        return [x.entry for x in maps] + [x.entry for x in coefficients]


def _index(values: np.ndarray) -> Index:
    return np.ascontiguousarray(values, dtype=np.uint32)


def _check_entries(count: float) -> None:
    """Refuse a factor with at least this many entries, if those are too many."""
    if count > _MOST_ENTRIES:
        raise NotMarginalised(
            f"The factor of the precision matrix has over {_MOST_ENTRIES:,} entries."
        )


def _fewest_entries(pattern: sparse.csr_array) -> float:
    """Return a bound for the factor in any order, without the memory that Z'Z would take.

    Each coordinate is tied to all others of its longest row, and the factor has each tie once.
    """
    lengths = np.diff(pattern.indptr)
    others = extreme(
        np.maximum, pattern.shape[1], 0, pattern.indices, np.repeat(lengths - 1, lengths)
    )
    return float(others.sum() / 2)


def _minimum_degree(graph: sparse.csc_array) -> Ints:
    # SciPy offers SuperLU's ordering only with a factorisation. This one drops all it can.
    dominant = sparse.csc_matrix(graph + sparse.diags_array(1 + 2 * graph.sum(axis=0)))
    settings = {"drop_tol": 1.0, "fill_factor": 1, "options": {"SymmetricMode": True}}
    return np.asarray(spilu(dominant, permc_spec="MMD_AT_PLUS_A", **settings).perm_c)


def _narrow_band(graph: sparse.csc_array) -> Ints:
    """Return the places for a band, which suits a field in time far better than minimum degree."""
    return np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True))


def _orders(pattern: sparse.csr_array) -> Iterator[Ints]:
    """Yield the place of each coordinate, in orders that may keep the factor of Z'Z sparse."""
    _check_entries(_fewest_entries(pattern))
    graph = sparse.csc_array(pattern.T @ pattern)
    n = graph.shape[0]
    is_dense = np.diff(graph.indptr) > _DENSE * np.sqrt(n)
    others = np.flatnonzero(~is_dense)
    graph = graph[others][:, others]
    for order in (_minimum_degree, _narrow_band):
        place = np.empty(n, dtype=np.int64)
        place[is_dense] = np.arange(others.size, n)
        if others.size:
            place[others] = order(graph)
        yield place


def lines_of(start: np.ndarray, index: np.ndarray, n: int) -> Lines:
    """Return a pattern with the lists of its readers."""
    positions = sparse.csr_array((np.arange(index.size), index, start), (start.size - 1, n)).tocsc()
    arrays = (
        start,
        index,
        positions.indptr,
        positions.indices,
        positions.data,
        np.zeros(index.size),
    )
    lines = Lines(*map(_index, arrays))
    analysis.find_alike(lines)
    return lines


class _Arranged(NamedTuple):
    """The pattern of Z in one order of the coordinates."""

    place: Ints
    Z: Lines
    #: The entry of Z for each term.
    entry: Ints
    #: The entries in each column of L, as far as they were counted.
    counts: Ints

    @classmethod
    def of(cls, row: Ints, column: Ints, rows: int, place: Ints) -> "_Arranged":
        n = place.size
        keys, entry = np.unique(row * n + place[column], return_inverse=True)
        Z = lines_of(np.searchsorted(keys // n, np.arange(rows + 1)), keys % n, n)
        counts = np.zeros(n, dtype=np.int64)
        analysis.walk_factor(Z, counts, _index(np.zeros(0)), _MOST_ENTRIES)
        return cls(place, Z, entry, counts)

    @property
    def work(self) -> float:
        """About the multiplications of the elimination."""
        return float(
            self.counts @ self.counts / 2 if self.counts.sum() <= _MOST_ENTRIES else np.inf
        )

    def factor_pattern(self) -> Lines:
        """Return the pattern of L, or refuse one that is too large."""
        total = int(self.counts.sum())
        _check_entries(total)
        start = np.append(0, np.cumsum(self.counts))
        index = np.empty(total, dtype=np.uint32)
        analysis.walk_factor(self.Z, start[:-1].copy(), index, total)
        return lines_of(start, index, self.place.size)


def _best_order(row: Ints, column: Ints, rows: int, n: int) -> _Arranged:
    """Return the cheapest order, of as many as are worth trying."""
    # Z'Z may be the largest thing that is ever built, and only its pattern matters.
    at = (row.astype(np.int32), column.astype(np.int32))
    pattern = sparse.csr_array((np.ones(column.size, np.float32), at), (rows, n))
    tried = []
    for place in _orders(pattern):
        tried.append(_Arranged.of(row, column, rows, place))
        if tried[-1].work < _WORTH_ANOTHER * column.size:
            break
    return min(tried, key=lambda x: x.work)


def _sums(terms: AffineMap, table: CoefficientTable) -> Sums:
    weight = np.ascontiguousarray(terms.weight, dtype=float)
    return Sums(_index(terms.element), _index(table.renumber[terms.entry]), weight)


def _split(terms: AffineMap, size: int, table: CoefficientTable) -> tuple[Array, Sums]:
    """Return an array's numbers that never change, and the sums that give the others."""
    varies = np.zeros(size, dtype=bool)
    varies[terms.element[terms.entry > 0]] = True
    fixed, moving = terms.select(~varies[terms.element]), terms.select(varies[terms.element])
    moving = moving.select(np.argsort(moving.element, kind="stable"))
    return np.bincount(fixed.element, fixed.weight, size).astype(float), _sums(moving, table)


class Ordered(NamedTuple):
    """Some rows with their tables."""

    rows: Rows
    table: CoefficientTable
    program: PrecisionProgram
    #: The place of each of `rows.free` among the program's coordinates.
    place: Ints

    def coordinate(self, affine: AffineMap) -> Ints:
        """Return the coordinate that each term of a map reads, or their number for the constant."""
        return _coordinate(self.rows, self.place, affine)


def _coordinate(rows: Rows, place: Ints, affine: AffineMap) -> Ints:
    return np.where(
        affine.variable > 0, place[np.searchsorted(rows.free, affine.variable)], place.size
    )


def readout(
    rows: Rows, table: CoefficientTable, place: Ints, shapes: dict[str, Shape]
) -> CoordinateReadout:
    """Return the way from the ordered coordinates to the outputs, which have these shapes."""
    read = rows.outputs
    read = replace(read, variable=_coordinate(rows, place, read), entry=table.renumber[read.entry])
    return CoordinateReadout(read, place.size, shapes)


class Layout(NamedTuple):
    """Some rows as the kernels take them."""

    tables: Tables
    constants: Constants
    place: Ints


def laid_out(rows: Rows, table: CoefficientTable) -> Layout:
    """Choose the order of the coordinates, and write the tables."""
    n = rows.free.size
    every = AffineMap.joined([rows.sites, rows.prior])
    z = every.select(every.variable > 0)
    column = np.searchsorted(rows.free, z.variable)
    best = _best_order(z.element, column, every.size, n)

    curvatures = np.append(np.zeros(rows.sites.size), rows.precision)
    raw = AffineMap.joined([AffineMap.constant(x) for x in rows.terms.columns])
    z_constants, z_sums = _split(replace(z, element=best.entry), best.Z.coordinate.size, table)
    offsets, offset_sums = _split(every.select(every.variable == 0), every.size, table)
    raw_constants, raw_sums = _split(raw, raw.size, table)

    tables = Tables(
        sparsity=Sparsity(best.Z, best.factor_pattern()),
        left=_index(table.left),
        right=_index(table.right),
        z=z_sums,
        offset=offset_sums,
        raw=raw_sums,
        jacobian=_sums(AffineMap.constant(rows.jacobian), table),
        signs=_sums(AffineMap.constant(rows.signs), table),
        site=_index(rows.terms.sites.ravel()),
        repeats=rows.terms.repeats,
        n_sites=rows.sites.size,
    )
    return Layout(tables, Constants(z_constants, offsets, curvatures, raw_constants), best.place)


def ordered(rows: Rows, density: Density, table: CoefficientTable) -> Ordered:
    """Do the same for a model whose terms have this density."""
    tables, constants, place = laid_out(rows, table)
    program = PrecisionProgram(
        tables=tables,
        constants=constants,
        density=density,
        entries=int(table.renumber.max()) + 1,
        outputs=_sums(rows.outputs, table),
        output_coordinates=_index(_coordinate(rows, place, rows.outputs)),
        n_outputs=rows.outputs.size,
    )
    return Ordered(rows, table, program, place)

"""Write ordered rows as the system that `_kernels.precision.passes` takes."""

import math

import numpy as np

from ..._kernels.system.tables import Sizes
from ..._ops.fixed_seed_estimator import Passes
from ..latents.affine_maps import AffineMap, Coefficients
from ..lowering.packing import Packed, Section, SparseRows, Systems, write_tables
from .tables import Ordered, lines_of


def _matrix(model: Ordered, rows: AffineMap) -> SparseRows:
    terms = rows.select(rows.variable > 0)
    return SparseRows.of(terms, terms.element, model.coordinate(terms), rows.size, model.place.size)


def _whole(terms: AffineMap, size: int) -> Section:
    return Section(terms, np.array([0, size]))


def as_system(model: Ordered) -> Packed:
    """Return the program in which each term has sites of its own. All are one group."""
    rows, n = model.rows, model.place.size
    sites, prior = rows.sites.take(rows.every_term.sites.ravel()), rows.prior
    z, A = _matrix(model, sites), _matrix(model, prior)
    Z = lines_of(np.append(z.start, z.start[-1] + A.start[1:]), np.append(z.row, A.row), n)
    L = model.program.tables.sparsity.L
    factor = np.concatenate([[n, Z.coordinate.size, L.coordinate.size], *Z, *L])

    # F.gain holds L, and F.kept the entries and the curvatures of Z, two vectors and the loss.
    kept = Z.coordinate.size + sites.size + prior.size + 2 * n + 1
    m = math.ceil(max(L.coordinate.size, kept) / prior.size)
    sizes = Sizes(m, 1, prior.size, prior.size, sites.size, A.row.size, 0, z.row.size, factor.size)
    unused = np.zeros(prior.size, dtype=np.int64)
    by_step = [np.array([0, x]) for x in (prior.size, prior.size, sites.size)]
    shocks = [np.append(unused, 0), unused[:0]]
    pattern = [*by_step, unused, unused, A.start, A.row, *shocks, z.start, z.row, factor]

    sections = {
        "u": _whole(prior.select(prior.variable == 0), prior.size),
        "A": _whole(A.terms, A.row.size),
        "R": _whole(AffineMap.zero(()), 0),
        "z": _whole(z.terms, z.row.size),
        "offset": _whole(sites.select(sites.variable == 0), sites.size),
        "precision": _whole(AffineMap.constant(Coefficients.known(rows.precision)), prior.size),
    }
    systems = Systems(sections, [(sizes, pattern)], Passes.CHOLESKY)
    density, columns = model.program.density, rows.every_term.columns
    return write_tables(systems, density, columns, rows.signs, model.table, rows.jacobian)

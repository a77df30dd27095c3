"""Take `start + sigma * z.cumsum()` as the coordinates of a walk, in place of the sum of its steps.

A start that every site of its walk reads stays in the factorisation from first to last. Where many
walks meet, as teams do, that doubles the width of the factor. If each value v of the walk is always
read as v + ratio * start, then that sum can be the coordinate. The start drops out of the sites,
and out of all steps but the first. The Jacobian is 1.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._arrays import Ints
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import Network
from .tables import Rows

#: Weights whose ratios differ by less than this share differ by rounding.
_ROUNDING = 1e-12


def _parts(prior: AffineMap, size: int) -> Ints:
    """Number the sets of variables that the prior ties together, as it does those of a walk."""
    terms = prior.select(prior.variable > 0)
    pattern = sparse.csr_array(
        (np.ones(terms.weight.size), (terms.element, terms.variable)), (prior.size, size)
    )
    return np.asarray(connected_components(pattern.T @ pattern, directed=False)[1])


def _in_proportion(walk: AffineMap, start: AffineMap) -> bool:
    ratios = start.weight / walk.weight
    is_even = np.ptp(ratios) <= _ROUNDING * abs(ratios[0])
    return bool(is_even and not np.ptp(walk.entry) and not np.ptp(start.entry))


def _pairs(sites: AffineMap, part: Ints) -> Iterator[tuple[AffineMap, AffineMap]]:
    """Yield the terms of a walk and of a single variable that are only ever read as one sum."""
    terms = sites.select(sites.variable > 0)
    terms = terms.select(np.lexsort((terms.element, part[terms.variable])))
    edges = np.flatnonzero(np.diff(part[terms.variable], prepend=-1, append=-1))
    sizes = np.bincount(part)
    walks: dict[bytes, AffineMap] = {}
    singles: dict[bytes, AffineMap] = {}
    for own in map(terms.select, map(slice, edges[:-1], edges[1:])):
        found = singles if sizes[part[own.variable[0]]] == 1 else walks
        found[own.element.tobytes()] = own
    for rows, walk in walks.items():
        if rows in singles and _in_proportion(walk, singles[rows]):
            yield walk, singles[rows]


def _first_coefficients(maps: tuple[AffineMap, ...]) -> Coefficients:
    return Coefficients.joined([Coefficients(x.entry[:1], x.weight[:1]) for x in maps])


def with_starts_merged(network: Network, rows: Rows) -> Rows | None:
    """Return the rows in the new coordinates, or None if no walk has such a start."""
    part = _parts(rows.prior, int(rows.free.max()) + 1)
    if not (pairs := list(_pairs(rows.sites, part))):
        return None
    walks, starts = zip(*pairs, strict=True)
    variables = np.array([x.variable[0] for x in starts])
    shifts = AffineMap.of(variables, _first_coefficients(starts))
    shifts = network.scale(shifts, network.reciprocal(_first_coefficients(walks)))
    pair_of_part = np.full(part.max() + 1, -1)
    pair_of_part[[part[x.variable[0]] for x in walks]] = np.arange(len(pairs))

    def in_new_coordinates(affine: AffineMap) -> AffineMap:
        own = shifts.take(pair_of_part[part[affine.variable]])
        own = network.scale(own, Coefficients(affine.entry, affine.weight)).into(affine.element, ())
        return AffineMap.total(affine.shape, [affine, own.negated()]).collected()

    return rows._replace(
        sites=rows.sites.select(~np.isin(rows.sites.variable, variables)),
        prior=in_new_coordinates(rows.prior),
        outputs=in_new_coordinates(rows.outputs),
    )

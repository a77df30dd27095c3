"""The prior of a finished network, as rows in coordinates whose precision is sparse."""

from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import NORMAL, Network
from ..lowering.variables import Variables
from .coordinates import Coordinates
from .repeats import CountedTerms
from .tables import Rows


class Prior(NamedTuple):
    """All rows, and what the kernels leave out of their density."""

    rows: Rows
    #: The variables of the network that the first rows of the prior stand for.
    shocks: Ints
    #: As in a `Partition`.
    log_constant: Variable | float
    log_prior_factor: Variable | float


def in_coordinates(
    network: Network,
    variables: Variables,
    sites: AffineMap,
    outputs: AffineMap,
    terms: CountedTerms,
    every_term: CountedTerms,
) -> Prior:
    """Write the sites and the outputs anew, with rows for the shocks and for the penalties."""
    penalties = AffineMap.joined([x.rows for x in network.penalties])
    coordinates = Coordinates(network, variables, AffineMap.joined([sites, outputs, penalties]))
    shocks = np.flatnonzero(coordinates.needed & (variables.kind >= NORMAL))
    factors, powers = np.unique(coordinates.jacobian.entry, return_counts=True)
    rows = Rows(
        free=coordinates.free,
        sites=coordinates.express(sites),
        prior=coordinates.express(AffineMap.joined([AffineMap.of(shocks), penalties])),
        precision=np.append(variables.kind[shocks] == NORMAL, np.ones(penalties.size)),
        terms=terms,
        every_term=every_term,
        jacobian=Coefficients(factors, powers.astype(float)),
        signs=network.signs(),
        outputs=coordinates.express(outputs),
    )
    known_jacobian = float(np.log(abs(coordinates.jacobian.weight)).sum())
    log_constant = sum((x.log_constant for x in network.penalties), known_jacobian)
    return Prior(rows, shocks, log_constant, sum((x.log_excess for x in network.penalties), 0.0))

"""The part of each value of a process that is new at its time: its disturbance."""

from dataclasses import replace

import numpy as np

from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import NORMAL, Network


def disturbance(network: Network, affine: AffineMap) -> AffineMap:
    """Return an affine map's terms in the Normal shocks that it reads, at most one node away."""
    definitions = AffineMap.total((network.size,), network.definitions)
    is_normal = np.concatenate(network.kind) == NORMAL
    own = definitions.select(is_normal[definitions.variable]).take(affine.variable)
    through_nodes = network.scale(own, Coefficients(affine.entry, affine.weight))
    placed = replace(through_nodes, element=affine.element[through_nodes.element])
    return AffineMap.total(affine.shape, [affine.select(is_normal[affine.variable]), placed])

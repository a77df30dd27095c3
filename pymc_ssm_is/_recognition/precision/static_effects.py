"""Which Gaussian variables `sample` tries to integrate out, beside the time series."""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._errors import Declined
from ..latents import distribution_rules
from ..latents.network import Network
from ..latents.tracer import Tracer
from ..model.snapshot import Snapshot
from ..observations.terms import TermBatch
from .fields import FIELDS


def _inputs_behind(network: Network, entries: Sequence[Ints]) -> list[Variable]:
    used = network.with_factors(entries)
    return [x for x, own in network.inputs.items() if used[own].any()]


def beyond_offsets(tracer: Tracer, batches: Sequence[TermBatch]) -> set[str]:
    """Return the hyperparameters that scale a latent, or are parameters of a density."""
    forms = [*tracer.network.definitions, *(form for x in batches for form in x.signals)]
    entries = [x.entry[x.variable > 0] for x in forms]
    entries += [column.entry for x in batches for column in x.parameters]
    return set().union(*map(tracer.snapshot.reads, _inputs_behind(tracer.network, entries)))


def candidates(snapshot: Snapshot, offsets: Collection[str]) -> list[str]:
    """Return the Gaussian variables among hyperparameters that only shift the signals."""
    kinds = (*distribution_rules.STATIC, *FIELDS)
    return [
        name
        for name in offsets
        if isinstance(snapshot.free[name].dist.owner.op, kinds) and not snapshot.is_imputed(name)
    ]


def check_signals(
    tracer: Tracer, batches: Sequence[TermBatch], most: dict[str, int], effects: Collection[str]
) -> None:
    """Decline the effects that give an observation more signals than the `most` it had before."""
    for batch in batches:
        if len(batch.signals) <= most.get(batch.source.name, 1):
            continue
        by_signal = [set(tracer.latents_in(var)) for var, _ in batch.origins]
        own_signals = [x for x in by_signal if x <= set(effects)]
        raise Declined(
            f"it does not enter '{batch.source.name}' by a sum with the other latents",
            set().union(*(own_signals or by_signal)),
        )


def least_costly(snapshot: Snapshot, names: Sequence[str]) -> str:
    """Return the effect that adds the fewest hyperparameters if it is given up."""
    return min(names, key=lambda x: np.prod(snapshot.shape(x)))

"""Which Gaussian variables can be integrated out beside the time series."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._errors import ModelError, NotMarginalised
from ..latents import distribution_rules
from ..latents.network import Network
from ..latents.tracer import Tracer
from ..model.snapshot import Snapshot
from ..observations.terms import TermBatch
from .fields import FIELDS

_Built = TypeVar("_Built")


def _inputs_behind(network: Network, entries: Sequence[Ints]) -> list[Variable]:
    used = network.with_factors(entries)
    return [x for x, own in network.inputs.items() if used[own].any()]


def beyond_offsets(tracer: Tracer, batches: Sequence[TermBatch]) -> set[str]:
    """Return the hyperparameters that scale a latent, or are parameters of a density."""
    maps = [*tracer.network.definitions, *(affine for x in batches for affine in x.signals)]
    entries = [x.entry[x.variable > 0] for x in maps]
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
    tracer: Tracer,
    batches: Sequence[TermBatch],
    before: Sequence[TermBatch],
    effects: Collection[str],
) -> None:
    """Refuse the effects that give an observation more signals than it had `before` them."""
    for batch in batches if effects else ():
        name = batch.source.name.removesuffix("_observed")
        own = [x for x in before if x.source.name.removesuffix("_observed") == name]
        if len(batch.signals) <= max((len(x.signals) for x in own), default=1):
            continue
        by_signal = [set(tracer.latents_in(var)) for var, _ in batch.origins]
        own_signals = [x for x in by_signal if x <= set(effects)]
        raise NotMarginalised(
            f"it does not enter '{batch.source.name}' by a sum with the other latents",
            set().union(*(own_signals or by_signal)),
        )


def with_most(
    snapshot: Snapshot, effects: Sequence[str], build: Callable[[list[str]], _Built]
) -> tuple[_Built, dict[str, str]]:
    """Build with all effects, and give up the smallest at fault until that works.

    Return what was built, and the reason for each that was given up.
    """
    given_up: dict[str, str] = {}
    while True:
        left = [x for x in effects if x not in given_up]
        try:
            return build(left), given_up
        except ModelError as error:
            if not left:
                raise
            guilty = [x for x in left if isinstance(error, NotMarginalised) and x in error.culprits]
            smallest = sorted(guilty, key=lambda x: np.prod(snapshot.shape(x)))[:1]
            given_up |= dict.fromkeys(smallest or left, str(error))

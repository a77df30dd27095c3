"""The densities of the transitions that a particle filter draws, which backward sampling needs."""

import numpy as np

from ..._density.expression import ZERO, Expr, ordered
from ..._errors import ModelError
from ..._kernels.dispatch.roles import TRANSITION_FACTOR
from ..._processes.markov import is_markov
from ..latents.affine_maps import numbered
from ..latents.tracer import Tracer
from ..model.gap_laws import log_prior
from .terms import Source, TermBatch, read_terms

#: A state of three values and its past. The sites of every term grow with the square of this.
_MOST_SIGNALS = 6


def _may_have_atoms(transition: Expr) -> bool:
    """Return whether a draw is clipped or mixed, so that its density is not of one kind."""
    choices = [x for x in ordered([transition]) if x.op == "switch"]
    return any(
        x is transition or any(y.op.startswith("random_") for y in ordered([x])) for x in choices
    )


def _has_latent_start(tracer: Tracer) -> bool:
    """Return whether the law of some first value reads a latent."""
    time = np.concatenate(tracer.network.time)
    starts = [x for x in tracer.transitions if not time[x.nodes].any()]
    return any(affine.weight[affine.variable > 0].any() for x in starts for affine in x.signals)


def _factors_of(tracer: Tracer, name: str) -> list[TermBatch]:
    """Return the terms of one process, from its second time on. PyMC has time as the last axis."""
    (density,) = tracer.evaluator.rebuild([log_prior(tracer.snapshot, name)], {})
    shape = tracer.evaluator.shape(density)
    batches = read_terms(
        tracer, Source.of_tensor(name, density, shape), numbered(shape)[..., 1:].ravel()
    )
    # Nothing differentiates a transition, and no filter weights by it.
    return [
        x._replace(log_density=ZERO, transition=x.log_density, role=TRANSITION_FACTOR)
        for x in batches
    ]


def transition_factors(tracer: Tracer) -> list[TermBatch]:
    """Return the terms for all transitions that are drawn, or none unless each has a density."""
    free = tracer.snapshot.free
    names = dict.fromkeys(x.source.name for x in tracer.transitions)
    real = [x for x in tracer.transitions if "float" in free[x.source.name].placeholder.dtype]
    # Other processes have one density for all times, and a lengthened one is a bare scan.
    if not names or not all(is_markov(free[x].dist.owner.op) for x in names):
        return []
    if any(_may_have_atoms(x.transition) for x in real) or _has_latent_start(tracer):
        return []
    try:
        found = [batch for name in names for batch in _factors_of(tracer, name)]
    except (ModelError, NotImplementedError, RuntimeError):  # the last two are PyMC's refusals
        return []
    return found if all(len(x.signals) <= _MOST_SIGNALS for x in found) else []

"""The terms that hold the densities of Student-t shocks, which the system takes for flat."""

import numpy as np

from ..._arrays import Mask
from ..latents.affine_maps import AffineMap
from ..latents.tracer import Tracer
from ..observations.terms import TermBatch, read_terms, site_maps, student_t_source
from .schedule import Schedule
from .variables import Variables


def shock_terms(tracer: Tracer, others: list[TermBatch]) -> list[TermBatch]:
    """Return the terms of the Student-t shocks that any of the other terms depends on."""
    if not tracer.network.student_t:
        return []
    variables = Variables.of(tracer.network)
    needed = variables.needed_for(variables.resolve(site_maps(others)).variable)
    definitions = variables.definitions.select(needed[variables.definitions.element])
    moved_node = np.zeros(needed.size, dtype=np.int64)
    moved_node[definitions.variable] = definitions.element

    found = []
    for name, shocks, nu in tracer.network.student_t:
        # Reading the node that the shock moves, with weight 0, puts the term at that node's time.
        affine = AffineMap.of(shocks) + AffineMap.of(moved_node[shocks]).muted()
        source = student_t_source(tracer, name, nu, affine, np.flatnonzero(needed[shocks]))
        found += read_terms(tracer, source)
    return found


def nu_by_variable(tracer: Tracer) -> AffineMap:
    """Return the degrees of freedom of each variable that is a Student-t shock."""
    parts = [
        AffineMap.constant(tracer.coefficients(nu).broadcast(shocks.shape)).into(shocks, ())
        for _, shocks, nu in tracer.network.student_t
    ]
    return AffineMap.total((tracer.network.size,), parts)


def nu_by_site(nu: AffineMap, signals: AffineMap, is_student_t: Mask, plan: Schedule) -> AffineMap:
    """Return the degrees of freedom at the first site of each term that the mask marks."""
    _, width = signals.shape
    term, within_term = np.divmod(signals.element, width)
    reads_shock = (signals.weight != 0) & (signals.variable > 0)
    own = is_student_t[term] & (within_term == 0) & reads_shock
    sites = np.argsort(plan.term_order)[term[own]] * width
    return nu.take(signals.variable[own]).into(sites, ())

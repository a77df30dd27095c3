"""Add up the observations of one row, if they all read the same few signals.

Poisson cells that share a softmax are the usual case. As one term they cost a fraction, and EIS
fits their sum, which is nearer a quadratic than any of them.
"""

import numpy as np
import pytensor.tensor as pt

from ..._errors import NotMarginalised
from ..latents.tracer import Tracer
from ..model.missing import whole
from .terms import Source, TermBatch, read_terms, source_of

#: The longest row that is merged. Its cells are written out, so the time to compile grows with it.
_LONGEST = 64


def _by_row(tracer: Tracer, cells: Source) -> Source:
    """Return the same source with its log density summed over the cells seen in each row."""
    mask = np.zeros(tracer.evaluator.shape(cells.logp), dtype=bool)
    mask.flat[cells.seen] = True
    sums = [pt.switch(mask, x, 0.0).sum(-1) for x in (cells.logp, cells.reference)]
    logp, reference = tracer.evaluator.rebuild(sums, {})
    return cells._replace(logp=logp, reference=reference, seen=np.flatnonzero(mask.any(-1)))


def merged(tracer: Tracer, parts: list[TermBatch]) -> list[TermBatch]:
    """Return the terms of one observed variable by row, or else as they are."""
    if (signals := max((len(x.signals) for x in parts), default=0)) < 2:
        return parts
    cells = parts[0].source
    if (stem := tracer.snapshot.whole_name(cells.name)) is not None:
        cells = source_of(tracer, cells.name, whole(tracer.snapshot, stem))
    shape = tracer.evaluator.shape(cells.logp)
    if len(shape) < 2 or not 1 < shape[-1] <= _LONGEST:
        return parts
    try:
        rows = read_terms(tracer, _by_row(tracer, cells))
    except NotMarginalised:
        return parts
    return rows if max(len(x.signals) for x in rows) <= signals else parts

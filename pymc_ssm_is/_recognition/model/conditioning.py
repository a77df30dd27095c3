"""Fix some free variables of a model at given values."""

from dataclasses import replace

from pytensor.graph import Variable

from ..._graph.evaluator import constant_like
from ..._types import Point
from .snapshot import Observed, Snapshot


def conditioned(snapshot: Snapshot, point: Point) -> Snapshot:
    """Return the model with these values in place. A prior that reads others becomes their data."""
    evaluator = snapshot.evaluator.copy()
    held = {name: snapshot.free[name] for name in point}
    new = {x.placeholder: constant_like(x.placeholder, point[name]) for name, x in held.items()}

    def copied(var: Variable) -> Variable:
        return evaluator.rebuild([var], new)[0]

    free = {k: x._replace(dist=copied(x.dist)) for k, x in snapshot.free.items() if k not in held}
    observed = {k: x._replace(dist=copied(x.dist)) for k, x in snapshot.observed.items()}
    observed |= {
        k: Observed(copied(x.dist), point[k])
        for k, x in held.items()
        if snapshot.reads(x.dist) - {*held}
    }
    return replace(
        snapshot,
        free=free,
        observed=observed,
        deterministics={k: copied(x) for k, x in snapshot.deterministics.items()},
        potentials={k: copied(x) for k, x in snapshot.potentials.items()},
        evaluator=evaluator,
    )

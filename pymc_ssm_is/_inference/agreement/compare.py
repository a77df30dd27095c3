"""Compare an engine's joint log density with PyMC's, and refuse the engine if they differ.

The joint density has two parts. The prior of the latents that an engine writes in terms of Normal
shocks is known only up to a factor that depends on the hyperparameters, so it is compared between
two paths at each point. All other terms are compared between all paths at all points.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._engines.interface.densities import Densities
from ..._errors import Misread, describe_point
from ..._graph.lock import LOCK
from ..._objective.unconstrained import Unconstrained
from ..._recognition.model.gap_laws import log_prior
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._types import Point
from .pymc_density import PymcDensity

#: A difference in log density that changes a probability by 2%, and the share of a change in it
#: that constants in single precision may account for.
_TOLERANCE, _RELATIVE = 0.02, 1e-5
#: PyMC's own rounding is measured by changing all values by this share. So many times what that
#: does is no mismatch.
_JITTER, _ROUNDINGS = 1e-12, 10
#: Where PyMC's log density has fallen by more than this, it does not matter that ours is -inf.
_NEGLIGIBLE = 10.0
#: A model whose density has a scan is compared at no more points than this.
_POINTS_WITH_A_LOOP = 2


class _Value(NamedTuple):
    """Our sum of some terms, at some values of the variables."""

    values: Point
    ours: float


def _not_in_pymc(objective: Unconstrained[Any], with_priors: bool, jacobian: bool) -> Variable:
    """Return what an objective holds beyond PyMC's terms on the natural scale."""
    form = objective.space
    total = pt.as_tensor(form.log_constant, dtype="float64")
    if with_priors:
        total += form.log_prior_factor
    for x in objective.free:
        if jacobian and x.transform is not None:
            total += x.transform.log_jac_det(x.unconstrained(), *x.dist.owner.inputs).sum()
    return total


def _rest(form: Partition, point: Point, with_priors: bool, jacobian: bool) -> float:
    """Return our sum of the terms that read no latent, as the search or the chains have had it."""
    snapshot = form.snapshot

    def value(key: str, graph: Callable[[], Variable]) -> float:
        keys = (key, with_priors, jacobian)
        return float(
            form.evaluate(keys, lambda: snapshot.evaluator.rebuild([graph()], {}), point)[0]
        )

    def as_written() -> Variable:
        priors = [log_prior(snapshot, name) for name in form.hyperparameters]
        terms = sum(x.sum() for x in (*priors, *form.potentials.values()))
        return form.other_log_likelihood - form.log_constant + terms

    if not form.is_continuous:
        return value("rest as written", as_written)
    objective: Unconstrained[Any] = Unconstrained(
        form, with_priors, jacobian, standardised=jacobian
    )
    _, rest = objective.taped(only_if_recorded=True).forward(objective.unconstrain(point))
    return rest - value("not in PyMC", lambda: _not_in_pymc(objective, with_priors, jacobian))


class Comparison:
    """Holds the density of a user's model, as it was when this snapshot was taken."""

    def __init__(self, model: pm.Model, snapshot: Snapshot) -> None:
        with LOCK:
            self._density = PymcDensity(model, snapshot)
        self._snapshot = snapshot

    def _theirs(self, names: Sequence[str], values: Point, by_pytensor: bool) -> float:
        terms = self._density(values, by_pytensor)
        return sum(terms[x] for x in names)

    def _differs(self, names: Sequence[str], first: _Value, other: _Value) -> bool:
        """Return whether PyTensor itself has another difference between two values than ours."""
        rng = np.random.default_rng(0)
        jittered = {
            name: x * (1 + _JITTER * rng.normal(size=x.shape)) if x.dtype.kind == "f" else x
            for name, x in other.values.items()
        }
        base, theirs, near = (
            self._theirs(names, x, by_pytensor=True) for x in (first.values, other.values, jittered)
        )
        if not np.isfinite(base) or np.isnan(theirs):  # PyMC has no answer here
            return False
        if not np.isfinite(other.ours):
            return theirs > base - _NEGLIGIBLE
        rounding = _ROUNDINGS * abs(near - theirs) if np.isfinite(near - theirs) else 0.0
        return not _agree(other.ours - first.ours, theirs - base, rounding)

    def _mismatch(self, names: Sequence[str], values: list[_Value]) -> Point | None:
        """Return where our differences from the first value are not PyMC's, if anywhere."""
        if len(values) < 2 or not self._density.has(names) or not np.isfinite(values[0].ours):
            return None
        first, *others = values
        base = self._theirs(names, first.values, by_pytensor=False)
        for other in others:
            theirs = self._theirs(names, other.values, by_pytensor=False)
            if other.ours == theirs == -np.inf or _agree(other.ours - first.ours, theirs - base):
                continue
            if self._differs(names, first, other):
                return other.values
        return None

    def _mismatches(
        self, found: list[Densities], with_priors: bool, jacobian: bool
    ) -> Iterator[Point | None]:
        if not found:
            return
        form, _, paths, observed, in_shocks = found[0]
        names = [x for x in self._snapshot.observed if x not in form.observed]
        if with_priors and not self._density.has(form.hyperparameters):
            with_priors = form.has_prior_density
        if with_priors:
            names += [*form.hyperparameters, *form.potentials]
        values = []
        for _, point, own, *_ in found:
            rest = _rest(form, point, with_priors, jacobian)
            if not paths or rest == -np.inf:
                values.append(_Value((paths[0].latents if paths else {}) | point, rest))
                continue
            values += [_Value(paths[0].latents | x.latents | point, rest + x.data) for x in own]
            priors = [_Value(point | x.latents, x.prior) for x in own if x.prior is not None]
            yield self._mismatch(in_shocks, priors)
        yield self._mismatch([*dict.fromkeys([*names, *(observed if paths else ())])], values)

    def _check(self, found: Iterable[Densities], with_priors: bool, jacobian: bool) -> None:
        with np.errstate(all="ignore"):
            compared = list(islice(found, _POINTS_WITH_A_LOOP if self._density.has_loop else None))
            for point in self._mismatches(compared, with_priors, jacobian):
                if point is not None:
                    own = {name: point[name] for name in compared[0].point}
                    raise Misread(
                        f"our log density is not that of the model at {describe_point(own)}"
                    )

    def check_draws(self, densities: Callable[[Point], Densities], points: list[Point]) -> None:
        """Raise `Misread` unless an engine's densities are PyMC's. The first point is typical."""
        self._check(map(densities, points), with_priors=True, jacobian=True)

    def check_estimate(
        self, densities: Callable[[Point], Densities], points: list[Point], with_priors: bool
    ) -> None:
        """Do the same for an estimate and some points around it.

        A point without a likelihood is passed over: it would cut draws off, but moves no maximum.
        """
        found = map(densities, points)
        possible = (x for x in found if all(path.data > -np.inf for path in x.paths))
        self._check(possible, with_priors, jacobian=False)


def comparison_for(model: pm.Model, form: Partition) -> Comparison | None:
    """Return the comparison for a recognised model, which is made once.

    There is none for an observed series with gaps, whose form lacks PyMC's variable for those.
    """
    if any(x.name not in form.snapshot.free for x in model.free_RVs):
        return None
    return form.remembered("comparison", lambda: Comparison(model, form.snapshot))


def _agree(ours: float, theirs: float, rounding: float = 0.0) -> bool:
    return bool(
        abs(ours - theirs) < _TOLERANCE + _RELATIVE * min(abs(ours), abs(theirs)) + rounding
    )

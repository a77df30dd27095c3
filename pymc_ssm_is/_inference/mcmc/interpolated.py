"""The log posterior with exact priors, and a `PairSurrogate` in place of the likelihood."""

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.protocol import Exact
from ..._objective.unconstrained import Unconstrained
from ..._ops.compiled_functions import CompiledFunction, InPython, taped
from ..._ops.surrogates import PairSurrogate
from .pair_surrogate import POINTS, TRIALS, WALL, Likelihoods, fit_pairs

#: With more inputs than this for each hyperparameter, most are offsets such as X @ beta. The
#: likelihood is then simpler in the hyperparameters themselves.
_INPUTS_EACH = 2
#: The choice of the pairs takes a dense Hessian of the inputs, here of 200 MB.
_MOST_INPUTS = 5000
#: In sds. A coefficient that is further from 0 than this is much the same on the log scale.
_FAR_OUT = 20
DRAWS = POINTS + TRIALS


class Interpolated(NamedTuple):
    """The surrogate for the likelihood, and the objective whose inputs it takes."""

    objective: Unconstrained[Any]
    surrogate: PairSurrogate

    def compiled(self, is_walled: bool = False) -> CompiledFunction:
        """Return their sum for one thread. Beyond the box it is NaN, unless it `is_walled`."""
        objective = self.objective
        surrogate = self.surrogate.compiled(WALL if is_walled else math.nan)
        if objective.tape is not None:
            return taped(objective.tape.copy().code, surrogate)

        def in_numpy(x: Array) -> tuple[float, Array]:
            value, gradient = objective.plus(surrogate, x)
            return (value if value > -np.inf else np.nan), gradient

        return InPython(in_numpy, objective.owners.size)


def _in_hyperparameters(exact: Exact) -> tuple[Unconstrained[Any], Likelihoods]:
    """Return an objective whose inputs are the hyperparameters, and the likelihood of those.

    They are on the natural scale, where the long tail towards a bound is a short stretch.
    """
    form = exact.objective.space
    objective = Unconstrained.for_sampling(replace(form, pieces=form.placeholders, memory={}))
    plain = {name: x._replace(transform=None) for name, x in form.snapshot.free.items()}
    snapshot = replace(form.snapshot, free=plain)
    # Its rest is 0, since it counts all data as the kernel's.
    natural = replace(form, snapshot=snapshot, observed=[*snapshot.observed], log_constant=0.0)
    to_inputs = Unconstrained(replace(natural, memory={}), with_priors=False).taped()

    def likelihoods(points: Array) -> tuple[Array, Array]:
        inputs = np.array([to_inputs.forward(x)[0] for x in points])
        found = zip(*exact.likelihoods(inputs), strict=True)
        pulled_back = [to_inputs.plus(lambda _: next(found), x) for x in points]
        values, gradients = zip(*pulled_back, strict=True)
        return np.array(values), np.array(gradients)

    return objective.taped(), likelihoods


class Interpolator:
    """Fits surrogates for one likelihood."""

    def __init__(self, exact: Exact) -> None:
        self._exact = exact
        self._in_hyperparameters = cache(partial(_in_hyperparameters, exact))

    def fit(self, vectors: Array, rng: np.random.Generator) -> Interpolated | None:
        """Return the log posterior with a surrogate for the likelihood, if one is found.

        It is fitted around `DRAWS` vectors that are typical of the posterior, in no order.
        """
        objective = self._exact.objective
        likelihoods: Likelihoods = self._exact.likelihoods
        centre = vectors.mean(axis=0)
        inputs, _ = objective.forward(centre)
        if min(inputs.size, _INPUTS_EACH * centre.size) > _MOST_INPUTS:
            return None
        if inputs.size > _INPUTS_EACH * centre.size:
            objective, likelihoods = self._in_hyperparameters()
        typical = np.array([objective.forward(x)[0] for x in vectors])
        if not np.isfinite(typical).all():
            return None
        # An input that stays positive this far out is an sd or the like, and no coefficient.
        far_out = centre + _FAR_OUT * (vectors[:TRIALS] - centre)
        is_log = np.all([objective.forward(x)[0] >= 0 for x in far_out], axis=0)
        is_log &= (typical > 0).all(axis=0)
        surrogate = fit_pairs(likelihoods, typical, is_log, rng)
        return None if surrogate is None else Interpolated(objective, surrogate)

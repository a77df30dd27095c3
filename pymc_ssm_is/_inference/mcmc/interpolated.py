"""The log posterior with exact priors, and a `PairSurrogate` in place of the likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.protocol import Exact
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.compiled_functions import CompiledFunction, InPython, taped
from ..._ops.surrogates import PairSurrogate
from .pair_surrogate import POINTS, TRIALS, Likelihoods, fit_pairs

#: With more inputs than this for each hyperparameter, most are offsets such as X @ beta. The
#: likelihood is then simpler in the hyperparameters themselves.
_INPUTS_EACH = 2
#: The choice of the pairs takes a gradient for each input, and a dense Hessian.
_MOST_INPUTS = 3000
#: In sds. A coefficient that is further from 0 than this is much the same on the log scale.
_FAR_OUT = 20


class Interpolated(NamedTuple):
    """The surrogate for the likelihood, and the objective whose inputs it takes."""

    objective: Unconstrained[Any]
    surrogate: PairSurrogate

    def compiled(self) -> CompiledFunction:
        """Return their sum for one thread. It is NaN where the surrogate does not serve."""
        objective, surrogate = self.objective, self.surrogate.compiled()
        if objective.tape is not None:
            return taped(objective.tape.copy().code, surrogate)

        def in_numpy(x: Array) -> tuple[float, Array]:
            value, gradient = objective.plus(surrogate, x)
            return (value if value > -np.inf else np.nan), gradient

        return InPython(in_numpy, objective.owners.size)


def _in_hyperparameters(exact: Exact) -> tuple[Unconstrained[Any], Likelihoods]:
    """Return an objective whose inputs are the vector itself, and the likelihood of that."""
    form = exact.objective.space
    pieces = [x.unconstrained() for x in exact.objective.free]
    objective = Unconstrained.for_sampling(replace(form, pieces=pieces, memory={})).taped()

    def likelihoods(xs: Array) -> tuple[Array, Array]:
        priors = [objective.rest(x) for x in xs]
        values, gradients = map(np.array, zip(*exact.many(xs), strict=True))
        prior_values, prior_gradients = map(np.array, zip(*priors, strict=True))
        with np.errstate(invalid="ignore"):
            return values - prior_values, gradients - prior_gradients

    return objective, likelihoods


def interpolate(
    found: NormalApproximation, exact: Exact, rng: np.random.Generator
) -> Interpolated | None:
    """Return the log posterior with a surrogate for the likelihood, if one is found."""
    inputs, _ = exact.objective.forward(found.centre)
    if min(inputs.size, _INPUTS_EACH * found.centre.size) > _MOST_INPUTS:
        return None
    typical = found.points(POINTS + TRIALS, rng)
    if inputs.size > _INPUTS_EACH * found.centre.size:
        objective, likelihoods = _in_hyperparameters(exact)
        is_log = np.zeros(found.centre.size, dtype=bool)
    else:
        objective, likelihoods = exact.objective, exact.likelihoods
        # An input that stays positive this far out is an sd or the like, and no coefficient.
        far_out = found.centre + _FAR_OUT * (typical[:TRIALS] - found.centre)
        is_log = np.all([objective.forward(x)[0] >= 0 for x in far_out], axis=0)
        typical = np.array([objective.forward(x)[0] for x in typical])
        is_log &= (typical > 0).all(axis=0)
    surrogate = fit_pairs(likelihoods, typical, is_log, rng) if np.isfinite(typical).all() else None
    return None if surrogate is None else Interpolated(objective, surrogate)

"""Checks on a recognised model: of the data, and of the recognition itself."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..._arrays import Array, Mask
from ..._density.expression import evaluate
from ..._errors import ModelError, NotMarginalised
from ..._graph.evaluator import Evaluator
from ..._graph.stabilised import stabilised
from ..latents.affine_maps import AffineMap
from ..latents.network import NODE
from ..latents.tracer import Tracer
from ..observations.terms import TermBatch
from .variables import Variables

#: Signals at which a density is tried, on every scale that a link may need.
_TRIAL_SIGNALS = (0.3, -0.3, 0.0, 3.0, -3.0, 30.0, -30.0, 1e3, -1e3, 1e9, -1e9)
#: Further trials at random, for terms whose signals must differ from each other.
_RANDOM_TRIALS = 20
#: Takes a parameter off its initial value, which is often special: a Gamma of shape 1 allows zeros.
_NUDGE = 0.99
#: How far a parameter is scaled and shifted, since the support may depend on it.
_FAR = 1e6
#: Integer data below this are more likely a large count that has wrapped around than a real value.
_WRAPPED_BELOW = -(2**20)

#: The distances from a centre at which concavity is tried: from inside any peak to far in the
#: tails.
_DISTANCES = np.geomspace(0.03, 3e4, 16)
#: The observations that are tried in each batch, from the smallest to the largest.
_CONCAVITY_SAMPLE = 12
#: A slope may rise by this share of the numbers involved, through rounding alone.
_CONCAVITY_ROUNDING = 1e-6

#: The shocks of the trial path are this small, so that even a long random walk stays near 0.
_SHOCK_SIZE = 0.01
#: Signals must agree to this share of the largest, which a model in single precision manages.
_SIGNAL_TOLERANCE = 1e-5
#: Densities are compared loosely, in all but a small share of the terms, and only for signals near
#: 0. Further out it is PyMC's formulas that lose their digits.
_DENSITY_TOLERANCE, _MAY_DIFFER, _NEAR_ZERO = 1e-2, 0.01, 15


def _place(tracer: Tracer, batch: TermBatch, term: int) -> str:
    """Name an observation by the variable and position that the user gave it."""
    source = batch.source
    shape = tracer.evaluator.shape(source.logp)
    flat = batch.at[term]
    stem = tracer.snapshot.whole_name(source.name)
    if stem is not None and source.seen.size == np.prod(shape):  # PyMC has taken the gaps out
        support = tuple(range(len(shape) - source.data.ndim, 0))
        gaps = tracer.snapshot.gaps(stem).any(axis=support)
        shape = gaps.shape
        flat = np.flatnonzero(~gaps)[flat]
    position = [int(i) for i in np.unravel_index(flat, shape)]
    return f"'{stem or source.name}' at position {position}"


def _initial_table(tracer: Tracer) -> Array:
    """Return the coefficients at the model's initial point."""
    return tracer.network.table([*map(tracer.evaluator.value, tracer.network.inputs)])[:, 0]


def _density(batch: TermBatch, signals: Sequence[ArrayLike], parameters: Sequence[Array]) -> Array:
    return np.broadcast_to(evaluate(batch.log_density, signals, parameters), batch.at.shape)


def _first_values(batch: TermBatch) -> np.ndarray:
    """Return each observation, or its first element if it is a vector."""
    return batch.data().reshape(batch.at.size, -1)[:, 0]


def check_covariates(tracer: Tracer, batches: Sequence[TermBatch], variables: Variables) -> None:
    """Refuse constants that are not numbers, where the likelihood would read them."""
    named = [name for name, x in tracer.snapshot.constants.items() if not np.isfinite(x).all()]
    where = f"'{named[0]}'" if named else "a covariate or another constant"
    for batch in batches:
        read = AffineMap.total((), batch.signals)
        wrong = read.element[~np.isfinite(read.weight)]
        if wrong.size:
            raise ModelError(
                f"{_place(tracer, batch, int(wrong.min()))} reads NaN or infinity from {where}. "
                "Fill that value in, or make the observation a gap."
            )
    terms = variables.definitions
    wrong = terms.element[~np.isfinite(terms.weight)]
    if wrong.size:
        raise ModelError(
            f"'{tracer.network.owners[variables.chain[wrong[0]]]}' has a parameter that is NaN or "
            "infinite. A covariance must be positive semi-definite, and a stationary start needs "
            "coefficients inside the unit circle; otherwise give the process a start of its own."
        )


def _trial_parameters(batch: TermBatch, table: Array, varies: Mask) -> list[list[Array]]:
    """Return the parameters near their initial values, and then with each that varies far away."""
    near = [
        value * np.where(varies[x.entry], _NUDGE, 1)
        for value, x in zip(batch.parameters_at(table), batch.parameters, strict=True)
    ]
    trials = [near]
    for i, x in enumerate(batch.parameters):
        if varies[x.entry].any():
            for far in (near[i] / _FAR, near[i] * _FAR, near[i] - _FAR, near[i] + _FAR):
                trials.append([*near[:i], far, *near[i + 1 :]])
    return trials


def check_support(tracer: Tracer, batches: Sequence[TermBatch]) -> None:
    """Refuse an observation that has no finite density at any signal."""
    table = _initial_table(tracer)
    varies = tracer.varying_entries()
    for batch in batches:
        q = len(batch.signals)
        trials = _trial_parameters(batch, table, varies)
        guesses = [[x] * q for x in (*_TRIAL_SIGNALS, _first_values(batch))]
        guesses += np.random.default_rng(0).normal(size=(_RANDOM_TRIALS, q)).tolist()
        suspect = np.ones(batch.at.size, dtype=bool)
        for parameters, signals in itertools.product(trials, guesses):
            suspect &= ~np.isfinite(_density(batch, signals, parameters))
            if not suspect.any():
                break

        may_be_the_start = suspect.all() and len(trials) > 1  # of a hyperparameter, out of range
        if suspect.any() and not may_be_the_start:
            data = batch.data()
            term = int(suspect.argmax())
            theirs = np.ravel(tracer.evaluator.value(batch.source.reference))[batch.at[term]]
            at_first = (_density(batch, x, batch.parameters_at(table))[term] for x in guesses)
            if np.isfinite(theirs) and not any(map(np.isfinite, at_first)):
                raise _misread(tracer, batch, suspect)
            message = (
                f"{_place(tracer, batch, term)} has the value {data[term]}, which has no finite "
                "density under its distribution, whatever the latents are. Correct that value or "
                "the covariates it reads, or make it a gap (NaN)."
            )
            if data.dtype.kind == "i" and data.min() < _WRAPPED_BELOW:
                message += (
                    " PyMC wraps integer data around at 2**31: give counts that large as floats."
                )
            raise ModelError(message)


def is_log_concave(tracer: Tracer, batches: Sequence[TermBatch]) -> bool:
    """Return whether a sample of the densities is, along each signal, near 0 and near the data."""
    table = _initial_table(tracer)
    offsets = np.r_[-_DISTANCES[::-1], _DISTANCES][:, None]
    for batch in batches:
        data = _first_values(batch)
        some = np.argsort(data)[np.linspace(0, data.size - 1, _CONCAVITY_SAMPLE).astype(int)]
        parameters = batch.parameters_at(table, some)
        for i, centre in itertools.product(range(len(batch.signals)), (0.0, data[some])):
            signals = [np.array([_TRIAL_SIGNALS[0]])] * len(batch.signals)
            signals[i] = centre + offsets
            f = evaluate(batch.log_density, signals, parameters)
            f = np.broadcast_to(f, (offsets.size, some.size))
            with np.errstate(all="ignore"):
                slopes = np.diff(f, axis=0) / np.diff(offsets, axis=0)
                rounding = _CONCAVITY_ROUNDING * (1 + abs(f[1:-1]) + abs(slopes[1:]))
                if (np.diff(slopes, axis=0) > rounding).any():
                    return False
    return True


def _values(affine: AffineMap, table: Array, values: Array) -> Array:
    terms = affine.weight * table[affine.entry] * values[affine.variable]
    return np.asarray(np.bincount(affine.element, terms, affine.size), dtype=float).reshape(
        affine.shape
    )


def _trial_path(variables: Variables, table: Array) -> Array:
    """Return a value of each variable, from small random shocks."""
    values = _SHOCK_SIZE * np.random.default_rng(0).standard_normal((variables.kind.size, 1))
    values[variables.kind == NODE] = 0.0
    values[0] = 1.0
    variables.definitions.substitute(table, values)
    return values[variables.alias, 0]


def _differ(ours: Array, theirs: Array, tolerance: Array | float) -> Mask:
    with np.errstate(invalid="ignore"):
        return np.isfinite(ours) & np.isfinite(theirs) & (abs(ours - theirs) > tolerance)


def _misread(tracer: Tracer, batch: TermBatch, wrong: Mask) -> NotMarginalised:
    return NotMarginalised(
        f"{_place(tracer, batch, int(wrong.argmax()))} came out differently in the internal form "
        "than in the model, so the model was misread. Write its predictor in another way, and "
        "please report this."
    )


def check_agreement(tracer: Tracer, batches: Sequence[TermBatch], variables: Variables) -> None:
    """Check that one random path gives the same signals and densities as the user's own graph."""
    check_path(tracer, batches, _trial_path(variables, _initial_table(tracer)))


def _wrong_terms(
    batch: TermBatch, table: Array, path: Array, values_of: Callable[[Variable], Array]
) -> Mask:
    """Return the terms whose signals or densities are not those of the user's graph."""
    signals = [_values(x, table, path) for x in batch.signals]
    for ours, (var, at) in zip(signals, batch.origins, strict=True):
        theirs = values_of(var)[at]
        wrong = _differ(ours, theirs, _SIGNAL_TOLERANCE * np.abs(theirs).max())
        if wrong.any():
            return wrong

    ours = _density(batch, signals, batch.parameters_at(table))
    theirs = values_of(batch.source.reference)[batch.at]
    wrong = _differ(ours, theirs, _DENSITY_TOLERANCE * (1 + abs(theirs)))
    wrong &= np.all(np.abs(signals) < _NEAR_ZERO, axis=0)
    return wrong if wrong.mean() > _MAY_DIFFER else np.zeros_like(wrong)


def check_path(tracer: Tracer, batches: Sequence[TermBatch], path: Array) -> None:
    """Do the same for given values of the variables, at the initial point."""
    snapshot = tracer.snapshot
    table = _initial_table(tracer)
    point = {x.placeholder: tracer.evaluator.value(x.placeholder) for x in snapshot.free.values()}
    point |= {x: _values(tracer.affine(x), table, path) for x in tracer.latents}
    point |= {x: point[x].astype(int) for x in tracer.latents if x.dtype.startswith("int")}
    model = Evaluator(point | snapshot.given)

    def as_stabilised(var: Variable) -> Array:
        return np.ravel(model.value(stabilised([var])[0]))

    for batch in batches:
        wrong = _wrong_terms(batch, table, path, lambda var: np.ravel(model.value(var)))
        if wrong.any():  # it may be the user's graph that loses its digits, as it is written
            wrong = _wrong_terms(batch, table, path, as_stabilised)
        if wrong.any():
            raise _misread(tracer, batch, wrong)

"""Checks on a recognised model: of the data, and of the recognition itself."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._density.expression import Expr, evaluate, signal
from ..._errors import ModelError
from ..._graph.evaluator import Evaluator
from ..latents.network import NODE, Form
from ..latents.tracer import Tracer
from ..observations.terms import TermBatch
from .schedule import Variables

_TRIAL_SIGNALS = (0.3, -0.3, 0.0, 3.0, -3.0, 30.0, -30.0, 1e3, -1e3, 1e9, -1e9)
_WRAPPED = " PyMC wraps integer data around at 2**31: give counts that large as floats."


def _place(tracer: Tracer, sites: TermBatch, site: int) -> str:
    """Name an observation by the variable and position that the user gave it."""
    name, shape, flat = sites.source.name, tracer.evaluator.shape(sites.source.logp), sites.at[site]
    stem, snapshot = name.removesuffix("_observed"), tracer.snapshot
    if snapshot.is_imputed(f"{stem}_unobserved"):
        name = stem
        if sites.source.seen.size == np.prod(shape):  # PyMC has taken the gaps out
            support = tuple(range(len(shape) - sites.source.data.ndim, 0))
            gaps = snapshot.gaps(stem).any(axis=support)
            shape, flat = gaps.shape, np.flatnonzero(~gaps)[flat]
    return f"'{name}' at position {[int(i) for i in np.unravel_index(flat, shape)]}"


def _initial_table(tracer: Tracer) -> Array:
    return tracer.network.table([*map(tracer.evaluator.value, tracer.network.inputs)])[:, 0]


def _density(sites: TermBatch, signals: Sequence[Any], columns: Sequence[Array]) -> Array:
    leaves = {Expr("raw", value=i): column for i, column in enumerate(columns)}
    leaves |= {signal(i): x for i, x in enumerate(signals)}
    return np.broadcast_to(evaluate(sites.log_density, leaves), sites.at.shape)


def check_covariates(tracer: Tracer, all_sites: Sequence[TermBatch], variables: Variables) -> None:
    """Refuse constants that are not numbers, where the likelihood would read them."""
    named = [name for name, x in tracer.snapshot.constants.items() if not np.isfinite(x).all()]
    where = f"'{named[0]}'" if named else "a covariate or another constant"
    for sites in all_sites:
        read = Form.total((), [Form.of(np.zeros(0, dtype=np.int64)), *sites.signals])
        wrong = read.element[~np.isfinite(read.weight)]
        if wrong.size:
            raise ModelError(
                f"{_place(tracer, sites, int(wrong.min()))} reads NaN or infinity from {where}. "
                "Fill that value in, or make the observation a gap."
            )
    terms = variables.definitions
    if (wrong := terms.element[~np.isfinite(terms.weight)]).size:
        raise ModelError(
            f"'{tracer.network.owners[variables.chain[wrong[0]]]}' has a parameter that is NaN or "
            "infinite. A covariance must be positive semi-definite, and a stationary start needs "
            "coefficients inside the unit circle; otherwise give the process a start of its own."
        )


def check_support(tracer: Tracer, all_sites: Sequence[TermBatch]) -> None:
    """Refuse an observation that has no finite density at any signal."""
    table, varies = _initial_table(tracer), tracer.varying_entries()
    for sites in all_sites:
        # Off the initial values, which are often special: a Gamma of shape 1 allows zeros.
        columns = [
            x.weight * table[x.entry] * np.where(varies[x.entry], 0.99, 1) for x in sites.parameters
        ]
        trials = [columns]
        for i in (i for i, x in enumerate(sites.parameters) if varies[x.entry].any()):
            others = (columns[i] * 1e-6, columns[i] * 1e6, columns[i] - 1e6, columns[i] + 1e6)
            trials += [[*columns[:i], other, *columns[i + 1 :]] for other in others]
        data, suspect = sites.data(), np.ones(sites.at.size, dtype=bool)
        guesses = [
            [x] * len(sites.signals) for x in (*_TRIAL_SIGNALS, data.reshape(len(data), -1)[:, 0])
        ]
        guesses += np.random.default_rng(0).normal(size=(20, len(sites.signals))).tolist()
        for trial, signals in itertools.product(trials, guesses):
            if suspect.any():
                suspect &= ~np.isfinite(_density(sites, signals, trial))
        # If a hyperparameter starts outside its range, all are suspect and the data are not at
        # fault.
        if suspect.any() and not (suspect.all() and len(trials) > 1):
            site = int(suspect.argmax())
            raise ModelError(
                f"{_place(tracer, sites, site)} has the value {data[site]}, which has no finite "
                "density under its distribution, whatever the latents are. Correct that value or "
                "the covariates it reads, or make it a gap (NaN)."
                + _WRAPPED
                * bool(data.dtype.kind == "i" and data.min() < -(2**20))
            )


def is_log_concave(tracer: Tracer, all_sites: Sequence[TermBatch]) -> bool:
    """Whether a sample of the densities is, along each signal, near 0 and near the data."""
    table, offsets = _initial_table(tracer), np.geomspace(0.03, 3e4, 16)
    offsets = np.r_[-offsets[::-1], offsets][:, None]
    for sites in all_sites:
        data = sites.data().reshape(sites.at.size, -1)[:, 0]
        some = np.argsort(data)[np.linspace(0, data.size - 1, 12).astype(int)]
        columns = (x.weight[some] * table[x.entry[some]] for x in sites.parameters)
        leaves = {Expr("raw", value=i): x for i, x in enumerate(columns)}
        leaves |= {signal(i): np.full(1, 0.3) for i in range(len(sites.signals))}
        for i, centre in itertools.product(range(len(sites.signals)), (0.0, data[some])):
            f = evaluate(sites.log_density, leaves | {signal(i): centre + offsets})
            f = np.broadcast_to(f, (offsets.size, some.size))
            with np.errstate(all="ignore"):
                slopes = np.diff(f, axis=0) / np.diff(offsets, axis=0)
                if (np.diff(slopes, axis=0) > 1e-6 * (1 + abs(f[1:-1]) + abs(slopes[1:]))).any():
                    return False
    return True


def _values(form: Form, table: Array, values: Array) -> Array:
    terms = form.weight * table[form.entry] * values[form.variable]
    return np.asarray(np.bincount(form.element, terms, form.size), dtype=float).reshape(form.shape)


def check_agreement(tracer: Tracer, all_sites: Sequence[TermBatch], variables: Variables) -> None:
    """Check that one random path gives the same signals and densities as the user's own graph."""
    snapshot, table, terms = tracer.snapshot, _initial_table(tracer), variables.definitions
    values = 0.01 * np.random.default_rng(0).standard_normal((variables.kind.size, 1))
    values[variables.kind == NODE], values[0] = 0.0, 1.0
    terms.substitute(table, values)
    path = values[variables.alias, 0]
    point = {x.placeholder: tracer.evaluator.value(x.placeholder) for x in snapshot.free.values()}
    point |= {x: _values(tracer.form(x), table, path) for x in tracer.latents}
    point |= {x: point[x].astype(int) for x in tracer.latents if x.dtype.startswith("int")}
    evaluator = Evaluator(point | snapshot.given)
    for sites in all_sites:
        signals, pairs = [_values(x, table, path) for x in sites.signals], []
        for ours, (var, at) in zip(signals, sites.origins, strict=True):
            theirs = np.ravel(evaluator.value(var))[at]
            pairs.append((ours, theirs, 1e-5 * np.abs(theirs).max(), 0.0))
        theirs = np.ravel(evaluator.value(sites.source.reference))[sites.at]
        ours = _density(sites, signals, [x.weight * table[x.entry] for x in sites.parameters])
        # Loose, and near 0 only: further out it is PyMC's formulas that lose their digits.
        near = np.all(np.abs(signals) < 15, axis=0)
        pairs.append((np.where(near, ours, np.nan), theirs, 1e-2 * (1 + abs(theirs)), 0.01))
        for ours, theirs, tolerance, allowed in pairs:
            with np.errstate(invalid="ignore"):
                wrong = np.isfinite(ours) & np.isfinite(theirs) & (abs(ours - theirs) > tolerance)
            if wrong.mean() > allowed:
                raise ModelError(
                    f"{_place(tracer, sites, int(wrong.argmax()))} came out differently in the "
                    "internal form than in the model, so the model was misread. Write its "
                    "predictor in another way, and please report this."
                )

"""Checks on a recognised model: of the data, and of the recognition itself."""

from collections.abc import Sequence

import numpy as np

from .._density.expression import Expr, evaluate
from .._density.source import SIGNAL
from .._errors import ModelError
from .._kernels import graph
from .._kernels.jit import Array
from .evaluation import Evaluator
from .families import pymc_log_density
from .network import NODE, Form
from .observations import Sites
from .schedule import Variables
from .tracer import Tracer

_TRIAL_SIGNALS = (0.3, -0.3, 0.0, 3.0, -3.0, 30.0, -30.0, 1e3, -1e3, 1e9, -1e9)


def _place(tracer: Tracer, sites: Sites, site: int) -> str:
    """Name an observation by the variable and position that the user gave it."""
    name, shape, flat = sites.source.name, sites.source.data.shape, sites.at[site]
    stem, snapshot = name.removesuffix("_observed"), tracer.snapshot
    if snapshot.is_imputed(f"{stem}_unobserved"):
        name = stem
        if sites.source.seen.size == sites.source.data.size:  # PyMC has taken the gaps out
            gaps = snapshot.gaps(stem)
            shape, flat = gaps.shape, np.flatnonzero(~gaps)[flat]
    return f"'{name}' at position {[int(i) for i in np.unravel_index(flat, shape)]}"


def _initial_table(tracer: Tracer) -> Array:
    table = np.ones(tracer.network.entries)
    for var, entries in tracer.network.inputs.items():
        table[entries] = tracer.evaluator.value(var)
    for new, left, right in tracer.network.products:
        table[new] = table[left] * table[right]
    return table


def _density(sites: Sites, signal: Array | float, columns: Sequence[Array]) -> Array:
    leaves = {Expr("raw", value=i): column for i, column in enumerate(columns)}
    return np.broadcast_to(evaluate(sites.log_density, leaves | {SIGNAL: signal}), sites.at.shape)


def check_covariates(tracer: Tracer, all_sites: Sequence[Sites], variables: Variables) -> None:
    """Refuse constants that are not numbers, where the likelihood would read them."""
    named = [name for name, x in tracer.snapshot.data.items() if not np.isfinite(x).all()]
    where = f"'{named[0]}'" if named else "a covariate or another constant"
    for sites in all_sites:
        wrong = sites.signal.element[~np.isfinite(sites.signal.weight)]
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


def check_support(tracer: Tracer, all_sites: Sequence[Sites]) -> None:
    """Refuse an observation that has no finite density at any signal."""
    table = _initial_table(tracer)
    for sites in all_sites:
        # Off the initial values, which are often special: a Gamma of shape 1 allows zeros.
        columns = [x.weight * table[x.entry] * np.where(x.entry, 0.99, 1) for x in sites.columns]
        trials = [columns]
        for i in (i for i, x in enumerate(sites.columns) if x.entry.any()):
            others = (columns[i] * 1e-6, columns[i] * 1e6, columns[i] - 1e6, columns[i] + 1e6)
            trials += [[*columns[:i], other, *columns[i + 1 :]] for other in others]
        data, suspect = sites.source.data.ravel()[sites.at], np.ones(sites.at.size, dtype=bool)
        for trial in trials:
            for signal in (*_TRIAL_SIGNALS, data + 0.0):
                if suspect.any():
                    suspect &= ~np.isfinite(_density(sites, signal, trial))
        # If a hyperparameter starts outside its range, all are suspect and the data are not at
        # fault.
        if suspect.any() and not (suspect.all() and len(trials) > 1):
            site = int(suspect.argmax())
            raise ModelError(
                f"{_place(tracer, sites, site)} has the value {data[site]}, which has no finite "
                "density under its distribution, whatever the latents are. Correct that value or "
                "the covariates it reads, or make it a gap (NaN)."
            )


def _values(form: Form, table: Array, values: Array) -> Array:
    terms = form.weight * table[form.entry] * values[form.variable]
    return np.bincount(form.element, terms, form.size).reshape(form.shape)


def check_agreement(tracer: Tracer, all_sites: Sequence[Sites], variables: Variables) -> None:
    """Check that one random path gives the same signals and densities as the user's own graph."""
    snapshot, table, terms = tracer.snapshot, _initial_table(tracer), variables.definitions
    values = 0.01 * np.random.default_rng(0).standard_normal((variables.kind.size, 1))
    values[variables.kind == NODE], values[0] = 0.0, 1.0
    graph.substitute(terms.element, terms.variable, terms.weight * table[terms.entry], values)
    path = values[variables.alias, 0]
    point = {x.placeholder: tracer.evaluator.value(x.placeholder) for x in snapshot.free.values()}
    point |= {x: _values(tracer.form(x), table, path) for x in point if x in tracer.latents}
    evaluator = Evaluator(point)
    for sites in all_sites:
        signal = _values(sites.signal, table, path)
        pairs = []
        if sites.origin is not None:
            theirs = np.ravel(evaluator.value(sites.origin[0]))[sites.origin[1]]
            pairs.append((signal, theirs, 1e-5 * np.abs(theirs).max()))
        logp = pymc_log_density(sites.source.dist, sites.source.data)
        theirs = np.ravel(evaluator.value(logp))[sites.at]
        ours = _density(sites, signal, [x.weight * table[x.entry] for x in sites.columns])
        # Loose, and near 0 only: further out it is PyMC's formulas that lose their digits.
        pairs.append(
            (np.where(np.abs(signal) < 15, ours, np.nan), theirs, 1e-2 * (1 + abs(theirs)))
        )
        for ours, theirs, tolerance in pairs:
            with np.errstate(invalid="ignore"):
                wrong = np.isfinite(ours) & np.isfinite(theirs) & (abs(ours - theirs) > tolerance)
            if wrong.mean() > 0.01 or (wrong.any() and ours is signal):
                raise ModelError(
                    f"{_place(tracer, sites, int(wrong.argmax()))} came out differently in the "
                    "internal form than in the model, so the model was misread. Write its "
                    "predictor in another way, and please report this."
                )

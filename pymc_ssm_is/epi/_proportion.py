"""A nowcast without a model, as a baseline."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ModelError
from . import _tables

#: The latest errors that set the spread: four weeks of days.
_ERRORS = 28


def _unreported(
    counts: np.ndarray, cases: np.ndarray | None, row: int, sources: np.ndarray
) -> float:
    """Predict the cells of a row for which `sources` has the latest row to go by, and not -1."""
    missing = sources >= 0
    sizes = counts[:, ~missing].sum(axis=1) if cases is None else cases
    total = 0.0
    for column in np.flatnonzero(missing):
        past = slice(sources[column] + 1)
        usable = np.flatnonzero((sizes[past] > 0) & ~np.isnan(counts[past, column]))
        total += counts[usable[-1], column] / sizes[usable[-1]] if usable.size else np.nan
    return float(sizes[row] * total)


def _earlier_predictions(
    counts: np.ndarray, cases: np.ndarray | None, row: int, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same prediction for earlier dates, from what was known then, and the truth."""
    missing = sources >= 0
    complete = np.flatnonzero(~np.isnan(counts).any(axis=1))
    earlier = complete[(complete < row) & (complete >= row - sources[missing].min())][-_ERRORS:]
    made = [
        _unreported(counts, cases, x, np.where(missing, sources - row + x, -1)) for x in earlier
    ]
    return np.array(made), counts[earlier][:, missing].sum(axis=1)


def _quantiles(
    estimate: float, made: np.ndarray, truth: np.ndarray, law: str, levels: Sequence[float]
) -> np.ndarray:
    """Return quantiles around an estimate, from the errors of earlier ones; NaN if too few."""
    scores = special.ndtri(levels)
    positive = (made > 0) & (truth > 0)
    if law == "lognormal" and estimate > 0 and positive.sum() > 1:
        return estimate * np.exp(scores * np.log(truth[positive] / made[positive]).std(ddof=1))
    errors = (truth - made)[np.isfinite(made)]
    if errors.size > 1:
        return np.maximum(estimate + scores * errors.std(ddof=1), 0)
    return np.full(len(levels), np.nan)


def proportion_nowcast(
    triangle: pd.DataFrame,
    cases: pd.Series | None = None,
    *,
    law: Literal["lognormal", "normal"] = "lognormal",
    quantiles: Sequence[float] = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975),
) -> pd.DataFrame:
    """Fill in a triangle by the latest proportions, with intervals from the method's own errors.

    A missing cell is its date's `cases` times the ratio of that column to `cases` on the latest
    date that has it. The spread is the sd of the 28 latest errors, at the same delay, whose truth
    is known.

    Parameters
    ----------
    triangle, cases
        See `nowcast`. Without `cases`, what a date has reported so far takes their place.
    law : {"lognormal", "normal"}
        Of the part that is unreported. "normal" suits small counts, and serves wherever there are
        too few positive ones for "lognormal". No quantile lies below what is reported.
    quantiles : list of float

    Returns
    -------
    DataFrame
        By date: `reported`, `estimate`, and a column such as `q0.025` for each quantile. These are
        NaN where there is nothing to go by.

    Examples
    --------
    >>> import pandas as pd
    >>> triangle = pd.DataFrame([[4, 2], [6, 3], [10, np.nan]])
    >>> ssm.epi.proportion_nowcast(triangle)["estimate"].tolist()
    [6.0, 9.0, 15.0]
    """
    if law not in ("lognormal", "normal") or not all(0 < x < 1 for x in quantiles):
        raise ModelError("`law` must be 'lognormal' or 'normal', and `quantiles` between 0 and 1.")
    triangle = _tables.triangle_of(triangle)
    sizes = None if cases is None else _tables.cases_for(triangle, cases).to_numpy()
    counts = triangle.to_numpy()
    seen = ~np.isnan(counts)
    is_complete = seen.all(axis=1)
    latest = np.where(seen, np.arange(len(counts))[:, None], -1).max(axis=0)

    # What is still to come: the estimate, and then each quantile.
    unreported = np.full((len(counts), 1 + len(quantiles)), np.nan)
    unreported[is_complete] = 0.0
    for row in np.flatnonzero(~is_complete).tolist():
        missing = ~seen[row]
        sources = np.where(missing, np.minimum(latest, row - 1), -1)
        if (latest < 0).any() or sources[missing].min() < 0 or (sizes is None and missing.all()):
            continue
        estimate = _unreported(counts, sizes, row, sources)
        made, truth = _earlier_predictions(counts, sizes, row, sources)
        unreported[row] = [estimate, *_quantiles(estimate, made, truth, law, quantiles)]
    reported = np.nansum(counts, axis=1, keepdims=True)
    columns = ["reported", "estimate", *(f"q{x:g}" for x in quantiles)]
    return pd.DataFrame(np.hstack([reported, reported + unreported]), triangle.index, columns)

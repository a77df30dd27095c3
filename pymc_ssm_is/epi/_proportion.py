"""A nowcast without a model, as a baseline."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ModelError
from . import _tables

#: The latest errors that set the spread.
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
    counts, scores = triangle.to_numpy(), np.append(0.0, special.ndtri(quantiles))
    seen, rows = ~np.isnan(counts), np.arange(len(counts))
    latest, complete = np.where(seen, rows[:, None], -1).max(axis=0), rows[seen.all(axis=1)]
    out = np.where(seen.all(axis=1)[:, None], 0 * scores, np.nan)
    for row in rows[~seen.all(axis=1) & (latest >= 0).all()]:
        missing = ~seen[row]
        sources = np.where(missing, np.minimum(latest, row - 1), -1)
        if sources[missing].min() < 0 or (sizes is None and missing.all()):
            continue
        estimate = _unreported(counts, sizes, row, sources)
        # The same prediction, made for earlier dates from what was known at their time.
        earlier = complete[(complete < row) & (complete >= row - sources[missing].min())][-_ERRORS:]
        made = np.array(
            [
                _unreported(counts, sizes, x, np.where(missing, sources - row + x, -1))
                for x in earlier
            ]
        )
        truth = counts[earlier][:, missing].sum(axis=1)
        positive, errors = (made > 0) & (truth > 0), (truth - made)[np.isfinite(made)]
        if law == "lognormal" and estimate > 0 and positive.sum() > 1:
            out[row] = estimate * np.exp(
                scores * np.log(truth[positive] / made[positive]).std(ddof=1)
            )
        elif errors.size > 1:
            out[row] = np.maximum(estimate + scores * errors.std(ddof=1), 0)
        out[row, 0] = estimate
    reported = np.nansum(counts, axis=1, keepdims=True)
    columns = ["reported", "estimate", *(f"q{x:g}" for x in quantiles)]
    return pd.DataFrame(np.hstack([reported, reported + out]), triangle.index, columns)

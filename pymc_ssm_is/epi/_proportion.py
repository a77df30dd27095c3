"""A nowcast without a model, as a baseline."""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ModelError
from ._reading import tables, triangles

#: The latest errors that set the spread: four weeks of days.
_ERRORS = 28
_TOTAL = "total"

Law: TypeAlias = Literal["lognormal", "normal"]


def _unreported(
    counts: np.ndarray, cases: np.ndarray | None, row: int, sources: np.ndarray, stride: int
) -> float:
    """Predict the cells of a row for which `sources` has the latest row to go by, and not -1.

    Only rows that lie a multiple of `stride` before it count.
    """
    missing = sources >= 0
    sizes = counts[:, ~missing].sum(axis=1) if cases is None else cases
    total = 0.0
    for column in np.flatnonzero(missing):
        past = slice(sources[column] + 1)
        usable = np.flatnonzero((sizes[past] > 0) & ~np.isnan(counts[past, column]))
        usable = usable[(row - usable) % stride == 0]
        total += counts[usable[-1], column] / sizes[usable[-1]] if usable.size else np.nan
    return float(sizes[row] * total)


def _earlier_predictions(
    counts: np.ndarray, cases: np.ndarray | None, row: int, sources: np.ndarray, stride: int
) -> pd.DataFrame:
    """Return the same prediction for earlier dates, from what was known then, and the truth."""
    missing = sources >= 0
    complete = np.flatnonzero(~np.isnan(counts).any(axis=1))
    earlier = complete[(complete < row) & (complete >= row - sources[missing].min())][-_ERRORS:]
    made = [
        _unreported(counts, cases, x, np.where(missing, sources - row + x, -1), stride)
        for x in earlier
    ]
    return pd.DataFrame({"made": made, "truth": counts[earlier][:, missing].sum(axis=1)}, earlier)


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


class _Stratum(NamedTuple):
    """By date: what is reported, what is predicted to come, and the method's earlier record."""

    reported: pd.Series
    to_come: pd.Series
    #: For each incomplete date, the same prediction for earlier dates and the truth, by date.
    records: dict[Hashable, pd.DataFrame]


def _predict(triangle: pd.DataFrame, cases: pd.Series | None, by_week: bool) -> _Stratum:
    """Return the predictions for one triangle. They are NaN where there is nothing to go by."""
    triangle = triangles.triangle_of(triangle)
    sizes = None if cases is None else triangles.cases_for(triangle, cases).to_numpy()
    stride = tables.WEEK if by_week and tables.is_daily(triangle.index) else 1
    counts = triangle.to_numpy()
    seen = ~np.isnan(counts)
    is_complete = seen.all(axis=1)
    latest = np.where(seen, np.arange(len(counts))[:, None], -1).max(axis=0)

    to_come = pd.Series(np.where(is_complete, 0.0, np.nan), triangle.index)
    records = {}
    for row in np.flatnonzero(~is_complete).tolist():
        missing = ~seen[row]
        sources = np.where(missing, np.minimum(latest, row - 1), -1)
        if (latest < 0).any() or sources[missing].min() < 0 or (sizes is None and missing.all()):
            continue
        to_come.iloc[row] = _unreported(counts, sizes, row, sources, stride)
        records[triangle.index[row]] = _earlier_predictions(counts, sizes, row, sources, stride)
    return _Stratum(triangle.sum(axis=1), to_come, records)


def _summed(strata: list[_Stratum]) -> _Stratum:
    """Return the total. Its errors are those of the sum, so that strata may err together."""
    first, *others = strata
    if not all(x.reported.index.equals(first.reported.index) for x in others):
        raise ModelError(
            "The triangles of all strata must have the same dates. Reindex them alike."
        )
    records = {}
    for date in {date for x in strata for date in x.records}:
        records[date] = reduce(add, (x.records[date] for x in strata if date in x.records))
    return _Stratum(
        reduce(add, (x.reported for x in strata)), reduce(add, (x.to_come for x in strata)), records
    )


def _table(stratum: _Stratum, law: str, levels: Sequence[float]) -> pd.DataFrame:
    """Return the result for one stratum."""
    names = ["estimate", *(f"q{x:g}" for x in levels)]
    to_come = pd.DataFrame(dict.fromkeys(names, stratum.to_come))
    for date, record in stratum.records.items():
        made, truth = record.to_numpy().T
        to_come.loc[date, names[1:]] = _quantiles(stratum.to_come[date], made, truth, law, levels)
    return pd.concat(
        [stratum.reported.rename("reported"), to_come.add(stratum.reported, axis=0)], axis=1
    )


def proportion_nowcast(
    triangle: pd.DataFrame | Mapping[Hashable, pd.DataFrame],
    cases: pd.Series | pd.DataFrame | Mapping[Hashable, pd.Series] | None = None,
    *,
    law: Law | Mapping[Hashable, Law] = "lognormal",
    quantiles: Sequence[float] = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975),
    by_week: bool = False,
) -> pd.DataFrame:
    """Fill in a triangle by the latest proportions, with intervals from the method's own errors.

    A missing cell is its date's `cases` times the ratio of that column to `cases` on the latest
    date that has it. The spread is the sd of the 28 latest errors, at the same delay, whose truth
    is known.

    Parameters
    ----------
    triangle, cases
        See `nowcast`. Without `cases`, what a date has reported so far takes their place.
        For strata such as age groups, give a dict of triangles, and `cases` with the same keys or
        columns. Each is predicted by itself, and the predictions are added up.
    law : {"lognormal", "normal"}
        Of the part that is unreported. "normal" suits small counts, and serves wherever there are
        too few positive ones for "lognormal". No quantile lies below what is reported. A dict gives
        the law by stratum.
    quantiles : list of float
    by_week : bool
        Go by the latest date of the same weekday, so that weekday effects cancel.

    Returns
    -------
    DataFrame
        By date: `reported`, `estimate`, and a column such as `q0.025` for each quantile. These are
        NaN where there is nothing to go by. With strata, by `stratum` and date, and the last
        stratum is "total".

    Examples
    --------
    >>> import pandas as pd
    >>> triangle = pd.DataFrame([[4, 2], [6, 3], [10, np.nan]])
    >>> ssm.epi.proportion_nowcast(triangle)["estimate"].tolist()
    [6.0, 9.0, 15.0]
    """
    laws = {*law.values()} if isinstance(law, Mapping) else {law}
    if not laws <= {"lognormal", "normal"} or not all(0 < x < 1 for x in quantiles):
        raise ModelError("`law` must be 'lognormal' or 'normal', and `quantiles` between 0 and 1.")

    def law_of(stratum: Hashable) -> str:
        return law.get(stratum, "lognormal") if isinstance(law, Mapping) else law

    if not isinstance(triangle, Mapping):
        return _table(_predict(triangle, cases, by_week), law_of(None), quantiles)
    if not triangle or _TOTAL in triangle:
        raise ModelError(f"`triangle` needs some strata, and none named {_TOTAL!r}: that is added.")
    if cases is not None and (lacking := [x for x in triangle if x not in cases]):
        raise ModelError(
            f"`cases` needs a column or a key for each stratum, and lacks {lacking[0]!r}."
        )
    strata = {
        k: _predict(x, None if cases is None else cases[k], by_week) for k, x in triangle.items()
    }
    strata[_TOTAL] = _summed([*strata.values()])
    return pd.concat(
        {k: _table(x, law_of(k), quantiles) for k, x in strata.items()}, names=["stratum"]
    )

"""What the name of a column says that it holds: a region, a delay, a count or something else."""

import re
from collections import Counter
from collections.abc import Hashable

import pandas as pd

from ..._errors import ModelError, warn
from .messages import shown, some

DATE_NAMES = {"date", "dates", "datum", "fecha", "day", "time", "week", "yearweek"}
_TIMES = {*DATE_NAMES, "year", "month", "weekday", "epiweek", "isoweek", "jahr", "woche", "kw"}
#: These say which time is meant, as in `iso_week`.
_OF_TIMES = {"iso", "epi", "mmwr", "calendar", "of", "number", "no"}
#: Each is the whole name of a column, since a region's name may hold it.
_WHOLE_NAMES = {"sum", "all", "overall", "index", "id"}
_TOTALS = {"total", "totals", "gesamt", "insgesamt"}
_IMPORTS = {"imported", "imports"}
_COUNTS = {
    "case",
    "cases",
    "count",
    "counts",
    "confirm",
    "confirmed",
    "value",
    "anzahl",
    "fallzahl",
    "fälle",
    "faelle",
}
_OTHER_MEASURES = {
    *("avg", "average", "smoothed", "rate", "incidence", "inzidenz", "percent", "pct", "per"),
    *("cum", "cumulative", "population", "deaths", "tests", "recovered", "probable"),
    *("hospitalised", "hospitalized", "hospitalisations", "hospitalizations", "admissions"),
}
_NO_REGIONS = (
    (_TOTALS, "It would count every case twice: drop it, or pass it alone."),
    (_IMPORTS, "Pass it as `imports`, and drop it here."),
    (_OTHER_MEASURES, "Pass the cases alone, or rename it if it is a region."),
    (_COUNTS, "Pass the cases alone: drop the others that are no cases of a region, or this."),
)
#: A delay that has no number is the first or the last, and says so with one of these.
_AT_ONCE, _LATER = {"same", "immediate"}, {"later", "more", "longer", "rest", "beyond"}
_NUMBER = re.compile(r"\d+(?:\.0)?")
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}


def folded(label: Hashable) -> str:
    """Return what is left of a name without its case and its outer spaces."""
    return str(label).strip().casefold()


def words(label: Hashable) -> set[str]:
    """Return the words of a name, as in 'Imported Cases', 'case_count' or 'AnzahlFall'."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
    return {*re.findall(r"[^\W\d_]+", parted.casefold())}


def names_a_count(label: Hashable) -> bool:
    return bool(words(label) & {*_COUNTS, *_TOTALS}) and not words(label) & {"id", "no"}


def names_a_start(label: Hashable) -> bool:
    """Return whether a name says that its dates are the first days of weeks."""
    return any(x.startswith(("start", "begin", "commenc")) for x in words(label))


def check_separator(name: str, table: pd.DataFrame) -> None:
    """Refuse a table whose columns were all read as one."""
    for separator, plural in _SEPARATORS.items():
        if table.shape[1] == 1 and separator in str(table.columns[0]):
            raise ModelError(
                f"`{name}` has one column, since its file is separated by {plural}. Read it with "
                f"pd.read_csv(..., sep={separator!r})."
            )


def _why_no_region(label: Hashable, shared: set[str]) -> str | None:
    """Return the way out, if a name shows by a word of its own that it is no region."""
    own = words(label) - shared
    if own & _TIMES and words(label) <= _TIMES | _OF_TIMES and not _NUMBER.search(str(label)):
        return (
            "It tells the time: make the dates the index, and drop it. ISO weeks may be written as "
            "'2024-W01'."
        )
    if folded(label) in _WHOLE_NAMES or folded(label).startswith("unnamed:"):
        return "Pass the cases alone, without a column that sums or numbers them."
    return next((advice for names, advice in _NO_REGIONS if own & names), None)


def check_regions(name: str, regions: pd.Index) -> None:
    """Refuse a column that is no region, and two spellings of one."""
    shared = set.intersection(*map(words, regions))
    seen: dict[str, Hashable] = {}
    # From the end, since the cases mostly come first and are then not the column to blame.
    for label in regions[::-1] if len(regions) > 1 else ():
        if advice := _why_no_region(label, shared):
            raise ModelError(
                f"`{name}` has the column {shown(label)}, which would pass for a region beside "
                f"{some(regions[regions != label])}. {advice}"
            )
        if seen.setdefault(folded(label), label) != label:
            raise ModelError(
                f"`{name}` has the regions {shown(label)} and {shown(seen[folded(label)])}. Give "
                "them one spelling and add them up, or names that differ."
            )


def _pattern(label: Hashable) -> str | None:
    """Return what 'd2', 'd10' and 'd>10' have in common, if a name has just one number."""
    rest, count = _NUMBER.subn("#", re.sub(r"[\->=+≥ ]", "", folded(label)))
    return rest if count == 1 else None


def delays_in_order(name: str, labels: pd.Index) -> pd.Index:
    """Return the columns of a triangle that are delays, the shortest first."""
    patterns = Counter(filter(None, map(_pattern, labels)))
    usual = max(patterns, key=patterns.__getitem__) if patterns else None
    numbered = [x for x in labels if _pattern(x) == usual] if usual and patterns[usual] > 1 else []
    others = [x for x in labels if x not in numbered]
    if aside := [x for x in others if _why_no_region(x, set.intersection(*map(words, labels)))]:
        warn(f"{some(pd.Index(aside))} in `{name}` is no delay, and is set aside.")
    others = [x for x in others if x not in aside]
    if not numbered:
        return labels[labels.isin(others)]

    # Reports may come before the end of their week. A dash in every name is no sign, though.
    early = [x for x in numbered if re.search(r"-\d", str(x))]

    def length(label: Hashable) -> tuple[float, bool]:
        sign = -1 if label in early and len(early) < len(numbered) / 2 else 1
        return sign * float(_NUMBER.findall(str(label))[0]), ">" in str(label)

    first, last = ([x for x in others if words(x) & end] for end in (_AT_ONCE, _LATER))
    for label in (x for x in others if x not in first + last):
        raise ModelError(
            f"`{name}` has the column {shown(label)} beside the delays "
            f"{some(pd.Index(numbered))}. Drop it, or number it as those if it is a delay."
        )
    return labels[labels.get_indexer([*first, *sorted(numbered, key=length), *last])]

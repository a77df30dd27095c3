"""Keep once what occurs many times: a signal that many rows read, or a whole term."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array, Ints
from ..latents.affine_maps import AffineMap, Coefficients


def _digests(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Return 64 bits for each row of a table. Among 10**6 rows, two collide once in 10**7 times."""
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return np.asarray(pd.util.hash_pandas_object(table, index=False))


class _Classes(NamedTuple):
    """Items sorted into classes of equal ones, in the order in which they first occur."""

    label: Ints
    first: Ints

    @classmethod
    def of(cls, digests: np.ndarray) -> "_Classes":
        label, distinct = pd.factorize(digests)
        first = np.empty(distinct.size, dtype=np.int64)
        first[label[::-1]] = np.arange(label.size)[::-1]
        return cls(label, first)


def distinct_sites(signals: AffineMap) -> tuple[AffineMap, Ints]:
    """Return each signal once, and for each flat element of `signals` which of those it is."""
    digests = np.zeros(signals.size, dtype=np.uint64)
    np.add.at(digests, signals.element, _digests([signals.variable, signals.entry, signals.weight]))
    classes = _Classes.of(digests)
    kept = signals.select(classes.first[classes.label[signals.element]] == signals.element)
    return kept.into(classes.label.reshape(signals.shape), classes.first.shape), classes.label


class CountedTerms(NamedTuple):
    """Terms with the same sum of log densities as the data."""

    #: (terms, sites per term)
    sites: Ints
    columns: list[Coefficients]
    repeats: Array


def _pooled(terms: CountedTerms, classes: _Classes, datum: int) -> CountedTerms:
    """Replace each class by two terms, whose data have its mean and variance."""
    values = terms.columns[datum].weight
    count = np.bincount(classes.label)
    mean = np.bincount(classes.label, values) / count
    sd = np.sqrt(np.bincount(classes.label, (values - mean[classes.label]) ** 2) / count)
    twice = np.tile(classes.first, 2)
    columns = [x.map(lambda x: x[twice]) for x in terms.columns]
    columns[datum] = Coefficients.known(np.append(mean - sd, mean + sd))
    return CountedTerms(terms.sites[twice], columns, np.tile(count / 2, 2))


def counted_terms(terms: CountedTerms, quadratic: list[int]) -> CountedTerms:
    """Return as few terms as can stand for all.

    `quadratic` lists the raw parameters in which the log density is quadratic, as a Normal's is in
    its datum. Only the mean and the variance of such a parameter matter.
    """
    sites, columns, _ = terms

    def classes_without(ignored: int | None) -> _Classes:
        parts = [part for i, x in enumerate(columns) if i != ignored for part in x]
        return _Classes.of(_digests([*sites.T, *parts]))

    classes = classes_without(None)
    fewest = CountedTerms(
        sites[classes.first],
        [x.map(lambda x: x[classes.first]) for x in columns],
        np.bincount(classes.label).astype(float),
    )
    for datum in quadratic:
        if not columns[datum].entry.any() and np.isfinite(columns[datum].weight).all():
            pooled = _pooled(terms, classes_without(datum), datum)
            fewest = min(fewest, pooled, key=lambda x: x.repeats.size)
    return fewest

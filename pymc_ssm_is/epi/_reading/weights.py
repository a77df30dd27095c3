"""A generation time or a delay, as weights by lag."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..._errors import ModelError, warn
from .columns import folded

_PARAMETERS = {"mean", "sd", "std", "sigma", "mu", "shape", "scale", "rate", "meanlog", "sdlog"}
#: Numbers that sum to more than this are hardly the probabilities of lags.
_FAR_ABOVE_ONE = 1.5
#: A sum of laws lacks the tail in which only one has weight. It is seldom more than this.
_NEAR_A_SUM = 0.15
#: Weights that were saved with three digits may sum to this much more than they should.
_ROUNDING = 0.01
_USE_LAGS = "For a mean and an sd, use ssm.epi.lags(mean, sd)."


class LagLaw(NamedTuple):
    """A family of weights, whose mean and sd are each a number or a prior."""

    family: str
    mean: Variable | float
    sd: Variable | float
    #: Of those two, and the weights by lag that they give.
    medians: tuple[float, float]
    typical: pd.Series


@dataclass(frozen=True, eq=False)
class UncertainLags:
    """A generation time or a delay with priors, for `renewal`."""

    #: The delays that it is the sum of. A fixed one is its weights from lag 0 on.
    parts: tuple[LagLaw | np.ndarray, ...] = field(repr=False)
    #: The weights by lag at the medians of the priors.
    typical: pd.Series

    def __add__(self, other: object) -> NoReturn:
        raise ModelError("For one delay after another, use ssm.epi.add_lags in place of +.")

    __radd__ = __add__


def _has_lags(given: object) -> bool:
    if not isinstance(given, pd.Series) or given.index.dtype.kind not in "iuf":
        return False
    return not (given.index % 1).any()


def _as_array(name: str, given: ArrayLike) -> np.ndarray:
    """Return weights as they stand, without the NaN that a longer column leaves at their end."""
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim == 1:
        weights = weights[: np.flatnonzero(~np.isnan(weights)).max(initial=-1) + 1]
    if weights.ndim != 1 or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise ModelError(
            f"`{name}` must be a vector of weights by lag, none negative and not all 0. {_USE_LAGS}"
        )
    return weights


def _check_no_sum(name: str, given: ArrayLike) -> None:
    """Refuse two or three laws that were added with +, which would make a mixture of them."""
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return
    # Where one law has a lag that the other lacks, pandas leaves NaN.
    is_from_lags = getattr(given, "name", None) == "weight" and np.isnan(weights.ravel()[:1]).any()
    total, is_whole = np.nansum(weights), not (np.nan_to_num(weights) % 1).any()
    is_near = any(-_ROUNDING < laws - total < _NEAR_A_SUM for laws in (2, 3))
    if not is_from_lags and (is_whole or not is_near):
        return
    advice = "For one delay after another, use ssm.epi.add_lags. For a mixture, scale them to 1."
    message = f"`{name}` looks like a sum of several laws, since its weights sum to {total:.2g}."
    if np.allclose(weights, weights.round(2)):  # typed by hand, perhaps as mere proportions
        warn(f"{message} They are taken for a mixture. {advice}")
    else:
        raise ModelError(f"{message} {advice}")


def by_lag(name: str, given: ArrayLike, first: int) -> np.ndarray:
    """Return the weights of the lags 0, 1, ..., which sum to 1. An array starts at lag `first`."""
    if isinstance(given, UncertainLags):
        raise ModelError(
            f"`{name}` has priors, which only the generation time and the delay of `renewal` may "
            "have. Give ssm.epi.lags numbers."
        )
    if isinstance(given, pd.Series | Mapping) and _PARAMETERS & {*map(folded, given.keys())}:
        raise ModelError(f"`{name}` has parameters, and must have weights by lag. {_USE_LAGS}")
    _check_no_sum(name, given)
    if _has_lags(given):
        assert isinstance(given, pd.Series)
        lags = given.index.astype(np.int64)
        if given.empty or lags.has_duplicates or lags.min() < 0:
            raise ModelError(f"The index of `{name}` must hold each lag once, and none negative.")
        weights = _as_array(name, given.set_axis(lags).reindex(range(lags.max() + 1), fill_value=0))
    else:
        weights = _as_array(name, given)
        if isinstance(given, pd.Series):
            warn(
                f"The index of `{name}` holds no lags, so its first weight is taken for lag "
                f"{first}. If that is lag 0, pass it with reset_index(drop=True)."
            )
        elif weights.size == 2 and weights.sum() > _FAR_ABOVE_ONE:
            warn(f"`{name}` is taken as the weights of lags {first} and {first + 1}. {_USE_LAGS}")
        weights = np.r_[np.zeros(first), weights]
    return np.asarray(np.trim_zeros(weights, "b") / weights.sum())


def generation_weights(given: ArrayLike) -> np.ndarray:
    """Return the weights of the lags 1, 2, ..., which sum to 1."""
    weights = by_lag("generation_time", given, first=1)
    if weights[0] == 0:
        if weights[1] == 0 and not _has_lags(given) and np.count_nonzero(weights) > 1:
            warn(
                "`generation_time` starts with 0, as if at lag 0, but an array is read from lag 1. "
                "If it starts at lag 0, pass pd.Series(generation_time), and if at lag 1, give "
                "that Series an index from 1."
            )
        return weights[1:]
    assert isinstance(given, pd.Series)
    if given.index.name is None and isinstance(given.index, pd.RangeIndex):
        warn(
            "`generation_time` has weight at lag 0, where nobody infects. So its index is taken "
            "for positions, and its first weight for lag 1. If the index does hold the lags, pass "
            "generation_time.drop(0)."
        )
        return weights
    raise ModelError(
        "`generation_time` has weight at lag 0, where nobody infects. Drop that lag, and the "
        "others are scaled to sum to 1."
    )


def delay_weights(name: str, given: ArrayLike) -> np.ndarray:
    """Return the weights of the lags 0, 1, ..., and refuse a distribution function."""
    values = np.empty(0)
    with contextlib.suppress(ModelError):  # `by_lag` has the better message
        values = _as_array(name, given)
    is_rising = values.size > 2 and (np.diff(values) >= 0).all() and values[0] < values[-1]
    if is_rising and abs(values[-1] - 1) < 0.05 and values.sum() > _FAR_ABOVE_ONE:
        raise ModelError(
            f"`{name}` rises to 1, as a share that is known by each lag does. Give the weight of "
            f"each lag: np.diff({name}, prepend=0)."
        )
    return by_lag(name, given, first=0)

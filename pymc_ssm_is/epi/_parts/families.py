"""The law of the counts, which the builders share."""

import warnings
from typing import Literal, TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.exceptions import ImputationWarning
from pytensor.graph import Variable

from ..._errors import ModelError
from ..._hints import Hints, give_hints

Family: TypeAlias = Literal["negative_binomial", "poisson"]

#: A dispersion that stands for infinity.
_AS_POISSON = 1e8


def has_dispersion(family: Family) -> bool:
    if family not in ("negative_binomial", "poisson"):
        raise ModelError(f"`family` must be 'negative_binomial' or 'poisson', not {family!r}.")
    return family == "negative_binomial"


def dispersion(is_added: bool = False) -> Variable:
    """Add the `alpha` of a negative binomial, with a prior that spans the usual values.

    At infinity the counts are Poisson, which is a sound estimate.
    """
    alpha = pm.LogNormal("dispersion", np.log(20), 1.5)
    return give_hints(alpha, Hints(limit=_AS_POISSON, default=_AS_POISSON if is_added else None))


def observe(
    name: str, mean: Variable, alpha: Variable | None, counts: ArrayLike, dims: tuple[str, ...]
) -> Variable:
    """Add counts that may have gaps. Without `alpha` they are Poisson."""
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", ImputationWarning)
        if alpha is None:
            return pm.Poisson(name, mean, observed=counts, dims=dims)
        return pm.NegativeBinomial(name, mean, alpha, observed=counts, dims=dims)

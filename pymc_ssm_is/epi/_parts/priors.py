"""Priors that a user can replace by name."""

import numbers
from collections.abc import Callable, Mapping
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable

from ..._errors import ModelError, listed

#: A distribution made with `.dist`, or a number that fixes the variable.
Prior: TypeAlias = Variable | float


def is_distribution(x: object) -> bool:
    return hasattr(getattr(getattr(x, "owner", None), "op", None), "ndim_supp")


class Priors:
    """Adds variables to the model in context, each with the user's prior or else the builder's."""

    def __init__(self, given: Mapping[str, Prior] | None) -> None:
        self._given = dict(given or {})
        self._names: list[str] = []

    def add(
        self, name: str, default: Prior | Callable[[], Variable], dims: str | None = None
    ) -> Variable:
        """Return a new variable, or a constant. A callable `default` adds the variable itself."""
        self._names.append(name)
        if name not in self._given and callable(default):
            return default()
        prior = self._given.get(name, default)
        if isinstance(prior, numbers.Real):
            if not name.startswith("log_") and not float(prior) > 0:
                raise ModelError(f"`priors` fixes '{name}' at {prior}, but it must be positive.")
            return pt.constant(float(prior), dtype="float64")
        if not is_distribution(prior):
            raise ModelError(
                f"The prior of '{name}' must be a number, or a distribution made with `.dist`, "
                "such as pm.HalfNormal.dist(0.2)."
            )
        model = pm.modelcontext(None)
        size = () if dims is None else (len(model.coords[dims]),)
        # A copy, since the model names what it is given, and the user may give it again.
        return model.register_rv(change_dist_size(prior, size), name, dims=dims and (dims,))

    def check_all_used(self) -> None:
        if unknown := [x for x in self._given if x not in self._names]:
            raise ModelError(
                f"`priors` names {listed(unknown)}, which this model lacks. Choose from "
                f"{listed(self._names)}."
            )

"""What a process or a builder of `epi` tells the verbs about its model, beyond the graph."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable


class Hints(NamedTuple):
    """About one free variable."""

    #: Whether the general form integrates it out by default, although it is no series.
    is_latent: bool = False
    #: A value at one end of its range, which switches it off. An estimate there is a sound answer.
    limit: float | None = None
    #: If some releases lack it, the value that parameters and results without it get.
    default: float | None = None


class Recipe(NamedTuple):
    """How to build the same model for other data."""

    build: Callable[..., pm.Model]
    #: The keywords of `build` that take data.
    tables: tuple[str, ...]
    #: The names in the model as it was built.
    names: frozenset[str]


def give_hints(variable: Variable, hints: Hints) -> Variable:
    variable.tag.ssm_hints = hints
    return variable


def hints_of(variable: Variable) -> Hints:
    return cast(Hints, getattr(variable.tag, "ssm_hints", Hints()))


def mark_as_times(data: Variable, dim: str) -> None:
    """Note that a `pm.Data` holds the times of a dim, so that its future labels continue it."""
    data.tag.ssm_times_of = dim


def dim_timed_by(data: Variable) -> str | None:
    return cast(str | None, getattr(data.tag, "ssm_times_of", None))


def mark_as_shown(ones: np.ndarray, observed: str) -> Variable:
    """Return a constant in the shape of an observed variable, which is 0 where a backtest hides it.

    So a model may read its own data, and still not see past the origin of a forecast.
    """
    constant = pt.constant(ones)
    constant.tag.ssm_shown_of = observed
    return constant


def shown_of(variable: Variable) -> str | None:
    return cast(str | None, getattr(variable.tag, "ssm_shown_of", None))


def give_recipe(model: pm.Model, build: Callable[..., pm.Model], tables: tuple[str, ...]) -> None:
    model.ssm_recipe = Recipe(build, tables, frozenset(model.named_vars))


def recipe_of(model: pm.Model) -> Recipe | None:
    return cast(Recipe | None, getattr(model, "ssm_recipe", None))

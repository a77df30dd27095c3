"""The ways to estimate the likelihood."""

import numbers
from dataclasses import dataclass
from typing import Any, Literal

Antithetic = Literal["none", "location", "both"]
COPIES = {"none": 1, "location": 2, "both": 4}


def _check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _check_paths(n_samples: Any, antithetic: str) -> None:
    _check_choice("antithetic", antithetic, COPIES)
    if not isinstance(n_samples, numbers.Integral) or int(n_samples) < 0:
        raise ValueError(f"`n_samples` must be a whole number of at least 0, not {n_samples!r}.")


@dataclass(frozen=True)
class Laplace:
    """The Laplace approximation, or importance sampling from it.

    Parameters
    ----------
    n_samples : int
        Paths to draw, antithetics included, rounded up to whole antithetic sets. With 0 the
        likelihood is the approximation itself, which is exact for Gaussian observations.
    antithetic : {"none", "location", "both"}
        "location" pairs each path with its mirror image. "both" adds a rescaled pair.

    Examples
    --------
    >>> ssm.Laplace(n_samples=256)
    Laplace(n_samples=256, antithetic='location')
    """

    n_samples: int = 0
    antithetic: Antithetic = "location"

    def __post_init__(self) -> None:
        _check_paths(self.n_samples, self.antithetic)


@dataclass(frozen=True)
class EIS:
    """Efficient importance sampling: the proposal is fitted to where the posterior has its mass.

    Parameters
    ----------
    n_samples : int
        As in `Laplace`. With 0 the likelihood is a deterministic approximation.
    antithetic : {"none", "location", "both"}
        As in `Laplace`.
    regression : {"quadrature"}
        How the proposal is fitted.

    Examples
    --------
    >>> ssm.EIS(n_samples=512).antithetic
    'location'
    """

    n_samples: int = 128
    antithetic: Antithetic = "location"
    regression: Literal["quadrature"] = "quadrature"

    def __post_init__(self) -> None:
        _check_paths(self.n_samples, self.antithetic)
        _check_choice("regression", self.regression, ("quadrature",))


Method = Laplace | EIS
_BY_NAME = {"laplace": Laplace, "eis": EIS}


def is_auto(method: Any) -> bool:
    return isinstance(method, str) and method == "auto"


def resolve(method: Method | str, gaussian: bool) -> Method:
    """Return the method that a name stands for."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"`method` must be a name or an object such as ssm.EIS(), not {method!r}.")
    _check_choice("method", method, ("auto", *_BY_NAME))
    return (Laplace() if gaussian else EIS()) if is_auto(method) else _BY_NAME[method]()

"""The kinds of generated model that still fail, each with its smallest example."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ssm_is._compat import PYMC6

from ...priors import RING
from .recipes import Ingredient


class Kind(NamedTuple):
    #: A model is excused if it has one of these, and its failure says this.
    ingredients: set[Ingredient]
    symptom: str
    #: Adds the variables of an example to the model at hand.
    example: Callable[[], None]


def _walk():
    return pm.Normal("x", 0, pm.HalfNormal("sd"), shape=4).cumsum()


def _observe(signal):
    pm.Poisson("y", pt.exp(signal), observed=[1, 2, 0, 3])


def _field():
    pm.CAR("z", np.zeros(4), RING, 0.5, pm.HalfNormal("tau"), observed=[0.1, 0.3, -0.2, 0.5])
    _observe(_walk())


def _rotation():
    rates = pm.Logistic("v", np.array([0, 2.0, -2.0, 0]))
    _observe(_walk() + 0.1 * pt.linalg.expm(rates.reshape((2, 2))).ravel())


KINDS = {
    "the tape cannot sum a scalar along an axis": Kind(
        {Ingredient(x, "CAR") for x in ("prior", "other_data", "observation", "step", "start")},
        "AxisError",
        _field,
    ),
    "1 plus a tiny function of a latent cancels": Kind(
        {Ingredient("latent_operation", x) for x in ("log(1 + tiny)", "exp(tiny) - 1")},
        "where PyMC has",
        lambda: _observe(1e20 * pt.log(1 + 1e-20 * _walk())),
    ),
}
if not PYMC6:  # whose gradient of it goes through complex numbers
    KINDS["the gradient of expm loses imaginary parts"] = Kind(
        {Ingredient("operation", "expm")}, "the gradient", _rotation
    )


def is_known(recipe, detail):
    return any(
        x.ingredients & {*recipe.ingredients} and x.symptom in detail for x in KINDS.values()
    )

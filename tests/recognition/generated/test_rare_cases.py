"""The smallest examples of faults that only a long run of generated models meets."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from ...priors import RING
from .comparison import AGREED, compare
from .models import Case


def _walk():
    return pm.Normal("x", 0, pm.HalfNormal("sd"), shape=4).cumsum()


def _observe(signal):
    pm.Poisson("y", pt.exp(signal), observed=[1, 2, 0, 3])


def a_scalar_that_is_summed_along_an_axis():
    pm.CAR("z", np.zeros(4), RING, 0.5, pm.HalfNormal("tau"), observed=[0.1, 0.3, -0.2, 0.5])
    _observe(_walk())


def the_log_of_one_plus_a_tiny_latent():
    _observe(1e20 * pt.log(1 + 1e-20 * _walk()))


def a_potential_that_cancels():
    pm.Potential("pull", 1e20 * (pt.exp(1e-20 * pm.Logistic("v", 1)) - 1))
    _observe(_walk())


def a_gradient_through_complex_numbers():
    rates = pm.Logistic("v", np.array([0, 2.0, -2.0, 0]))
    _observe(_walk() + 0.1 * pt.linalg.expm(rates.reshape((2, 2))).ravel())


def a_gradient_that_divides_zero():
    logs = pt.log(pm.Logistic("v", shape=4) * np.arange(4))
    pm.Normal("z", pt.switch(pt.isnan(logs), pm.Logistic("a"), 1.0), observed=np.ones(4))
    _observe(_walk())


def a_share_that_rounds_to_one():
    share = pt.sigmoid(45 + pm.Logistic("v"))
    _observe(_walk() + pt.betainc(2.0, 0.5 * pt.sigmoid(pm.Logistic("a")), share))


def a_branch_not_taken_that_divides_by_zero():
    doses, x = np.array([0.0, 0.0, 1.0, 2.5]), _walk()
    _observe(pt.arcsinh(pt.switch(doses > 0, pm.Logistic("v", shape=4) / doses, x)))


def a_shape_that_magnifies_single_precision():
    pm.ChiSquared("z", 24_000.3, observed=[24_100.0, 23_800.0])
    pm.TruncatedNormal(
        "w", pm.Logistic("v", -9.1), 0.5, lower=-1.5, upper=1.5, observed=[-1.48] * 4
    )
    _observe(_walk())


@pytest.mark.parametrize(
    "example",
    [
        a_scalar_that_is_summed_along_an_axis,
        the_log_of_one_plus_a_tiny_latent,
        a_potential_that_cancels,
        a_gradient_through_complex_numbers,
        a_gradient_that_divides_zero,
        a_share_that_rounds_to_one,
        a_branch_not_taken_that_divides_by_zero,
        a_shape_that_magnifies_single_precision,
    ],
)
def test_every_route_agrees(example):
    with pm.Model() as model:
        example()
    verdicts = compare(lambda: Case(model, set()), is_thorough=False)
    assert {x.kind for x in verdicts.values()} == {AGREED}, verdicts

"""The comparison has the right answers, and notices wrong ones."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssm_is._objective.unconstrained import Unconstrained

from ..dense import dense_laplace
from .comparison import AGREED, FAILED, compare
from .density import Density
from .laplace import laplace
from .models import Case

Y = np.array([1, 0, 4, 2])


def _model(observe):
    with pm.Model() as model:
        observe(pm.Normal("x", 0, pm.math.exp(pm.Flat("a")), shape=4).cumsum())
    return model


def _counts():
    return _model(lambda x: pm.Poisson("y", pm.math.exp(x), observed=Y))


def _gaussian():
    model = _model(lambda x: pm.Normal("y", x, observed=Y))
    steps = np.minimum.outer(*[np.arange(1, 5)] * 2)
    return model, lambda a: stats.multivariate_normal(cov=np.exp(2 * a) * steps + np.eye(4)).logpdf(
        Y
    )


def _by_newton():
    model = _counts()
    return model, lambda a: dense_laplace(model, [model["x"]], {"a": a})


@pytest.mark.parametrize("make", [_gaussian, _by_newton])
def test_the_oracle_has_the_value_and_the_slope_of_another(make):
    model, other = make()
    a, h = -0.4, 1e-3
    for way in ("stabilised", "compiled"):
        found = laplace(getattr(Density(model), way), {"a": np.array(a), "x": np.zeros(4)}, ["x"])
        assert found.value == pytest.approx(other(a), abs=1e-7)
    assert found.gradient["a"] == pytest.approx((other(a + h) - other(a - h)) / (2 * h), abs=1e-5)


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda value, gradient: (value, gradient), AGREED),
        (lambda value, gradient: (value + 1e-4, gradient), FAILED),
        (lambda value, gradient: (value, gradient + 1e-3), FAILED),
        (lambda value, gradient: (-np.inf, 0 * gradient), FAILED),
        (lambda value, gradient: gradient[99], FAILED),
    ],
)
def test_a_small_error_fails_on_every_engine(monkeypatch, spoil, kind):
    plus = Unconstrained.plus
    monkeypatch.setattr(Unconstrained, "plus", lambda *args: spoil(*plus(*args)))
    verdicts = compare(lambda: Case(_counts(), set()), is_thorough=False)
    assert verdicts.pop("joint").kind == AGREED
    assert [x.kind for x in verdicts.values()] == 3 * [kind]

"""What cannot be treated is refused by name."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, ar1, counts, laplace, small, walk

Y = counts(10)
exp = pm.math.exp


def poisson(rate, y=Y):
    return pm.Poisson("y", rate, observed=y)


def level(**options):
    return walk("level", 0.1, shape=10, **options)


def _between():
    pm.Binomial("y", pm.Poisson("total", exp(level())), 0.5, observed=Y)


def _sorted():
    poisson(exp(pt.sort(level())))


MODELS = {
    "'level' cannot be integrated out: the operation Sort": _sorted,
    "'level' cannot be integrated out: the operation Floor": lambda: poisson(
        exp(pt.floor(level()))
    ),
    "'total' depends on 'level'": _between,
    "No observation reads 'level'": lambda: (level(), poisson(1.0)),
    "no latent Gaussian time series": lambda: poisson(pm.HalfNormal("rate")),
    r"'y' at position \[4\] has the value -1": lambda: poisson(
        exp(level()), np.where(np.arange(10) == 4, -1, Y)
    ),
    r"'y' at position \[2\] has the value -3": lambda: poisson(
        exp(level()), np.r_[np.nan, 1, -3, Y[3:]]
    ),
    r"'y' at position \[9\] has the value 0": lambda: pm.Gamma(
        "y", pm.HalfNormal("shape"), exp(level()), observed=np.arange(10.0)[::-1]
    ),
    r"'y' at position \[6\] has the value 6": lambda: pm.Binomial(
        "y", 5, logit_p=level(), observed=np.arange(10)
    ),
    r"'y' takes whole numbers.* 0.5 at position \[1\]": lambda: poisson(
        exp(level()), pm.Data("d", np.arange(10) / 2)
    ),
    r"'y' at position \[0\] reads NaN": lambda: poisson(
        exp(level() + pm.Normal("b") * np.r_[np.nan, Y[1:]])
    ),
    "'x_state' has a parameter that is NaN": lambda: poisson(exp(ssm.ARMA("x", [1.02], shape=10))),
    "'x_state' has a diffuse start that no observation reads": lambda: poisson(
        exp(ssm.LocalLevel("x", 0.1, shape=(2, 10))[0])
    ),
    "no mode of 'x_state' was found. None exists": lambda: poisson(
        exp(ssm.LocalLevel("x", 0.1, shape=10)), 0 * Y
    ),
    "do not determine 'a_state', 'b_state'": lambda: poisson(
        exp(ssm.LocalLevel("a", 0.1, shape=10) + ssm.LocalLevel("b", 0.2, shape=10))
    ),
}


@pytest.mark.parametrize("message", MODELS)
def test_model(message):
    with pm.Model():
        MODELS[message]()
        with pytest.raises(ssm.ModelError, match=message):
            laplace()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sigam": 0.1}, "names 'sigam'.*Did you mean 'sigma'"),
        ({}, "no value for 'sigma'"),
        (None, "no value for 'sigma'"),
        ({"sigma": -0.1}, "'sigma' = -0.1 lies outside the support"),
        ({"sigma": np.nan}, "'sigma' takes finite numbers"),
        ({"sigma": [0.1, 0.2]}, r"'sigma' takes numbers of shape \(\)"),
        ({"sigma": 0.1, "level": 0.0}, "'level', which is integrated out"),
    ],
)
def test_params(params, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.smooth(params, model=small(), **QUIET)


def test_a_start_that_is_not_stationary_is_an_error_at_a_given_point():
    with pm.Model():
        poisson(exp(ar1("x", pm.Normal("phi"), 0.1, shape=10)))
        with pytest.raises(ssm.ModelError, match=r"at phi = 1\.02: .* inside the unit circle"):
            laplace(params={"phi": 1.02})


def test_fit_names_what_the_likelihood_ignores():
    with pm.Model():
        poisson(exp(walk("x", pm.HalfNormal("sigma", pm.HalfNormal("top")), shape=10)))
        with pytest.raises(
            ssm.ModelError, match=r"does not depend on 'top'.*objective='posterior'"
        ):
            ssm.fit(**QUIET)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ssm.describe(latents=["rate"]), ssm.ModelError, "'rate', which is not a free"),
        (lambda: ssm.describe(latents=["sigma"]), ssm.ModelError, "'sigma' .* not Gaussian"),
        (lambda: ssm.fit(var_names=["rat"]), ssm.ModelError, "`var_names` has 'rat'"),
        (lambda: ssm.fit(method="ies"), ValueError, "`method` must be one of"),
        (lambda: ssm.fit(method=ssm.EIS), TypeError, r"ssm\.EIS\(\)"),
        (lambda: ssm.fit(objective="map"), ValueError, "`objective`"),
        (lambda: ssm.fit(draws=-1), ValueError, "`draws`"),
        (lambda: ssm.EIS(n_samples=-2), ValueError, "`n_samples`"),
        (lambda: ssm.Laplace(antithetic=True), ValueError, "`antithetic`"),
    ],
)
def test_arguments(call, error, message):
    with small(), pytest.raises(error, match=message):
        call()

"""nutpie on a compiled surrogate, and the way back from it into Python."""

import numpy as np
import nutpie
import pytest
from scipy import stats

from pymc_ssm_is._inference.mcmc.surrogate import FittedSurrogate
from pymc_ssm_is._ops.compiled_functions import InPython, either
from pymc_ssm_is._ops.nutpie_models import calls_directly, run_nutpie
from pymc_ssm_is._ops.surrogates import polynomial_sum


def normal(z):
    return -0.5 * z @ z, -z


def normal_within(radius):
    """Return the surrogate -z**2 / 2, in the monomials of z / radius."""
    recipes = np.array([[0, 0], [0, 0], [1, 0]], dtype=np.uint32)
    coefficients = np.array([[0, 0, -0.5 * radius**2], [0, -radius, 0]])
    return polynomial_sum(radius, -np.inf, recipes, coefficients)


def draws_of(exact, advance=None):
    copies = [either(normal_within(1.0), InPython(exact, 1)) for _ in range(2)]
    settings = {"draws": 4000, "tune": 200, "chains": 2, "seed": 0}
    trace = run_nutpie(copies, 1, lambda seed: np.full(1, 0.1), advance, **settings)
    return trace.posterior["z"].to_numpy()


def test_the_exact_function_serves_beyond_the_stand_in():
    def cut_off(z):
        assert abs(z[0]) >= 1
        return normal(z) if z[0] < 1.5 else (-np.inf, np.zeros(1))

    z = draws_of(cut_off)
    law = stats.truncnorm(-np.inf, 1.5)
    assert z.max() < 1.5
    assert (z.mean(), z.std()) == pytest.approx((law.mean(), law.std()), abs=0.06)


def test_an_untested_release_of_nutpie_gives_the_same_draws_through_python(monkeypatch):
    steps = []
    assert calls_directly()
    compiled = draws_of(normal, steps.append)
    monkeypatch.setattr(nutpie, "__version__", "0.17.0")
    assert not calls_directly()
    np.testing.assert_array_equal(draws_of(normal, steps.append), compiled)
    assert sum(steps) == 2 * 2 * 4200


def test_an_error_in_python_reaches_the_caller(capfd):
    def failing(z):
        raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        draws_of(failing)
    assert not capfd.readouterr().err


def test_a_compiled_polynomial_is_the_function_that_it_was_fitted_to():
    def quartic(z):
        a, b, c = z
        value = 7 - 0.5 * z @ z + 0.02 * a * b * c - 0.01 * b**4
        return value, -z + 0.02 * np.array([b * c, a * c - 2 * b**3, a * b])

    quartic.many = lambda zs: [quartic(z) for z in zs]
    surrogate = FittedSurrogate(quartic, 3)
    assert surrogate.fit(np.random.default_rng(0))
    compiled = surrogate.compiled()
    for z in np.random.default_rng(1).normal(size=(5, 3)):
        np.testing.assert_allclose(np.hstack(compiled(z)), np.hstack(quartic(z)), atol=1e-7)
    assert np.isnan(compiled(np.array([0.0, 5.0, 0.0]))[0])


def test_a_polynomial_has_no_false_peak_beside_a_steep_fall():
    def log_gamma_beside_a_normal(z):
        fall = np.exp(z[0] + 0.3 * z[1])
        value = 1 + z[0] + 0.3 * z[1] - fall - 0.5 * z[1:] @ z[1:]
        return value, (1 - fall) * np.array([1, 0.3, 0, 0]) - np.r_[0, z[1:]]

    log_gamma_beside_a_normal.many = lambda zs: [log_gamma_beside_a_normal(z) for z in zs]
    surrogate = FittedSurrogate(log_gamma_beside_a_normal, 4)
    assert surrogate.fit(np.random.default_rng(0))
    compiled, points = surrogate.compiled(), np.random.default_rng(1).normal(0, 2, (3000, 4))
    found, exact = ([f(z)[0] for z in points] for f in (compiled, log_gamma_beside_a_normal))
    found, exact = np.array(found), np.array(exact)
    np.testing.assert_allclose(found[exact > -3], exact[exact > -3], atol=0.25)
    assert not np.any(found[exact < -20] > -8)

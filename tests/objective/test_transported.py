"""A Gaussian series in standard units: the density is the plain one times a Jacobian."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._errors import Misread
from pymc_ssm_is._objective.transported import TransportedPosterior
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._ops.compiled_functions import zero
from pymc_ssm_is._recognition.recognise import as_joint

from ..models import ar1, counts, walk
from ..structured import LINE

N = 6
Y = counts(N)


def centred():
    level = walk("x", pm.HalfNormal("sigma"), shape=N)
    pm.StudentT("y", pm.Gamma("nu", 4, 1), mu=level, sigma=pm.HalfNormal("noise"), observed=Y)
    return ["x"]


def with_a_normal_log_scale():
    steps = pt.exp(pm.Normal("log_sigma", -1)) * pm.Normal("z", shape=N)
    signal = pm.Normal("start") + steps.cumsum() + pm.Normal("beta") * np.arange(N)
    pm.Poisson("y", pt.exp(signal), observed=Y)
    return ["z", "start", "beta"]


def under_a_hierarchy():
    sigma = pm.LogNormal("sigma", pm.Normal("typical", -1), pm.HalfNormal("spread"), shape=2)
    x = ssm.LocalLevel("x", sigma, init_sigma=1, shape=(2, N))
    pm.Normal("y", x[0], pt.exp(x[1]), observed=Y)
    return ["x_state"]


def field_and_potential():
    field = pm.CAR("field", np.zeros(6), LINE, pm.Beta("link", 2, 2), pm.Gamma("tau", 2, 1))
    x = ar1("x", pm.Beta("phi", 2, 2), 0.5, shape=N)
    pm.Potential("fit", -((pt.tanh(x * field) - Y / 5) ** 2).sum())
    return ["field", "x"]


def posterior_of(body):
    with pm.Model() as model:
        names = body()
    form = as_joint(model)
    posterior = TransportedPosterior.of(form, (), zero)
    theta = posterior.outer.unconstrain(form.initial_point())
    posterior.fit_at(theta, np.random.default_rng(0))
    return form, names, posterior, theta


def jacobian(f, x):
    return np.transpose([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)])


@pytest.mark.parametrize(
    "body", [centred, with_a_normal_log_scale, under_a_hierarchy, field_and_potential]
)
def test_the_density_is_the_plain_one_times_the_jacobian(body):
    form, names, posterior, theta = posterior_of(body)
    assert posterior.names == names
    density, plain = posterior.new_density(), Unconstrained.for_sampling(form)

    def to_plain(v):
        return plain.unconstrain({k: x[0] for k, x in posterior.draws(v[None])[0].items()})

    errors = []
    for seed in range(3):
        v = posterior.with_standard(theta + 0.3 * np.cos(seed + np.arange(theta.size)), seed)
        value, gradient = density(v)
        np.testing.assert_allclose(gradient, jacobian(lambda v: density(v)[0], v), atol=1e-5)
        _, log_determinant = np.linalg.slogdet(jacobian(to_plain, v))
        errors.append(value - plain.forward(to_plain(v))[1] - log_determinant)
    assert np.ptp(errors) < 1e-6


def test_the_standard_vector_of_a_gaussian_model_is_standard_normal_at_any_point():
    def body():
        level = walk("x", pm.HalfNormal("sigma"), shape=N)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=1000 + Y)

    _, _, posterior, theta = posterior_of(body)
    for seed in range(6):  # each leaves a tenth of the error
        posterior.refit(np.array([posterior.with_standard(theta, seed + i) for i in range(20)]))
    v = posterior.with_standard(theta + np.array([2, -1]), 0)
    np.testing.assert_allclose(posterior.new_density()(v)[1][2:], -v[2:], atol=1e-3)


def test_a_block_that_is_misread_is_noticed():
    _, _, posterior, theta = posterior_of(centred)
    pair = [posterior.with_standard(theta, seed) for seed in (0, 1)]
    posterior.check(*pair)
    posterior._block.layout.constants.curvature[-3:] *= 2
    with pytest.raises(Misread, match="'x'"):
        posterior.check(*pair)

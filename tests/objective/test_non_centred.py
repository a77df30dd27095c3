"""A centred hierarchy has the same posterior vector as its non-centred spelling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_ssm_is._inference.mcmc.starts import Start
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.recognise import as_joint

from .test_transported import jacobian

SPELLINGS = {
    "Normal": (lambda m, s: pm.Normal("x", m, s, shape=3), lambda: pm.Normal("x", shape=3)),
    "LogNormal": (
        lambda m, s: pt.log(pm.LogNormal("x", m, s, shape=3)),
        lambda: pm.Normal("x", shape=3),
    ),
    "StudentT": (
        lambda m, s: pm.StudentT("x", 4, mu=m, sigma=s, shape=3),
        lambda: pm.StudentT("x", 4, shape=3),
    ),
    "Laplace": (
        lambda m, s: pm.Laplace("x", m, s, shape=3),
        lambda: pm.Laplace("x", 0, 1, shape=3),
    ),
}


def objective_of(members):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(members(pm.Normal("m"), pm.HalfNormal("s"))), observed=[1, 4, 2])
    return Unconstrained.for_sampling(as_joint(model))


@pytest.mark.parametrize("family", SPELLINGS)
def test_both_spellings_have_one_density(family):
    centred, standard = SPELLINGS[family]
    a, b = objective_of(centred).taped(), objective_of(lambda m, s: m + s * standard())
    for x in np.random.default_rng(0).normal(size=(3, 5)):
        np.testing.assert_allclose(np.hstack(a.rest(x)), np.hstack(b.rest(x)), rtol=1e-6)
        np.testing.assert_allclose(a.unconstrain(a.natural(x)), x)


@pytest.mark.parametrize(
    "members",
    [
        lambda m, s: pm.Gamma("x", mu=pt.exp(m), sigma=s, shape=3),
        lambda m, s: pm.InverseGamma("x", 1 / s**2, pt.exp(m) / s**2, shape=3),
        lambda m, s: pm.Beta("x", pt.exp(m) / s**2, 1 / s**2, shape=3),
    ],
)
def test_other_families_keep_their_density_and_lose_their_funnel(members):
    ours = objective_of(members)
    plain = Unconstrained(ours.space, with_priors=True, jacobian=True)

    def to_plain(x):
        return plain.unconstrain(ours.natural(x))

    x = np.array([0.2, -1.0, 0.5, -0.7, 1.1])
    _, log_determinant = np.linalg.slogdet(jacobian(to_plain, x))
    assert ours.forward(x)[1] == pytest.approx(plain.forward(to_plain(x))[1] + log_determinant)
    x[1] = -5.0  # where they are standard normal
    np.testing.assert_allclose(ours.rest(x)[1][2:], -x[2:], atol=0.05)


def test_ordered_members_keep_their_own_transform():
    def members(m, s):
        ordered = pm.distributions.transforms.ordered
        return pm.Normal("x", m, s, shape=3, transform=ordered, initval=[0, 1, 2])

    assert not objective_of(members).is_standardised


def test_named_members_start_where_the_user_has_put_them():
    objective = objective_of(SPELLINGS["Normal"][0])
    point = objective.space.initial_point() | {"x": np.array([1.0, 2.0, 3.0])}
    x = Start(point, ["x"]).put_into(np.full(5, 0.7), objective)
    np.testing.assert_allclose(objective.natural(x)["x"], point["x"])

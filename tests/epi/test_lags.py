"""Weights by lag have their mean and sd, whether those are numbers or have priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is import epi
from pymc_ssm_is.epi._parts.lag_weights import add_delay
from pymc_ssm_is.epi._parts.priors import Priors

from ..models import QUIET
from .simulated import GENERATION, reports

FAMILIES = ["gamma", "lognormal", "weibull"]
UNCERTAIN = epi.lags(pm.Normal.dist(4.7, 0.7), 2.9, last=14)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("mean", "sd", "first"), [(4.7, 2.9, 1), (2, 1.5, 0), (22, 6, 1)])
def test_lags(family, mean, sd, first):
    weights = epi.lags(mean, sd, family=family, first=first)
    law = stats.rv_discrete(values=(weights.index, weights))
    assert (law.mean(), law.std(), weights.index[0]) == pytest.approx((mean, sd, first), rel=1e-5)
    with pytest.raises(ssm.ModelError, match="Allow more lags"):
        epi.lags(mean, sd, family=family, first=first, last=int(mean))


def moments(given, **values):
    with pm.Model() as model:
        delay = add_delay(Priors(None), given)
    point = {model[name]: x for name, x in values.items()}
    return [x.eval(point, mode="FAST_COMPILE") for x in (delay.mean, delay.variance**0.5)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("mean", "sd"), [(5.0, 2.5), (4.0, 2.5), (6.0, 2.5), (5.0, 2.0), (5.0, 3.0)]
)
def test_the_weights_follow_their_sampled_mean_and_sd(family, mean, sd):
    given = epi.lags(pm.Normal.dist(5, 0.5), pm.Gamma.dist(mu=2.5, sigma=0.25), family=family)
    assert moments(given, delay_mean=mean, delay_sd=sd) == pytest.approx([mean, sd], rel=0.05)


def test_uncertain_delays_add_up():
    incubation = epi.lags(pm.LogNormal.dist(np.log(5), 0.1), 2, first=0)
    reporting = epi.lags(3, pm.Normal.dist(1.5, 0.1), first=0)
    fixed = moments(epi.add_lags([0, 0, 1], incubation), delay_mean=5.5)
    assert fixed == pytest.approx([7.5, 2], rel=0.02)
    both = moments(epi.add_lags(incubation, reporting), delay_0_mean=5.5, delay_1_sd=1.5)
    assert both == pytest.approx([8.5, 2.5], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("infections", ["expected", "random"])
def test_an_uncertain_generation_time_widens_R_away_from_1(infections):
    options = {"delay": epi.lags(pm.Normal.dist(3, 0.3), 1.5, first=0), "infections": infections}
    results = [
        ssm.sample(400, model=epi.renewal(reports(), x, **options), chains=2, **QUIET)
        for x in (GENERATION, UNCERTAIN)
    ]
    assert [x.importance.attrs["route"] for x in results] == ["marginal"] * 2
    known, unknown = (np.log(x.posterior["R"]).std(["chain", "draw"])[17] for x in results)
    # At the top of the wave log R is 0.25, and in proportion to the generation time.
    assert unknown == pytest.approx(np.hypot(known, 0.25 * 0.7 / 4.7), rel=0.25)
    assert results[1].posterior["generation_time_mean"].std() == pytest.approx(0.7, rel=0.25)
    with epi.renewal(reports(), UNCERTAIN, **options):
        assert ssm.forecast(results[1], 3, **QUIET).predictions.sizes["date"] == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: epi.cori(reports(), UNCERTAIN), "`generation_time` has priors"),
        (lambda: epi.renewal(reports(), GENERATION, truncation=UNCERTAIN), "`truncation` has prio"),
        (lambda: UNCERTAIN + GENERATION, "add_lags"),
        (lambda: GENERATION + UNCERTAIN, "add_lags"),
        (lambda: epi.lags(pm.StudentT.dist(30, mu=50), 2), "prior of `mean` must be positive"),
        (lambda: epi.lags(5, pm.Poisson.dist(9)), "`sd` must be a number, or a continuous"),
        (lambda: epi.lags(2 * pm.LogNormal.dist(), 2), "made with `.dist`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ssm.ModelError, match=message):
        call()

"""A process takes one step per label, so labels that say otherwise must not pass in silence."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_ssm_is as ssm

from ...models import QUIET, counts, laplace, walk

MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
KINDS = {
    "dates": MONTHS,
    "periods": MONTHS.to_period("M"),
    "time zone": MONTHS.tz_localize("Europe/Berlin"),
    "strings": MONTHS.strftime("%Y-%m"),
    "years": pd.RangeIndex(1990, 2020),
}


def over(labels, sigma=0.2):
    with pm.Model(coords={"t": labels}) as model:
        level = walk("x", sigma, dims="t")
        pm.Poisson("y", pm.math.exp(level), observed=counts(len(labels)), dims="t")
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_labels_out_of_order_skipped_or_repeated(kind):
    labels = KINDS[kind]
    for order in (np.arange(30)[::-1], np.r_[1, 0, 2:30]):
        with pytest.raises(ssm.ModelError, match="'t' runs backwards"):
            laplace(over(labels[order]))
    for rows, last in ((np.r_[:10, 12:30], 12), (np.r_[:10, 9:30], 9)):
        model = over(labels[rows])
        for _ in range(2):  # also once the model is remembered
            with pytest.warns(ssm.ReliabilityWarning, match="not evenly spaced") as caught:
                laplace(model)
        assert f"from {labels[9]} to {labels[last]}." in str(caught[0].message)


def test_uneven_labels_that_need_no_warning():
    trading = pd.bdate_range("2020-01-01", periods=32).delete([5, 20])
    assert laplace(over(trading)) == laplace(over(range(30)))
    for labels in (
        pd.date_range("2020-01-01", periods=30, freq="SMS"),
        pd.bdate_range("2020-01-01", periods=30, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        MONTHS.strftime("%Y%m").astype(int),
        np.round(2020 + np.arange(30) / 12, 2),
    ):
        assert laplace(over(labels)) == laplace(over(range(30)))
    days = np.random.default_rng(0).integers(1, 5, 30)
    with pm.Model(coords={"t": days.cumsum()}) as by_hand:
        steps = np.r_[1, 0.2 * np.sqrt(days[1:])] * pm.Normal("z", dims="t")
        pm.Poisson("y", pm.math.exp(steps.cumsum()), observed=counts(30))
    with pm.Model(coords={"t": days.cumsum()}) as ours:
        level = ssm.LocalLevel("x", 0.2 * np.sqrt(days[1:]), init_sigma=1, dims="t")
        pm.Poisson("y", pm.math.exp(level), observed=counts(30))
    assert laplace(ours) == pytest.approx(laplace(by_hand))


def test_fit_many_checks_each_data_set():
    y = pd.Series(counts(30), MONTHS)
    datasets = {"whole": {"y": y}, "holes": {"y": y.drop(MONTHS[5])}}
    with pytest.warns(ssm.ReliabilityWarning, match="1 of 2 fits.*'holes'.*not evenly spaced"):
        ssm.fit_many(datasets, model=over(MONTHS), draws=0, **QUIET)


def test_future_labels_must_be_the_next_steps():
    later = pd.date_range(MONTHS[-1], periods=13, freq="MS")[1:]
    with over(MONTHS):
        assert ssm.forecast(coords={"t": later}, **QUIET).predictions.sizes["t"] == 12
        with pytest.warns(ssm.ReliabilityWarning, match="Give every future label"):
            ssm.forecast(coords={"t": later[[5, 11]]}, **QUIET)
        with pytest.raises(ssm.ModelError, match="runs backwards"):
            ssm.forecast(coords={"t": ["2010-01-01"]})


def test_a_table_with_time_first():
    with pm.Model(coords={"t": MONTHS, "town": list("abc")}):
        level = ssm.LocalLevel("x", 0.2, init_sigma=1, dims=("t", "town"))
        pm.Poisson("y", pm.math.exp(level), observed=counts(90).reshape(30, 3))
        with pytest.warns(ssm.ReliabilityWarning, match="takes 'town' for its time"):
            laplace()


@pytest.mark.parametrize("centre", [lambda x: x.mean(), lambda x: x[7]])
def test_a_centred_latent_has_no_order_in_time(centre):
    with pm.Model():
        level = walk("x", 0.2, shape=30)
        pm.Poisson("y", pm.math.exp(1 + level - centre(level)), observed=counts(30))
        for verb in (ssm.filter, lambda: ssm.backtest(start=20)):
            with pytest.raises(ssm.ModelError, match="cannot take the data in turn"):
                verb()


def test_data_on_a_static_latent_need_no_order():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(walk("x", 0.2, shape=30)), observed=counts(30))
        pm.Normal("z", pm.Normal("mean"), observed=np.zeros(30))
        filtered = ssm.filter(latents=["x", "mean"], **QUIET).filtered
    assert filtered["mean"][1] == pytest.approx(31**-0.5, rel=0.1)


@pytest.mark.parametrize("kind", ["periods", "time zone"])
def test_a_frozen_model_keeps_the_latents_in_a_predictive_check(kind):
    model = over(KINDS[kind])
    result = ssm.smooth(model=model, **QUIET)
    drawn = pm.sample_posterior_predictive(result, model=freeze_dims_and_data(model), **QUIET)
    rate = np.exp(result.posterior["x"].to_numpy())
    scores = (drawn.posterior_predictive["y"].to_numpy() - rate) / np.sqrt(rate)
    assert scores.var() == pytest.approx(1, abs=0.05)

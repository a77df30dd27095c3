"""The wrappers on PyMC's casts of data."""

import importlib

import numpy as np
import pymc as pm
import pytest
from pymc import pytensorf

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition.model import pymc_patches

from ...models import laplace, walk

exp = pm.math.exp


def test_large_integers_that_pymc_still_wraps_are_refused():
    with pm.Model():
        data = pm.Data("data", np.full(101, 5 * 10**9))
        pm.Poisson("y", exp(walk("x", 0.1, shape=100)), observed=data[1:])
        with pytest.raises(ssm.ModelError, match=r"'y' to int32.* 5000000000 at position \[0\]"):
            laplace()


def test_pymc_treats_other_data_as_before():
    with pm.Model() as model:
        assert pm.Data("small", np.arange(3)).dtype == "int32"
        y = pm.Poisson("y", 1.0, observed=[0.5, 2.0])
    assert model.rvs_to_values[y].data.tolist() == [0, 2]


def counts_model(data):
    with pm.Model() as model:
        pm.Poisson("y", exp(ssm.LocalLevel("level", 0.1, shape=3)), observed=data)
    return model


@pytest.fixture
def restored_afterwards(monkeypatch):
    """Whatever a test does to the two functions, PyMC gets them back as they are now."""
    monkeypatch.setattr(pytensorf, "smarttypeX", pytensorf.smarttypeX)
    monkeypatch.setattr(pm.Model, "make_obs_var", pm.Model.make_obs_var)


@pytest.mark.usefixtures("restored_afterwards")
def test_a_reload_wraps_each_function_once():
    originals = [pytensorf.smarttypeX.__wrapped__, pm.Model.make_obs_var.__wrapped__]
    for _ in range(2):
        importlib.reload(pymc_patches)
    assert [pytensorf.smarttypeX.__wrapped__, pm.Model.make_obs_var.__wrapped__] == originals
    with pytest.raises(ssm.ModelError, match=r"'y' takes whole numbers.*1\.5"):
        ssm.describe(counts_model([1, 1.5, 2]))
    with pm.Model():
        assert pm.Data("large", np.array([2**40])).get_value().tolist() == [2**40]


@pytest.mark.usefixtures("restored_afterwards")
def test_a_pymc_that_has_moved_a_function_imports_and_gets_a_warning(monkeypatch):
    model = counts_model([1, 0, 2])
    monkeypatch.delattr(pytensorf, "smarttypeX")
    importlib.reload(pymc_patches)
    with pytest.warns(ssm.ReliabilityWarning, match="may have changed the data of 'y'"):
        assert "y ~ Poisson" in ssm.describe(model)


@pytest.mark.usefixtures("restored_afterwards")
def test_a_function_with_other_parameters_is_left_alone(monkeypatch):
    original = pm.Model.make_obs_var.__wrapped__

    def changed(self, variable, values, *args, **kwargs):
        return original(self, variable, values, *args, **kwargs)

    monkeypatch.setattr(pm.Model, "make_obs_var", changed)
    importlib.reload(pymc_patches)
    assert pm.Model.make_obs_var is changed
    with pytest.warns(ssm.ReliabilityWarning, match="may have changed the data of 'y'"):
        ssm.describe(counts_model([1, 0, 2]))

"""Set-up for the tests and for the examples in docstrings."""

import matplotlib
import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

matplotlib.use("Agg")


def pytest_configure(config):
    """Compile once, or each of several workers would compile the same kernels."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        ssm.precompile()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, ssm=ssm)

"""Set-up for the tests and for the examples in docstrings."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_ssm_is as ssm

matplotlib.use("Agg")
pytensor.config.traceback__limit = 0  # noting where each variable was made takes 8% of the time


def pytest_configure(config):
    """Compile once, or each of several workers would compile the same kernels."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        ssm.precompile()


def pytest_collection_finish():
    """Keep the garbage collector from visiting all that has been imported, again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, ssm=ssm)


@pytest.fixture(autouse=True)
def _close_figures():
    """Leave no figure to later tests, in which Matplotlib would warn of too many."""
    yield
    plt.close("all")

"""Kernels compile and give the same results if Numba's private classes have changed."""

import sys

import numba
import numpy as np
import pytest
from numba.core import codegen
from numba.core.compiler import Compiler

from pymc_ssm_is._kernels.compile import jit, numba_internals


@pytest.fixture(autouse=True)
def _check_afresh():
    numba_internals.checked_pipeline.cache_clear()
    yield
    numba_internals.checked_pipeline.cache_clear()


def sum_of_squares_by_kernels(x):
    square = jit.inline(lambda a: a * a)

    @jit.loop
    def total(values):
        result = 0.0
        for value in values:
            result += square(value)
        return result

    return numba.njit(lambda values: total(values))(x)


def rename_a_method(monkeypatch):
    monkeypatch.setattr(numba_internals, "_OVERRIDDEN", ("_no_such_method",))


def change_a_constructor(monkeypatch):
    class Changed(codegen.JITCodeLibrary):
        def __init__(self, codegen, name, new_argument):
            super().__init__(codegen, name)

    monkeypatch.setattr(codegen, "JITCodeLibrary", Changed)


def remove_the_class(monkeypatch):
    monkeypatch.delattr(codegen, "JITCodeLibrary")


@pytest.mark.parametrize("change", [rename_a_method, change_a_constructor, remove_the_class])
def test_a_changed_numba_compiles_the_plain_way(change, monkeypatch):
    with monkeypatch.context() as changed:
        change(changed)
        assert numba_internals.checked_pipeline(Compiler) is Compiler
    assert sum_of_squares_by_kernels(np.arange(4.0)) == 14.0


def test_a_moved_compiler_leaves_no_options(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.core.compiler", None)
    assert numba_internals.deferring_options() == {}


def test_this_numba_allows_the_short_cut():
    """If this fails, results are still right, but the first use of each kernel takes longer."""
    assert numba_internals.checked_pipeline(Compiler) is not Compiler
    assert sum_of_squares_by_kernels(np.arange(4.0)) == 14.0

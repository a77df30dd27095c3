"""A method in the form that the likelihood kernel takes: which kernels to run, on which numbers."""

import math
from collections.abc import Sequence
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Ints
from .._kernels.dispatch.columns import N_FIT, TOLERANCE_PARTS


class Driver(StrEnum):
    """The kernel that is in charge of one group of series. Most fit a proposal for a `Sampler`."""

    #: EIS for terms of one signal. With no rounds it is the Laplace method, for any terms.
    EIS_SCALAR = auto()
    EIS_GENERAL = auto()
    CROSS_ENTROPY = auto()
    #: The bootstrap, guided and auxiliary filters, which need no proposal and so no sampler.
    PLAIN_FILTER = auto()
    #: The exact filter for Gaussian observations, which needs none either.
    KALMAN = auto()
    #: That filter for other observations, by matching moments.
    ASSUMED_DENSITY = auto()


class Sampler(StrEnum):
    """The kernel that turns a proposal into weighted paths."""

    #: For a fixed-seed estimator that draws nothing. Any path that it asks for is the proposal's
    #: mean.
    MEAN = auto()
    GAUSSIAN = auto()
    STUDENT_T = auto()
    TWISTED_FILTER = auto()
    #: That filter with the twisting functions of a scalar state.
    SCALAR_TWISTING = auto()


class Passes(StrEnum):
    """The implementation of the Kalman filter and smoother that suits a system."""

    SCALAR = auto()
    SPARSE = auto()
    DENSE = auto()
    #: No Kalman filter, but the same passes by a sparse Cholesky factor.
    CHOLESKY = auto()
    #: No Kalman filter, but `_kernels.general`, which has all its methods in one kernel.
    GENERAL = auto()


class FixedSeedEstimator(NamedTuple):
    """A method with its random numbers fixed. `_kernels.evaluate.evaluate` describes the arrays."""

    driver: Driver
    sampler: Sampler
    settings: Ints
    scales: Array
    site_table: Array

    @property
    def n_fit(self) -> int:
        """The number of paths on which the proposal is fitted; 0 if it needs none."""
        return int(self.settings[N_FIT])


def kernel_settings(
    key: int = 0,
    rounds: int = 0,
    n_fit: int = 0,
    tolerance: float = 0.0,
    filter_options: Sequence[int] = (),
) -> Ints:
    """Return an estimator's settings, in the order that `_kernels.dispatch.columns` names."""
    parts = math.ceil(tolerance * TOLERANCE_PARTS)
    return np.array([key, rounds, n_fit, parts, *filter_options], dtype=np.int64)

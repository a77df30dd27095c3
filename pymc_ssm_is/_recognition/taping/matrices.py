"""Factors, solves and stationary covariances on a tape, for all matrices of a batch at once."""

import numpy as np

from ..._arrays import Ints
from ..._kernels.numerics.covariance import ZERO_PIVOT
from ..._kernels.numerics.tape import Kind
from .recorder import Recorder

#: These cover 2**16 steps, and so all roots up to 0.999. Beyond that a result is NaN.
_DOUBLINGS = 16
#: A power whose squares sum to less than this adds nothing more to a series.
_VANISHED = 1e-30


def product(r: Recorder, a: Ints, b: Ints) -> Ints:
    return r.dot(a[..., :, None, :], b.swapaxes(-1, -2)[..., None, :, :])


def stationary(r: Recorder, transition: Ints, cov: Ints) -> Ints:
    """Return the X that solve X = A X A' + Q, by doubling the series for them."""
    power = transition
    for _ in range(_DOUBLINGS):
        cov = r.do(Kind.ADD, cov, product(r, product(r, power, cov), power.swapaxes(-1, -2)))
        power = product(r, power, power)
    left = r.dot(power.ravel(), power.ravel())
    return r.switch(r.do(Kind.LESS, left, r.constant(_VANISHED)), cov, r.constant(np.nan))


def _less_products(r: Recorder, total: Ints, a: Ints, b: Ints) -> Ints:
    """Return total - sum(a * b), with the sum over the last axis."""
    if not a.shape[-1]:
        return total
    return r.do(Kind.SUB, total, r.dot(a, b))


def cholesky(r: Recorder, matrix: Ints, may_be_singular: bool) -> Ints:
    """Return the lower factor, column by column. An indefinite matrix gives NaN."""
    factor = np.full(matrix.shape, r.constant(0.0))
    for j in range(matrix.shape[-1]):
        done = factor[..., j:, :j]
        column = _less_products(r, matrix[..., j:, j], done, done[..., :1, :])
        pivot = column[..., :1]
        scaled = r.do(Kind.DIV, column, r.do(Kind.SQRT, pivot))
        if may_be_singular:
            rounding = r.do(Kind.MUL, r.constant(ZERO_PIVOT), matrix[..., j, j, None])
            vanishes = r.do(Kind.AT_MOST, r.absolute(pivot), rounding)
            scaled = r.do(Kind.KEEP, scaled, r.is_false(vanishes))
        factor[..., j:, j] = scaled
    return factor


def solve_triangular(r: Recorder, matrix: Ints, columns: Ints, is_lower: bool) -> Ints:
    """Return the inverse of a triangular matrix times some columns."""
    if not is_lower:
        flipped = solve_triangular(r, matrix[..., ::-1, ::-1], columns[..., ::-1, :], True)
        return flipped[..., ::-1, :]
    batch = np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    solutions = np.broadcast_to(columns, (*batch, *columns.shape[-2:])).swapaxes(-1, -2).copy()
    for i in range(matrix.shape[-1]):
        row = matrix[..., i, None, :]
        rest = _less_products(r, solutions[..., i], row[..., :i], solutions[..., :i])
        solutions[..., i] = r.do(Kind.DIV, rest, row[..., i])
    return solutions.swapaxes(-1, -2)

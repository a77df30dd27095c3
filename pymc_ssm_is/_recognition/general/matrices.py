"""Small products, factorisations and solves of latent matrices, written out element by element."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.math import Dot

from ..._graph.evaluator import Evaluator
from ..._ops.covariance import StackOp
from ..latents.affine_maps import numbered
from ..latents.index_ops import core_op, movement
from ..observations.terms import MAX_SIGNALS

#: Takes a value off its initial one, but hardly out of its range.
_NUDGE = 1e-6


def _cholesky(matrix: Variable, size: int) -> Variable:
    """Return the lower factor."""
    zero = pt.zeros(matrix.shape[:-2])
    L = [[zero] * size for _ in range(size)]
    for j in range(size):
        for i in range(j, size):
            rest = matrix[..., i, j]
            for k in range(j):
                rest = rest - L[i][k] * L[j][k]
            L[i][j] = pt.sqrt(rest) if i == j else rest / L[j][j]
    return pt.stack([pt.stack(row, axis=-1) for row in L], axis=-2)


def _known_root(matrix: Variable, evaluator: Evaluator) -> Variable | None:
    """Return the lower factor of a covariance that was made of one, as PyMC does with `chol`."""
    shape = evaluator.shape(matrix)
    while (moved := movement(matrix, evaluator)) is not None:
        if len(moved.sources) > 1 or not np.array_equal(
            moved.positions, numbered(moved.positions.shape)
        ):
            return None
        (matrix,) = moved.sources
    if matrix.owner is None or not isinstance(core_op(matrix.owner), Dot):
        return None
    root, transposed = matrix.owner.inputs
    if evaluator.shape(root)[-2:] != shape[-2:] or np.size(evaluator.value(root)) != math.prod(
        shape
    ):
        return None

    # The initial point often has zeros that are not there for good.
    rng = np.random.default_rng(0)
    point = {x: evaluator.value(x) for x in evaluator.roots(matrix)}
    nearby = Evaluator(
        {
            x: (value + rng.uniform(0, _NUDGE, value.shape)).astype(value.dtype)
            for x, value in point.items()
        }
    )
    L = nearby.value(root)
    if np.triu(L, 1).any() or not np.array_equal(L.swapaxes(-1, -2), nearby.value(transposed)):
        return None
    signs = pt.switch(pt.diagonal(root, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return (root * signs[..., None, :]).reshape(shape)


def _solve_triangular(matrix: Variable, columns: Variable, size: int, is_lower: bool) -> Variable:
    """Return the inverse of a triangular matrix times some columns."""
    solved: dict[int, Variable] = {}
    for i in range(size) if is_lower else reversed(range(size)):
        rest = columns[..., i, :]
        for k, known in solved.items():
            rest = rest - matrix[..., i, k, None] * known
        solved[i] = rest / matrix[..., i, i, None]
    return pt.stack([solved[i] for i in range(size)], axis=-2)


def by_element(var: Variable, evaluator: Evaluator) -> Variable | None:
    """Return such an operation in terms of elementwise ones and sums, or None for any other."""
    op = core_op(var.owner)
    name = type(op).__name__
    if isinstance(op, Dot):
        left, right = var.owner.inputs
        return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
    is_root = op == StackOp("root") or (name == "Cholesky" and op.lower)
    is_solve = name == "SolveTriangular" and not op.unit_diagonal
    if not (is_root or is_solve):
        return None
    matrix, *others = var.owner.inputs
    size = evaluator.shape(matrix)[-1]
    if size > MAX_SIGNALS:
        return None
    if is_root:
        own = _known_root(matrix, evaluator)
        return _cholesky(matrix, size) if own is None else own
    if op.b_ndim == 1:
        return _solve_triangular(matrix, others[0][..., None], size, op.lower)[..., 0]
    return _solve_triangular(matrix, others[0], size, op.lower)

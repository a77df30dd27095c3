"""Small products, factorisations and solves of latent matrices, written out element by element."""

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.math import Dot

from ..._graph.evaluator import Evaluator
from ..._ops.covariance import StackOp
from ..latents.index_ops import core_op
from ..observations.terms import MAX_SIGNALS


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
        return _cholesky(matrix, size)
    if op.b_ndim == 1:
        return _solve_triangular(matrix, others[0][..., None], size, op.lower)[..., 0]
    return _solve_triangular(matrix, others[0], size, op.lower)

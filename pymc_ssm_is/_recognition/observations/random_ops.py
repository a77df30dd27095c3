"""Rewrite the random variables in a nonlinear transition as elementwise operations."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from ..._density.operations import DRAWS
from ..._graph.evaluator import Evaluator
from ..._graph.numpy_ops import node_function
from ..latents.affine_maps import numbered

#: The longest table that a latent may index. Each item is a branch of the compiled density.
_LONGEST_TABLE = 64


class Draw(ps.ScalarOp):
    """One draw per element of its last input, the *token*, which is latent but has no value."""

    __props__ = ("law", "number")

    def __init__(self, law: str, number: int) -> None:
        self.law = law
        self.number = number
        self.name = f"draw_{law}"

    def output_types(self, types: Sequence[ps.ScalarType]) -> list[ps.ScalarType]:
        return [ps.float64]


def _categorical(draw: Callable[..., Variable], p: Variable, size: int) -> Variable:
    """Draw a category, by counting the cumulative probabilities that lie below a uniform."""
    point = draw("uniform", 0.0, 1.0)
    below = 0.0
    steps = []
    for j in range(size - 1):
        below = below + p[..., j]
        steps.append(pt.switch(point > below, 1.0, 0.0))
    return reduce(add, steps, 0.0 * point)


#: By the name of the PyTensor variable, in terms of `draw(law, *parameters)`.
_COMPOSED: dict[str, Callable[..., Variable]] = {
    "t": lambda draw, nu, mu, sigma: mu + sigma * draw("standard_t", nu),
    "cauchy": lambda draw, mu, sigma: mu + sigma * draw("standard_t", 1.0),
    "halfnormal": lambda draw, mu, sigma: mu + sigma * abs(pt.log(draw("lognormal", 0.0, 1.0))),
    "invgamma": lambda draw, shape, scale: scale / draw("gamma", shape, 1.0),
    "bernoulli": lambda draw, p: draw("binomial", 1.0, p),
    "negative_binomial": lambda draw, n, p: draw("poisson", draw("gamma", n, (1 - p) / p)),
}
LAWS = sorted({*DRAWS, *_COMPOSED, "categorical", "normal"} - {"standard_t"})


def as_draw(
    op: RandomVariable,
    parameters: list[Variable],
    token: Variable,
    numbers: Iterator[int],
    evaluator: Evaluator,
) -> Variable | None:
    """Return a random variable in terms of `Draw`, or None if its law is not among `LAWS`."""

    def draw(law: str, *args: Variable | float) -> Variable:
        return Elemwise(Draw(law, next(numbers)))(*args, token)

    if op.name not in LAWS:
        return None
    if op.name == "categorical":
        return _categorical(draw, parameters[0], evaluator.shape(parameters[0])[-1])
    if op.name in _COMPOSED:
        return _COMPOSED[op.name](draw, *parameters)
    return draw(op.name, *parameters)


def written_lookup(var: Variable, evaluator: Evaluator) -> Variable | None:
    """If `var` is table[index] for a short table, return it as switches on the index."""
    node = var.owner
    if type(node.op).__name__ not in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return None
    if len(node.inputs) != 2 or not evaluator.roots(node.inputs[1]):
        return None
    table, index = node.inputs
    positions = numbered(evaluator.shape(table))
    first = 0 * evaluator.value(index)
    along_first_axis = np.array_equal(node_function(node)(positions, first)[0], positions[first])
    if not along_first_axis or len(positions) > _LONGEST_TABLE or index.dtype == "bool":
        return None
    if isinstance(index.type, ps.ScalarType):
        index = index.owner.inputs[0]
    index = pt.shape_padright(index, table.ndim - 1)
    value = table[-1] + 0 * index
    for j in range(len(positions) - 1):
        value = pt.switch(pt.eq(index, j), table[j], value)
    return value

"""A number for each of several problems side by side, which the processor treats in one step.

A sparse factorisation spends its time on indices, and no compiler can vectorise it. But problems
with one pattern share all their indices. `packs(matrix)` shows a matrix (n, WIDTH) as n *packs*, on
which + - * / and `max` work lane by lane. A float stands for the same number in all lanes. So a
kernel on packs reads like the same kernel on scalars.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from ..._arrays import Array
from ..compile.addresses import Typed
from ..compile.jit import MATRIX, VECTOR

#: The lanes of a pack: one register of AVX2, or two of NEON.
WIDTH = 4

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
#: In memory a pack is a packed structure, so that it may stand at any address.
_STORED = ir.LiteralStructType([_VECTOR], packed=True)

#: Writes the code of an operation, given its operands.
_Instruction = Callable[..., ir.Value]


class _Pack(types.Type):
    """Numba's type of a pack, to which a float converts."""

    def can_convert_from(self, typing: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if other == types.float64 else None

    def unify(self, typing: Context, other: types.Type) -> types.Type | None:
        return self if other == types.float64 else None


_PACK = _Pack("pymc_ssm_is_pack")


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    """How a pack is held in registers and in memory."""

    def __init__(self, manager: object, pack: _Pack) -> None:
        super().__init__(manager, pack, _VECTOR)

    def get_data_type(self) -> ir.Type:
        return _STORED

    def as_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.insert_value(_STORED(ir.Undefined), value, 0)

    def from_data(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.extract_value(value, 0)


@lower_cast(types.Float, _Pack)
def _repeat(_: BaseContext, builder: ir.IRBuilder, *types_and_value: Any) -> ir.Value:
    pack = _VECTOR(ir.Undefined)
    for lane in range(WIDTH):
        pack = builder.insert_element(pack, types_and_value[-1], cgutils.int32_t(lane))
    return pack


def _define(function: Callable[..., Any], instruction: _Instruction) -> None:
    """Teach Numba a function of two packs, or of a pack and a float."""

    def signature(first: types.Type, second: types.Type) -> Signature | None:
        operands = {first, second}
        is_ours = _PACK in operands and operands <= {_PACK, types.float64}
        return _PACK(_PACK, _PACK) if is_ours else None

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return instruction(builder, *args)

    type_callable(function)(lambda context: signature)
    lower_builtin(function, _Pack, _Pack)(generate)


def _larger(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """Write the code of `max`, which keeps a NaN in its first argument."""
    return builder.select(builder.fcmp_ordered("<", first, second), second, first)


for _plain, _in_place, _instruction in [
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
]:
    _define(_plain, _instruction)
    _define(_in_place, _instruction)
_define(max, _larger)


def _writer(item: types.Type, doubles: int) -> _Instruction:
    """Return what writes the code that shows a contiguous array as items of so many doubles."""
    vector_type = types.Array(item, 1, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        matrix = context.make_array(signature.args[0])(context, builder, args[0])
        vector = context.make_array(vector_type)(context, builder)  # which owns no memory
        vector.data = builder.bitcast(matrix.data, vector.data.type)
        vector.nitems = builder.udiv(matrix.nitems, cgutils.intp_t(doubles))
        vector.itemsize = builder.mul(matrix.itemsize, cgutils.intp_t(doubles))
        vector.shape = cgutils.pack_array(builder, [vector.nitems])
        vector.strides = cgutils.pack_array(builder, [vector.itemsize])
        return vector._getvalue()

    return generate


def _vector_view(item: types.Type, doubles: int) -> Callable[[Array], Array]:
    """Return a compiled function that shows a matrix so, and a vector as it is."""

    def view(typing: Context, matrix: types.Array) -> Typed | None:
        if matrix == VECTOR:
            return VECTOR(VECTOR), _writer(types.float64, 1)
        if matrix == MATRIX:
            return types.Array(item, 1, "C")(matrix), _writer(item, doubles)
        return None

    return cast(Callable[[Array], Array], intrinsic(view))


#: A matrix (n, WIDTH) as n packs. A vector stays as it is: it holds what all lanes share.
packs = _vector_view(_PACK, WIDTH)
#: Any matrix as one vector of its numbers.
flat = _vector_view(types.float64, 1)

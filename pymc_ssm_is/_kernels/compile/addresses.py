"""Call a compiled kernel through its address.

Numba copies a callee into every caller and optimises it again there. Under PyTensor and nutpie a
kernel has four or five such callers, so each new model would pay for the kernels several times.
Large kernels are therefore compiled once, cached on disk, and called through a pointer.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ..._arrays import Ints

#: What typing an intrinsic returns: its signature, and the function that writes its code.
Typed = tuple[Signature, Callable[..., ir.Value]]


def address_of(kernel: Dispatcher, signature: Signature) -> int:
    """Compile or load a kernel, and return where it is in this process."""
    kernel.compile(signature)
    result = kernel.overloads[signature.args]
    if result.signature.return_type != signature.return_type:
        raise TypeError(f"{kernel} has the signature {result.signature}, not {signature}")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _writable(given: types.Type) -> types.Type:
    # nutpie hands over read-only arrays, which look the same in memory.
    return given.copy(readonly=False) if isinstance(given, types.Array) else given


def caller(signature: Signature) -> Callable[..., Any]:
    """Return `call(address, args)`, by which compiled code runs a kernel of this signature."""

    def call(typing: Context, address: types.Integer, args: types.BaseTuple) -> Typed | None:
        """Type one call, or refuse if its arguments do not suit the signature."""
        conversions = list(zip(map(_writable, args), signature.args, strict=True))
        if any(typing.can_convert(given, wanted) is None for given, wanted in conversions):
            return None

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            """Write the call in Numba's own convention, passing on any exception."""
            pointer, packed = values
            convention = context.call_conv
            arguments = [
                context.cast(builder, value, given, wanted)
                for value, (given, wanted) in zip(
                    cgutils.unpack_tuple(builder, packed), conversions, strict=True
                )
            ]
            function_type = convention.get_function_type(signature.return_type, signature.args)
            function = builder.inttoptr(pointer, function_type.as_pointer())
            status, result = convention.call_function(
                builder, function, signature.return_type, signature.args, arguments
            )
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(types.int64, args), generate

    return cast(Callable[..., Any], intrinsic(call))


@intrinsic
def _pointer(typing: Context, address: types.Integer) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def _call_c(typing: Context, address: types.Integer, args: types.BaseTuple) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        whole = ir.IntType(64)
        function_type = ir.FunctionType(whole, [whole] * len(args))
        function = builder.inttoptr(values[0], function_type.as_pointer())
        return builder.call(function, cgutils.unpack_tuple(builder, values[1]))

    return types.int64(types.int64, types.UniTuple(types.int64, len(args))), generate


@intrinsic
def _exchange(typing: Context, array: types.Array, value: types.Integer) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        first = context.make_array(array)(context, builder, values[0]).data
        return builder.atomic_rmw("xchg", first, values[1], "acq_rel")

    return types.int64(array, types.int64), generate


#: For compiled code: `exchange(array, value)` sets the first item and returns what that was, with
#: no other thread in between.
exchange = cast(Callable[[Ints, int], int], _exchange)
#: For compiled code: `pointer(address)` is what `numba.carray` takes.
pointer = cast(Callable[[int], Any], _pointer)
#: For compiled code: `call_c(address, args)` runs a C function from whole numbers to one.
call_c = cast(Callable[[int, tuple[int, ...]], int], _call_c)


def publish(name: str, table: Ints) -> Callable[[], Ints]:
    """Return a function by which compiled code finds `table`, which must live for ever.

    The code holds only the name, so it can be cached on disk although the table differs from
    process to process.
    """
    binding.add_symbol(name, table.ctypes.data)
    size = table.size

    @intrinsic
    def locate(typing: Context) -> Typed:
        def generate(context: BaseContext, builder: ir.IRBuilder, *_: object) -> ir.Value:
            known = builder.module.globals.get(name)
            return known or ir.GlobalVariable(builder.module, ir.IntType(64), name)

        return types.CPointer(types.int64)(), generate

    def find() -> Ints:
        return numba.carray(locate(), size)

    return cast(Callable[[], Ints], numba.njit(inline="always")(find))

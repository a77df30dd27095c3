"""The likelihood under PyTensor's JAX backend, as a callback with a gradient of its own.

NumPyro and BlackJAX differentiate the compiled log density with JAX, so the callback's second
output is its rule for that.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np


def _as_jax(op: Any, **kwargs: object) -> Callable[..., tuple[Any, Any]]:
    """Return an Op of `likelihood` as a JAX function."""
    import jax

    def call(own: Any, inputs: Any, *tables: Any) -> Any:
        size = inputs.size if own.gradient else 0
        outputs = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in ((), (size,)))
        return jax.pure_callback(own.evaluate, outputs, inputs, *tables, vmap_method="sequential")

    def both(inputs: Any, *tables: Any) -> Any:
        return call(op, inputs, *tables)

    def with_tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        value, gradient = call(op.with_gradient(True), *primals)
        second = gradient if op.gradient else gradient[:0]
        # There is no Hessian. A NaN says so where 0 would pass for one.
        return (value, second), (gradient @ tangents[0], np.nan * tangents[0][: second.size])

    function = jax.custom_jvp(both)
    function.defjvp(with_tangents)
    return cast(Callable[..., tuple[Any, Any]], function)


@functools.cache
def register(op_type: type) -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(op_type)(_as_jax)

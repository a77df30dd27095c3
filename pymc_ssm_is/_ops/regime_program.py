"""The kernels that sum discrete variables out, as calls from Python and as a PyTensor Op."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .._arrays import Array, Index, Ints
from .._kernels.compile import jit
from .._kernels.compile.addresses import address_of, caller, publish
from .._kernels.posterior.handles import call_from_python
from .._kernels.regimes import likelihood, recursions
from .._kernels.regimes.structures import Tables
from .._types import TensorLike
from .compiled_functions import CompiledFunction
from .likelihood import LikelihoodOp

_call_evaluate = caller(likelihood.SIGNATURE)
_NO_GRADIENT = np.zeros(0)
_ADDRESS: list[int] = []


class SummedLikelihood(CompiledFunction):
    """The log-likelihood as a function of so many inputs, for one thread."""

    def __init__(self, tables: Tables, inputs: int) -> None:
        state = likelihood.Summing(tables, likelihood.new_work(tables, inputs))
        super().__init__(likelihood.summed, state)

    def _address(self, kernel: Callable[..., float]) -> int:
        """Return the one address that serves all models. Typing the state takes a millisecond."""
        if not _ADDRESS:
            _ADDRESS.append(super()._address(kernel))
        return _ADDRESS[0]

    def value(self, inputs: Array) -> float:
        """Return it without its gradient."""
        return call_from_python(*self.handle, np.array(inputs, dtype=float), _NO_GRADIENT)

    def draw(self, key: int, paths: Ints) -> None:
        """Fill each row with a draw of all variables, at the inputs of the last call."""
        likelihood.draw_paths(self.state.W.backward, self.state.W.last, key, paths)

    def log_probability(self, path: Ints) -> float:
        """Return that with which `draw` gives a path."""
        backward, last = self.state.W.backward, self.state.W.last
        regimes = backward.shape[1] // last.size
        windows, weight = path.copy(), regimes
        for lag in range(1, path.size):
            if weight == backward.shape[1]:
                break
            windows[lag:] += weight * path[:-lag]
            weight *= regimes
        chances = backward[np.arange(path.size), windows]
        return float(np.log(chances).sum() + np.log(last[windows[-1] % last.size]))


def log_messages(tables: Array, states: int) -> tuple[Array, Array, Array]:
    """Return the outputs of `recursions.messages` for tables (draws, steps, windows)."""
    draws, steps, _ = tables.shape
    before, after = np.empty((2, draws, steps, states))
    scales = np.empty((draws, steps))
    recursions.messages(np.ascontiguousarray(tables), before, after, scales)
    return before, after, scales


class RegimeLikelihood(LikelihoodOp):
    """The same likelihood, of the inputs and the arrays of `Tables`."""

    __props__ = ()

    def make_node(self, *inputs: TensorLike) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dscalar(), pt.dvector()])

    def evaluate(self, *arrays: np.ndarray) -> tuple[Array, Array]:
        inputs, *tables = (np.require(x, requirements=["C", "W"]) for x in arrays)
        value, gradient = SummedLikelihood(Tables(*tables), inputs.size)(inputs)
        return np.asarray(value), gradient


@functools.cache  # also keeps the address alive, as `publish` needs
def kernel_address() -> Ints:
    """Compile or load what the Op calls under Numba."""
    return np.array([address_of(likelihood.evaluate, likelihood.SIGNATURE)])


@register_funcify_and_cache_key(RegimeLikelihood)
def _funcify(
    op: RegimeLikelihood, node: Apply | None = None, **kwargs: object
) -> tuple[Callable[..., tuple[Array, Array]], str]:
    """Return the Op as a Numba function, and the key under which PyTensor may cache it."""
    key = jit.digest(jit.DIGEST, Path(__file__).read_bytes())
    find_address = publish(f"pymc_ssm_is_regimes_{key}", kernel_address())

    def regime_likelihood(
        inputs: Array,
        sizes: Ints,
        batches: Ints,
        listings: Ints,
        columns: Ints,
        code: Index,
        constants: Array,
        results: Index,
        steps: Index,
        gathers: Index,
        result_of: Index,
        numbers: Array,
    ) -> tuple[Array, Array]:
        whole = np.ascontiguousarray
        layout = (whole(sizes), whole(batches), whole(listings), whole(columns))
        program = (whole(code), whole(constants), whole(results))
        data = (whole(steps), whole(gathers), whole(result_of), whole(numbers))
        gradient = np.empty(inputs.size)
        tables = Tables(*(layout + program + data))
        value = _call_evaluate(find_address()[0], (tables, whole(inputs), gradient))
        return np.asarray(value), gradient

    regime_likelihood.__name__ = regime_likelihood.__qualname__ = f"regime_likelihood_{key}"
    return numba_njit(regime_likelihood), key


def summed_log_likelihood(tables: Tables, inputs: Variable) -> Variable:
    """Return its graph. The tables are shared variables, so compiled code serves all data."""
    shared = [
        pytensor.shared(array, name=f"_ssm_{name}", borrow=True)
        for name, array in zip(Tables._fields, tables, strict=True)
    ]
    value, _ = RegimeLikelihood()(inputs, *shared)
    return value

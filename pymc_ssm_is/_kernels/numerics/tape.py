"""A small function and its gradient, from a list of scalar operations.

The priors and transforms of a model are a few hundred such operations. As calls of NumPy they take
longer than many a likelihood, and PyTensor takes seconds to compile them. This interpreter is
compiled once for all models.

`code` has a row for each operation. `work` has a column for each *slot*, which holds one number.
The first slots are the function's arguments.
"""

import enum
import math

from ..._arrays import Array, Index
from ..compile.jit import entry, inline
from . import special

#: The columns of `code`.
KIND, RESULT, FIRST, SECOND = range(4)
#: The rows of `work`: a number, its adjoint, and its derivatives by the two operands behind it.
VALUE, BAR, BY_FIRST, BY_SECOND = range(4)
WORK_ROWS = 4
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Kind(enum.IntEnum):
    """An operation on a and b. Truth is 1 or 0, and a function of a alone ignores b."""

    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    POW = enum.auto()
    #: a where b is true, and otherwise 0, even if a is NaN.
    KEEP = enum.auto()
    MAX = enum.auto()
    LESS = enum.auto()
    AT_MOST = enum.auto()
    EQUAL = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    SQRT = enum.auto()
    SIGMOID = enum.auto()
    SOFTPLUS = enum.auto()
    TANH = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    ERF = enum.auto()
    ERFC = enum.auto()
    GAMMALN = enum.auto()


@inline
def _of_one(kind: int, a: float) -> tuple[float, float]:
    """Return a function of one number, and its derivative."""
    if kind == Kind.EXP:
        return math.exp(a), math.exp(a)
    if kind == Kind.EXPM1:
        return math.expm1(a), math.exp(a)
    if kind == Kind.LOG:
        return math.log(a), 1.0 / a
    if kind == Kind.LOG1P:
        return math.log1p(a), 1.0 / (1.0 + a)
    if kind == Kind.SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a)
    if kind == Kind.SIGMOID:
        return special.sigmoid(a), special.sigmoid(a) * special.sigmoid(-a)
    if kind == Kind.SOFTPLUS:
        return special.softplus(a), special.sigmoid(a)
    if kind == Kind.TANH:
        return math.tanh(a), 1.0 - math.tanh(a) ** 2
    if kind == Kind.SIN:
        return math.sin(a), math.cos(a)
    if kind == Kind.COS:
        return math.cos(a), -math.sin(a)
    if kind == Kind.ERF:
        return math.erf(a), _TWO_OVER_ROOT_PI * math.exp(-a * a)
    if kind == Kind.ERFC:
        return math.erfc(a), -_TWO_OVER_ROOT_PI * math.exp(-a * a)
    return math.lgamma(a), special.polygamma(0, a)


@inline
def _of_two(kind: int, a: float, b: float) -> tuple[float, float, float]:
    """Return the result of any operation, and its derivatives by a and by b."""
    if kind == Kind.ADD:
        return a + b, 1.0, 1.0
    if kind == Kind.SUB:
        return a - b, 1.0, -1.0
    if kind == Kind.MUL:
        return a * b, b, a
    if kind == Kind.DIV:
        return a / b, 1.0 / b, -a / b / b
    if kind == Kind.POW:
        power = math.pow(a, b)
        return power, b * math.pow(a, b - 1.0), power * math.log(a) if power != 0.0 else 0.0
    if kind == Kind.KEEP:
        return (a, 1.0, 0.0) if b != 0.0 else (0.0, 0.0, 0.0)
    if kind == Kind.MAX:
        return (b, 0.0, 1.0) if a < b or math.isnan(b) else (a, 1.0, 0.0)
    if kind == Kind.LESS:
        return 1.0 * (a < b), 0.0, 0.0
    if kind == Kind.AT_MOST:
        return 1.0 * (a <= b), 0.0, 0.0
    if kind == Kind.EQUAL:
        return 1.0 * (a == b), 0.0, 0.0
    value, slope = _of_one(kind, a)
    return value, slope, 0.0


@entry
def run(code: Index, outputs: Index, work: Array, x: Array, out: Array) -> float:
    """Return the first of the slots `outputs` at x, and put the others into `out`."""
    for i in range(x.size):
        work[VALUE, i] = x[i]
    for i in range(code.shape[0]):
        a, b = work[VALUE, code[i, FIRST]], work[VALUE, code[i, SECOND]]
        slot = code[i, RESULT]
        work[VALUE, slot], work[BY_FIRST, slot], work[BY_SECOND, slot] = _of_two(
            code[i, KIND], a, b
        )
    for i in range(out.size):
        out[i] = work[VALUE, outputs[1 + i]]
    return work[VALUE, outputs[0]]


@entry
def pull_back(code: Index, outputs: Index, work: Array, out_bar: Array, gradient: Array) -> bool:
    """After `run`, find the gradient of its result plus out_bar . out. Return if that is finite."""
    for slot in range(work.shape[1]):
        work[BAR, slot] = 0.0
    work[BAR, outputs[0]] = 1.0
    for i in range(out_bar.size):
        work[BAR, outputs[1 + i]] += out_bar[i]
    for i in range(code.shape[0] - 1, -1, -1):
        slot = code[i, RESULT]
        bar = work[BAR, slot]
        if bar != 0.0:  # a branch that was not taken may have any derivative
            if work[BY_FIRST, slot] != 0.0:
                work[BAR, code[i, FIRST]] += bar * work[BY_FIRST, slot]
            if work[BY_SECOND, slot] != 0.0:
                work[BAR, code[i, SECOND]] += bar * work[BY_SECOND, slot]
    is_finite = True
    for i in range(gradient.size):
        gradient[i] = work[BAR, i]
        is_finite &= math.isfinite(gradient[i])
    return is_finite

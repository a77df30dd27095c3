"""A function and its gradient, from a list of scalar operations.

The priors and transforms of a model are hundreds or thousands of such operations. As calls of NumPy
they take longer than many a likelihood, and PyTensor takes seconds to compile them. This
interpreter is compiled once for all models.

Each *slot* holds one number: an argument, a constant, or the result of an operation on earlier
slots. The first slots are the arguments. A *block* is a run of slots with one kind of operation, so
that it is dispatched once.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index, Mask
from ..compile.jit import entry, inline, loop
from . import special
from .vectors import add_scaled, dot

#: The columns of `blocks`. The last two say whether any of that operand's slots is no constant.
KIND, START, STOP, DEPTH, FIRST_VARIES, SECOND_VARIES = range(6)
#: The rows of `operands`.
FIRST, SECOND = range(2)
#: The rows of `work`: a number, its adjoint, and for a function of one number its derivative.
VALUE, BAR, SLOPE = range(3)
WORK_ROWS = 3
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Kind(enum.IntEnum):
    """An operation on a and b. Truth is 1 or 0. Those from COPY on are functions of a alone."""

    ARGUMENT = enum.auto()
    CONSTANT = enum.auto()
    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    POW = enum.auto()
    #: The scaled Bessel function of b, of the constant order a.
    IVE = enum.auto()
    #: The inner product of DEPTH slots from a on, with as many from b on.
    DOT = enum.auto()
    #: a where b is true, and otherwise 0, even if a is NaN.
    KEEP = enum.auto()
    MAX = enum.auto()
    LESS = enum.auto()
    AT_MOST = enum.auto()
    EQUAL = enum.auto()
    COPY = enum.auto()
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
    ARCTAN = enum.auto()
    ARCSINH = enum.auto()
    ERF = enum.auto()
    ERFC = enum.auto()
    ERFCX = enum.auto()
    GAMMALN = enum.auto()
    #: To the nearest whole number, and at a tie to the even one.
    ROUND = enum.auto()


class Code(NamedTuple):
    """A tape, with the memory for one thread."""

    blocks: Index
    operands: Index  # (2, slots)
    outputs: Index
    work: Array  # (WORK_ROWS, slots)


@loop
def _rare(kind: int, a: float) -> tuple[float, float]:
    """Return a function that has no loop of its own, and its derivative."""
    if kind == Kind.ROUND:
        return np.rint(a), 0.0
    if kind == Kind.SIN:
        return math.sin(a), math.cos(a)
    if kind == Kind.COS:
        return math.cos(a), -math.sin(a)
    if kind == Kind.ARCTAN:
        return math.atan(a), 1.0 / (1.0 + a * a)
    if kind == Kind.ARCSINH:
        return math.asinh(a), 1.0 / math.hypot(1.0, a)
    if kind == Kind.ERF:
        return math.erf(a), _TWO_OVER_ROOT_PI * math.exp(-a * a)
    if kind == Kind.ERFC:
        return math.erfc(a), -_TWO_OVER_ROOT_PI * math.exp(-a * a)
    if kind == Kind.ERFCX:
        return special.erfcx(a), 2.0 * a * special.erfcx(a) - _TWO_OVER_ROOT_PI
    return math.lgamma(a), special.polygamma(0, a)


@loop
def _of_one(kind: int, x: Array, slope: Array) -> None:
    """Apply a function in place, and fill in its derivatives."""
    if kind == Kind.COPY:
        for i in range(x.size):
            slope[i] = 1.0
    elif kind == Kind.EXP:
        for i in range(x.size):
            x[i] = slope[i] = special.exp(x[i])
    elif kind == Kind.EXPM1:
        for i in range(x.size):
            x[i], slope[i] = special.expm1(x[i]), special.exp(x[i])
    elif kind == Kind.LOG:
        for i in range(x.size):
            x[i], slope[i] = special.log(x[i]), 1.0 / x[i]
    elif kind == Kind.LOG1P:
        for i in range(x.size):
            x[i], slope[i] = special.log1p(x[i]), 1.0 / (1.0 + x[i])
    elif kind == Kind.SQRT:
        for i in range(x.size):
            x[i] = math.sqrt(x[i])
            slope[i] = 0.5 / x[i]
    elif kind == Kind.SIGMOID:
        for i in range(x.size):
            x[i], slope[i] = special.sigmoid(x[i]), special.sigmoid(x[i]) * special.sigmoid(-x[i])
    elif kind == Kind.SOFTPLUS:
        for i in range(x.size):
            x[i], slope[i] = special.softplus(x[i]), special.sigmoid(x[i])
    elif kind == Kind.TANH:
        for i in range(x.size):
            less_one = special.expm1(-2.0 * abs(x[i]))
            x[i] = math.copysign(less_one / (2.0 + less_one), x[i])
            slope[i] = 1.0 - x[i] * x[i]
    else:
        for i in range(x.size):
            x[i], slope[i] = _rare(kind, x[i])


@loop
def _of_two(kind: int, depth: int, a: Index, b: Index, value: Array, out: Array) -> None:
    """Work out a block in order, since a running sum reads its own results."""
    if kind == Kind.ADD:
        for i in range(out.size):
            out[i] = value[a[i]] + value[b[i]]
    elif kind == Kind.SUB:
        for i in range(out.size):
            out[i] = value[a[i]] - value[b[i]]
    elif kind == Kind.MUL:
        for i in range(out.size):
            out[i] = value[a[i]] * value[b[i]]
    elif kind == Kind.DIV:
        for i in range(out.size):
            out[i] = value[a[i]] / value[b[i]]
    elif kind == Kind.POW:
        for i in range(out.size):
            out[i] = math.pow(value[a[i]], value[b[i]])
    elif kind == Kind.IVE:
        for i in range(out.size):
            out[i] = special.ive(value[a[i]], value[b[i]])
    elif kind == Kind.DOT:
        for i in range(out.size):
            out[i] = dot(value[a[i] : a[i] + depth], value[b[i] :])
    elif kind == Kind.KEEP:
        for i in range(out.size):
            out[i] = special.select(value[b[i]], value[a[i]], 0.0)
    elif kind == Kind.MAX:
        for i in range(out.size):
            out[i] = value[b[i]] if _takes_second(value[a[i]], value[b[i]]) else value[a[i]]
    elif kind == Kind.LESS:
        for i in range(out.size):
            out[i] = 1.0 * (value[a[i]] < value[b[i]])
    elif kind == Kind.AT_MOST:
        for i in range(out.size):
            out[i] = 1.0 * (value[a[i]] <= value[b[i]])
    else:
        for i in range(out.size):
            out[i] = 1.0 * (value[a[i]] == value[b[i]])


@inline
def _takes_second(a: float, b: float) -> bool:
    return a < b or math.isnan(b)


@inline
def _chain(bar: float, slope: float) -> float:
    """Return their product. A branch that was not taken may have any derivative."""
    return bar * slope if (bar != 0.0) & (slope != 0.0) else 0.0


@inline
def _slopes(kind: int, a: float, b: float, result: float) -> tuple[float, float]:
    """Return the derivatives of an operation by a and by b."""
    if kind == Kind.ADD:
        return 1.0, 1.0
    if kind == Kind.SUB:
        return 1.0, -1.0
    if kind == Kind.MUL:
        return b, a
    if kind == Kind.DIV:
        inverse = 1.0 / b
        return inverse, -result * inverse
    if kind == Kind.KEEP:
        return 1.0 * (b != 0.0), 0.0
    if kind == Kind.MAX:
        return (0.0, 1.0) if _takes_second(a, b) else (1.0, 0.0)
    if kind == Kind.IVE:
        return 0.0, special.ive(a + 1.0, b) + (a / b - 1.0) * result
    return b * math.pow(a, b - 1.0), result * math.log(a) if result != 0.0 else 0.0


@inline
def _of_two_rev(kind: int, block: Index, operands: Index, value: Array, bar: Array) -> None:
    """Reverse `_of_two`. Inlined with a known kind, it is a loop without branches."""
    start, stop = block[START] + 0, block[STOP] + 0
    first, second = operands[FIRST, start:stop], operands[SECOND, start:stop]
    result, result_bar = value[start:stop], bar[start:stop]
    first_varies, second_varies = block[FIRST_VARIES], block[SECOND_VARIES]
    for i in range(result.size - 1, -1, -1):
        a, b, own = first[i], second[i], result_bar[i]
        by_a, by_b = _slopes(kind, value[a], value[b], result[i])
        if first_varies:
            bar[a] += _chain(own, by_a)
        if second_varies:
            bar[b] += _chain(own, by_b)


@loop
def _block_rev(block: Index, operands: Index, work: Array) -> None:
    """Add the adjoints of a block to those of its operands."""
    value, bar, slope = work[VALUE], work[BAR], work[SLOPE]
    kind, depth = block[KIND], block[DEPTH]
    if kind >= Kind.COPY:
        for i in range(block[START], block[STOP]):
            bar[operands[FIRST, i]] += _chain(bar[i], slope[i])
    elif kind == Kind.DOT:
        for i in range(block[START], block[STOP]):
            a, b = operands[FIRST, i], operands[SECOND, i]
            if block[FIRST_VARIES] and bar[i] != 0.0:
                add_scaled(bar[a : a + depth], bar[i], value[b : b + depth])
            if block[SECOND_VARIES] and bar[i] != 0.0:
                add_scaled(bar[b : b + depth], bar[i], value[a : a + depth])
    elif kind == Kind.ADD:
        _of_two_rev(Kind.ADD.value, block, operands, value, bar)
    elif kind == Kind.SUB:
        _of_two_rev(Kind.SUB.value, block, operands, value, bar)
    elif kind == Kind.MUL:
        _of_two_rev(Kind.MUL.value, block, operands, value, bar)
    elif kind < Kind.LESS:
        _of_two_rev(kind + 0, block, operands, value, bar)


@entry
def run(blocks: Index, operands: Index, outputs: Index, work: Array, x: Array, out: Array) -> float:
    """Return the first of the slots `outputs` at x, and put the others into `out`."""
    value = work[VALUE]
    for i in range(x.size):
        value[i] = x[i]
    for block in blocks:
        start, stop = block[START], block[STOP]
        a, b, results = operands[FIRST, start:stop], operands[SECOND, start:stop], value[start:stop]
        if block[KIND] < Kind.COPY:
            _of_two(block[KIND], block[DEPTH], a, b, value, results)
            continue
        for i in range(results.size):
            results[i] = value[a[i]]
        _of_one(block[KIND], results, work[SLOPE, start:stop])
    for i in range(out.size):
        out[i] = value[outputs[1 + i]]
    return value[outputs[0]]


@entry
def pull_back(
    blocks: Index, operands: Index, outputs: Index, work: Array, out_bar: Array, gradient: Array
) -> bool:
    """After `run`, find the gradient of its result plus out_bar . out. Return if that is finite."""
    bar = work[BAR]
    for i in range(gradient.size):
        bar[i] = 0.0
    for block in blocks:  # nothing reads the adjoint of a constant
        for i in range(block[START], block[STOP]):
            bar[i] = 0.0
    bar[outputs[0]] += 1.0
    for i in range(out_bar.size):
        bar[outputs[1 + i]] += out_bar[i]
    for k in range(len(blocks) - 1, -1, -1):
        _block_rev(blocks[k], operands, work)
    is_finite = True
    for i in range(gradient.size):
        gradient[i] = bar[i]
        is_finite &= math.isfinite(gradient[i])
    return is_finite


@entry
def mark_operands(operands: Index, depth: Index, is_needed: Mask) -> None:
    """Mark all slots that the marked ones are worked out from. A depth of 0 marks no operation."""
    for slot in range(is_needed.size - 1, -1, -1):
        for k in range(depth[slot] if is_needed[slot] else 0):
            is_needed[operands[FIRST, slot] + k] = is_needed[operands[SECOND, slot] + k] = True

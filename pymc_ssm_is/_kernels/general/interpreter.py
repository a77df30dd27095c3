"""Work a list of instructions out at many points at once.

Each row of `work` holds one intermediate value, with a column for each point. An instruction is a
short loop that the compiler vectorises, so its dispatch costs little beside its arithmetic.
"""

import enum
import math

from ..._arrays import Array, Index
from ..compile.jit import loop
from ..numerics import incomplete, special

#: The columns of an instruction: its operation, and the rows of its result and of its operands.
OPERATION, RESULT, FIRST, SECOND, THIRD, FOURTH = range(6)
INSTRUCTION_WIDTH = 6


class Operation(enum.IntEnum):
    """Those of `_density.operations`, by the same names, and a number from the constants."""

    CONST = enum.auto()
    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    NEG = enum.auto()
    SWITCH = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    SQRT = enum.auto()
    SIGMOID = enum.auto()
    SOFTPLUS = enum.auto()
    LT = enum.auto()
    LE = enum.auto()
    EQ = enum.auto()
    AND = enum.auto()
    OR = enum.auto()
    ABS = enum.auto()
    FROZEN = enum.auto()
    POW = enum.auto()
    LOG1MEXP = enum.auto()
    GAMMALN = enum.auto()
    POLYGAMMA = enum.auto()
    ERF = enum.auto()
    ERFC = enum.auto()
    ERFCX = enum.auto()
    I0E = enum.auto()
    I1E = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TANH = enum.auto()
    ARCTAN = enum.auto()
    ARCSINH = enum.auto()
    LOG_GAMMA_PART = enum.auto()
    LOG_GAMMA_PART_BY_A = enum.auto()
    LOG_BETA_PART = enum.auto()
    LOG_BETA_PART_BY = enum.auto()


@loop
def _rare(operation: int, a: float, b: float, c: float, d: float) -> float:
    """Return the result of an operation that has no loop of its own."""
    if operation == Operation.OR:
        return 1.0 * (a != 0.0 or b != 0.0)
    if operation == Operation.ABS:
        return abs(a)
    if operation == Operation.FROZEN:
        return a
    if operation == Operation.POW:
        return math.pow(a, b)
    if operation == Operation.LOG1MEXP:
        return special.log1mexp(a)
    if operation == Operation.GAMMALN:
        return math.lgamma(a)
    if operation == Operation.POLYGAMMA:
        return special.polygamma(int(a), b)
    if operation == Operation.ERF:
        return math.erf(a)
    if operation == Operation.ERFC:
        return math.erfc(a)
    if operation == Operation.ERFCX:
        return special.erfcx(a)
    if operation == Operation.I0E:
        return special.scaled_bessel(0, a)
    if operation == Operation.I1E:
        return special.scaled_bessel(1, a)
    if operation == Operation.SIN:
        return math.sin(a)
    if operation == Operation.COS:
        return math.cos(a)
    if operation == Operation.TANH:
        return math.tanh(a)
    if operation == Operation.ARCTAN:
        return math.atan(a)
    if operation == Operation.ARCSINH:
        return math.asinh(a)
    if operation <= Operation.LOG_GAMMA_PART_BY_A:
        value, slope = incomplete.log_gamma_part(a, b, c != 0.0)
        return value if operation == Operation.LOG_GAMMA_PART else slope
    by_second = operation == Operation.LOG_BETA_PART_BY and d != 0.0
    value, slope = incomplete.log_beta_part(a, b, c, by_second)
    return value if operation == Operation.LOG_BETA_PART else slope


@loop
def run(code: Index, constants: Array, work: Array, points: int) -> None:
    """Carry the instructions out on the first columns of `work`."""
    for line in range(len(code)):
        operation = code[line, OPERATION]
        out = work[code[line, RESULT]]
        if operation == Operation.CONST:
            constant = constants[code[line, FIRST]]
            for n in range(points):
                out[n] = constant
            continue
        a, b = work[code[line, FIRST]], work[code[line, SECOND]]
        if operation == Operation.MUL:
            for n in range(points):
                out[n] = a[n] * b[n]
        elif operation == Operation.ADD:
            for n in range(points):
                out[n] = a[n] + b[n]
        elif operation == Operation.SUB:
            for n in range(points):
                out[n] = a[n] - b[n]
        elif operation == Operation.DIV:
            for n in range(points):
                out[n] = a[n] / b[n]
        elif operation == Operation.NEG:
            for n in range(points):
                out[n] = -a[n]
        elif operation == Operation.SWITCH:
            c = work[code[line, THIRD]]
            for n in range(points):
                out[n] = special.select(a[n], b[n], c[n])
        elif operation == Operation.EXP:
            for n in range(points):
                out[n] = special.exp(a[n])
        elif operation == Operation.EXPM1:
            for n in range(points):
                out[n] = special.expm1(a[n])
        elif operation == Operation.LOG:
            for n in range(points):
                out[n] = special.log(a[n])
        elif operation == Operation.LOG1P:
            for n in range(points):
                out[n] = special.log1p(a[n])
        elif operation == Operation.SQRT:
            for n in range(points):
                out[n] = math.sqrt(a[n])
        elif operation == Operation.SIGMOID:
            for n in range(points):
                out[n] = special.sigmoid(a[n])
        elif operation == Operation.SOFTPLUS:
            for n in range(points):
                out[n] = special.softplus(a[n])
        elif operation == Operation.LT:
            for n in range(points):
                out[n] = 1.0 * (a[n] < b[n])
        elif operation == Operation.LE:
            for n in range(points):
                out[n] = 1.0 * (a[n] <= b[n])
        elif operation == Operation.EQ:
            for n in range(points):
                out[n] = 1.0 * (a[n] == b[n])
        elif operation == Operation.AND:
            for n in range(points):
                out[n] = 1.0 * ((a[n] != 0.0) & (b[n] != 0.0))
        else:
            c, d = work[code[line, THIRD]], work[code[line, FOURTH]]
            for n in range(points):
                out[n] = _rare(operation, a[n], b[n], c[n], d[n])

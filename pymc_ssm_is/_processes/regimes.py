"""A Markov chain on a few regimes."""

import math

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph import Variable

from .._errors import ModelError
from .._graph.evaluator import Evaluator
from .._types import Dims, Shape, ShapeLike, TensorLike
from .markov import REGIMES_OP_NAME, ROUNDING, Chain, places

#: Added to each transition, so that a chain that cannot leave some regime has a stationary law.
_LEAK = 1e-100


def fault_in(name: str, argument: str, values: np.ndarray) -> str | None:
    """Return a message unless the last axis of an argument of `Regimes` holds probabilities."""
    is_bad = ~(values >= 0).all(axis=-1) | ~(abs(values.sum(axis=-1) - 1) <= ROUNDING)
    if not is_bad.any():
        return None
    place = np.argwhere(is_bad)[0]
    row = values[*place]
    problem = f"sums to {row.sum():.6g}" if (row >= 0).all() else "is not all at least 0"
    shown = np.array2string(row, precision=4, threshold=8)
    message = f"`{argument}` of '{name}' is not stochastic: "
    if argument == "initial":
        return f"{message}{shown} {problem}. Give it the probability of each regime."
    by_column = (abs(values.sum(axis=-2) - 1) <= ROUNDING).all() and (values >= 0).all()
    advice = "Its columns sum to 1, so transpose it." if by_column else "Let each row sum to 1."
    return (
        f"{message}row {place[-1]}, {shown}, {problem}. Row i holds the probabilities of the "
        f"regimes that follow regime i. {advice}"
    )


def unreached(name: str, transition: np.ndarray, initial: np.ndarray) -> str | None:
    """Return a message if the default start keeps the chain out of some regime for good."""
    regimes = initial.shape[-1]
    start = initial.reshape(-1, regimes).max(axis=0)
    may_follow = transition.reshape(-1, regimes, regimes).max(axis=0) > 0
    is_reached = start > math.sqrt(_LEAK)
    for _ in range(regimes):
        is_reached |= may_follow[is_reached].any(axis=0)
    missed = np.flatnonzero(~is_reached & (start > 0))  # only the user's own `initial` has zeros
    if not missed.size:
        return None
    example = [int(i == missed[0]) for i in range(regimes)]
    return (
        f"'{name}' is never in regime {missed[0]}. It starts in its stationary law, and cannot "
        f"return to that regime. Give it a start, as in initial={example}."
    )


def _stationary(transition: Variable, regimes: int) -> Variable:
    """Return the stationary law, by the elimination of Grassmann, Taksar and Heyman (1985).

    It subtracts nothing, and so is accurate for regimes that are hardly ever left.
    """
    P, into = transition + _LEAK, []
    for last in range(regimes - 1, 0, -1):  # watch the chain only while it is below `last`
        leaving = P[..., last, :last]
        into.append(P[..., :last, last] / leaving.sum(-1, keepdims=True))
        if last > 1:
            P = P[..., :last, :last] + into[-1][..., :, None] * leaving[..., None, :]
    law = pt.ones_like(transition[..., 0, :1])
    for flow in reversed(into):
        law = pt.concatenate([law, (law * flow).sum(-1, keepdims=True)], axis=-1)
        law /= law.sum(-1, keepdims=True)
    return law


def _fits(shape: Shape, series: Shape) -> bool:
    """Return whether some leading axes broadcast to those of the series."""
    pairs = zip(shape[::-1], series[::-1], strict=False)
    return len(shape) <= len(series) and all(own in (1, wanted) for own, wanted in pairs)


def _is_by_step(name: str, given: Shape, shape: Shape) -> bool:
    """Return whether the axis before a transition's last two is time. Refuse any other shape."""
    *series, times = shape
    if len(given) < 2 or given[-1] != given[-2]:
        raise ModelError(
            f"`transition` of '{name}' has the shape {given}. Its last two axes must be a square "
            "matrix, with a row and a column for each regime."
        )
    leading = given[:-2]
    by_step = (
        bool(leading) and leading[-1] in (1, times - 1, times) and _fits(leading[:-1], (*series,))
    )
    by_series = _fits(leading, (*series,))
    if by_step and by_series and any(n > 1 for n in leading):
        raise ModelError(
            f"`transition` of '{name}' has the shape {given}, which fits both its series and its "
            f"times {shape}. Give it all {len(shape) + 2} axes, as in transition[..., None, :, :] "
            "for one matrix in each series, or transition[None] for one at each step."
        )
    if not (by_step or by_series):
        raise ModelError(
            f"`transition` of '{name}' has the shape {given}, which does not fit a chain of shape "
            f"{shape}. Give it one matrix, one for each series, or one for each of the "
            f"{times - 1} steps or {times} times."
        )
    return by_step


def _checked(logp: Variable, *laws: Variable) -> Variable:
    """Return a log density that is -inf unless all these are probabilities."""
    errors = [pt.max(abs(x.sum(-1) - 1)) <= ROUNDING for x in laws]
    signs = [pt.min(x) >= 0 for x in laws]
    return check_parameters(logp, *errors, *signs, msg="probabilities sum to 1")


def _logp(value: Variable, *parameters: Variable) -> Variable:
    """Return the log probability of each regime given the one before."""
    transition, initial, regimes, _ = parameters[value.ndim :]
    path = pt.clip(value, 0, regimes - 1)  # a Metropolis step may propose any whole number
    first = initial[*places(initial, value.ndim - 1), path[..., 0]][..., None]
    later = transition[*places(transition, value.ndim), path[..., :-1], path[..., 1:]]
    logp = pt.log(pt.concatenate([first, later], axis=-1))
    return _checked(pt.switch(pt.eq(value, path), logp, -np.inf), transition, initial)


def _dist(*arguments: Variable) -> Variable:
    """Return the chain as a scan, given its shape, the parameters and an unused size."""
    *series, times, transition, initial, _, _, _ = arguments
    start = pm.Categorical.dist(initial, size=series)
    is_by_step = transition.type.shape[-3] != 1
    by_step = pt.moveaxis(transition, -3, 0)
    template = pm.Categorical.dist(initial, size=series)
    rng = template.owner.inputs[0]

    def advance(matrix: Variable, last: Variable, generator: Variable) -> list[Variable]:
        is_last = pt.eq(last[..., None], pt.arange(matrix.shape[-1]))
        row = pt.switch(is_last[..., None], matrix, 0.0).sum(-2)
        following, drawn = template.owner.op.make_node(generator, None, row).outputs
        return [last.type.filter_variable(drawn), following]

    def advance_by_one_matrix(last: Variable, generator: Variable) -> list[Variable]:
        return advance(by_step[0], last, generator)

    rest, _ = pytensor.scan(
        advance if is_by_step else advance_by_one_matrix,
        sequences=[by_step] if is_by_step else [],
        outputs_info=[start, rng],
        n_steps=times - 1,
        return_updates=False,
    )
    return pt.moveaxis(pt.concatenate([start[None], rest]), 0, -1)


def Regimes(
    name: str,
    transition: TensorLike,
    initial: TensorLike | None = None,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A Markov chain on 0 to K - 1, which the verbs sum out exactly. Time is its last axis.

    Parameters
    ----------
    name : str
    transition : tensor_like
        `transition[..., i, j]` is the probability of j after i. It may have axes for the series,
        and then one for time. With one matrix for each time, that of time t leads into t. With
        one fewer, it leads from t to t + 1.
    initial : tensor_like, optional
        The probabilities of the first regime. By default, the stationary law of the first matrix.
    dims, shape
        Of the chain.

    Examples
    --------
    >>> with pm.Model():
    ...     regime = ssm.Regimes("regime", [[0.9, 0.1], [0.3, 0.7]], shape=6)
    ...     y = pm.Poisson("y", 1 + 7 * regime, observed=[0, 1, 9, 7, 2, 0])
    ...     smoothed = ssm.smooth(random_seed=1, progressbar=False).smoothed
    >>> smoothed["regime_probability"].sel(regime_regime=1).to_numpy().round(2)
    array([0.  , 0.01, 1.  , 1.  , 0.04, 0.  ])
    """
    if dims is None and shape is None:
        raise ModelError(f"'{name}' needs a length: give it `dims` or `shape`.")
    model = pm.modelcontext(None)
    shape = tuple(
        shape_from_dims(convert_dims(dims), model) if shape is None else convert_shape(shape)
    )
    evaluator = Evaluator()
    lengths = tuple(int(evaluator.value(pt.as_tensor(x))) for x in shape)
    laws = {"transition": transition, "initial": initial}
    given = {k: pt.as_tensor(x).astype("float64") for k, x in laws.items() if x is not None}

    matrices = given["transition"]
    own_shape = evaluator.shape(matrices)
    regimes = own_shape[-1] if own_shape else 0
    if not _is_by_step(name, own_shape, lengths):
        matrices = matrices[..., None, :, :]
    matrices = pt.atleast_Nd(matrices, n=len(shape) + 2)
    count = evaluator.shape(matrices)[-3]
    start = given["initial"] if "initial" in given else _stationary(matrices[..., 0, :, :], regimes)
    if count == 1:
        matrices = pt.specify_broadcastable(matrices, matrices.ndim - 3)
    elif count == lengths[-1]:
        matrices = matrices[..., 1:, :, :]

    *leading, last = evaluator.shape(start) or (0,)
    if last != regimes or not _fits((*leading,), lengths[:-1]):
        raise ModelError(
            f"`initial` of '{name}' has the shape {evaluator.shape(start)}. Give it a probability "
            f"for each of the {regimes} regimes, in all series or in each."
        )
    for argument, x in given.items():
        if not evaluator.roots(x) and (fault := fault_in(name, argument, evaluator.value(x))):
            raise ModelError(fault)
    parameters = (*shape, matrices, pt.atleast_Nd(start, n=len(shape)), *Chain(regimes, -1))
    return pm.CustomDist(
        name,
        *parameters,
        dist=_dist,
        logp=_logp,
        class_name=REGIMES_OP_NAME,
        dims=dims,
        shape=shape,
    )

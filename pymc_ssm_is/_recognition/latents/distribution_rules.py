"""Rules for distributions and processes: each becomes an affine map in new shocks."""

import math
from typing import TypeVar

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph import Op, Variable

from ..._errors import ModelError
from ..._graph.evaluator import is_random
from ..._ops.covariance import psd_root
from ..._processes.linear_gaussian_rv import LinearGaussianRV, Parameters
from ..._processes.markov import is_from_extras, is_markov
from ..._types import Shape
from .affine_maps import AffineMap, Coefficients, count_nonzero, excess, unbroadcast
from .network import MAX_STATE, StudentTShocks
from .tracer import Tracer

#: The Gaussian distributions that are no time series, and those that are.
STATIC = (pm.Normal, pm.MvNormal, pm.ZeroSumNormal, pm.Flat)
SERIES = (RandomWalkRV, AutoRegressiveRV, LinearGaussianRV)

_Tensor = TypeVar("_Tensor", AffineMap, Coefficients)


def is_written_out(op: Op) -> bool:
    """Return whether this is a distribution whose density follows from the graph of its draws."""
    # The own `logp` of a Markov process is that same density.
    is_custom = isinstance(op, CustomSymbolicDistRV) and (op.inline_logprob or is_markov(op))
    return is_custom or is_from_extras(op)


def _shocks(tracer: Tracer, var: Variable, shape: Shape, flat: bool = False) -> AffineMap:
    return AffineMap.of(tracer.network.shocks(shape, tracer.owner(var), flat))


def independent(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a Normal, MvNormal, Flat or DiracDelta, as its mean plus scaled shocks."""
    op = var.owner.op
    if not isinstance(op, pm.Normal | pm.MvNormal | pm.Flat | pm.DiracDelta):
        return None
    shape = tracer.evaluator.shape(var)
    if isinstance(op, pm.Flat):
        return _shocks(tracer, var, shape, flat=True)
    location, *scale = op.dist_params(var.owner)
    mean = tracer.affine(location).broadcast(shape)
    if isinstance(op, pm.DiracDelta):
        return mean
    if isinstance(op, pm.Normal):
        sd = tracer.standard_deviation(*scale)
        return mean + tracer.network.scale(_shocks(tracer, var, shape), sd)
    root = tracer.coefficients(psd_root(*scale))
    shocks = _shocks(tracer, var, (*shape[:-1], root.weight.shape[-1]))
    return mean + tracer.network.apply(root, shocks)


def student_t(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a StudentT, as a flat shock whose density is a term (Durbin and Koopman 11.4.2)."""
    if not isinstance(var.owner.op, pm.StudentT):
        return None
    nu, mean, scale = var.owner.op.dist_params(var.owner)
    tracer.coefficients(nu)  # refuses a latent one
    shocks = tracer.network.shocks(tracer.evaluator.shape(var), tracer.owner(var), flat=True)
    tracer.network.student_t.append(StudentTShocks(tracer.owner(var), shocks, nu))
    return tracer.affine(mean) + tracer.network.scale(
        AffineMap.of(shocks), tracer.standard_deviation(scale)
    )


def written_out(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a distribution that PyMC defines by a graph of others."""
    op = var.owner.op
    if is_random(var.owner) and (
        isinstance(op, RandomWalkRV | pm.ZeroSumNormal | pm.EulerMaruyama) or is_written_out(op)
    ):
        return tracer.affine(tracer.inline(var))
    return None


def autoregression(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a `pm.AR` as a chain."""
    op = var.owner.op
    if not isinstance(op, AutoRegressiveRV):
        return None
    network = tracer.network
    rho, sigma, init, steps = var.owner.inputs[:4]
    start = tracer.affine(init).map(lambda x: np.moveaxis(x, -1, 0))
    order = op.ar_order
    batch = start.shape[1:]
    count = int(tracer.evaluator.value(steps))
    if start.shape[0] != order or count < 0:
        raise ModelError(
            f"'{tracer.owner(var)}' is an AR of order {order}, so it needs a start of that length "
            "and at least that many time points."
        )
    lags = range(0 if op.constant_term else 1, order + 1)  # 0 stands for the constant
    rhos = tracer.coefficients(rho).broadcast((*batch, len(lags)))
    noise = network.scale(_shocks(tracer, var, (count, *batch)), tracer.standard_deviation(sigma))
    nodes = network.chain((order + count, *batch), tracer.owner(var))
    network.define(nodes[:order], start)
    network.define(nodes[order:], noise)
    for column, lag in enumerate(lags):
        read = nodes[order - lag : order + count - lag] if lag else np.array(0)
        coefficient = Coefficients(rhos.entry[..., column], rhos.weight[..., column])
        network.define(nodes[order:], AffineMap.of(read, coefficient))
    return AffineMap.of(np.moveaxis(nodes, 0, -1))


def _period(transition: Coefficients) -> int:
    """Return after how many steps a fixed season repeats, or else the number of time points.

    From then on its states are copies, which cost the filter nothing.
    """
    length, m = len(transition.weight) + 1, transition.weight.shape[-1]
    entry, A = transition.map(unbroadcast)
    period = m + 1  # a season of dummies has one state less than its period
    if length <= period or entry.any() or (A[0] != A).any():
        return length
    return (
        period
        if (np.linalg.matrix_power(transition.weight[0], period) == np.eye(m)).all()
        else length
    )


def _check_terms(name: str, terms: int) -> None:
    """Refuse a process of too many terms. That is final, since its own density is no smaller."""
    if reason := excess(terms):
        raise ModelError(f"'{name}' has {reason}. Use a shorter series or a smaller state.")


def _check_fixed(name: str, transition: Coefficients) -> None:
    """Refuse a process without noise whose step adds up more states than the filter can hold.

    It has no sparse precision and no density either. Finding that out would take gigabytes.
    """
    widest = int(np.count_nonzero(transition.weight[:1], axis=-1).max(initial=0))
    if widest > MAX_STATE:
        raise ModelError(
            f"'{name}' has no noise, and would need a state of size {widest:,} or more. The limit "
            f"is {MAX_STATE:,}. For a long season, give ssm.Seasonal a few `harmonics`, or index a "
            "pm.ZeroSumNormal of the period's length by `time % period`."
        )


def linear_gaussian(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a `LinearGaussian`, on which all this package's Gaussian processes are built."""
    op = var.owner.op
    if not isinstance(op, LinearGaussianRV):
        return None
    network = tracer.network
    p = Parameters(*op.dist_params(var.owner))
    *batch, n, m = tracer.evaluator.shape(var)
    tracer.standard_deviation(p.scales)
    name = tracer.owner(var)

    def fit(label: str, value: _Tensor, *core: int, timed: bool = True) -> _Tensor:
        """Broadcast a parameter, and put time first."""
        shape = (*batch, n - 1, *core) if timed else (*batch, *core)
        try:
            full = value.broadcast(shape)
        except ValueError:
            given = value.shape if isinstance(value, AffineMap) else value.weight.shape
            raise ModelError(
                f"The {label} of '{name}' has the shape {given}, which does not fit "
                f"{shape}: the process has {n} time points and {m} states."
            ) from None
        return full.map(lambda x: np.moveaxis(x, len(batch), 0)) if timed else full

    def noise(label: str, root: Coefficients, timed: bool) -> AffineMap:
        root = fit(label, root, m, root.weight.shape[-1], timed=timed)
        _check_terms(name, count_nonzero(root.weight))
        return network.apply(root, _shocks(tracer, var, root.weight[..., 0, :].shape))

    transition = fit("transition", tracer.coefficients(p.transition), m, m)
    _check_terms(name, math.prod((*batch, n, m)))

    diffuse = fit("diffuse mask", tracer.coefficients(p.diffuse), m, timed=False)
    proper = fit("init_mean", tracer.affine(p.init_mean), m, timed=False)
    proper += noise("init_cov", tracer.coefficients(p.init_root), timed=False)
    start = network.scale(proper, Coefficients.known(1 - diffuse.weight))
    start += network.scale(_shocks(tracer, var, (*batch, m), flat=True), diffuse)

    pushes = fit("intercept", tracer.affine(p.intercept), m)
    pushes += noise("innovation", tracer.coefficients(p.root), timed=True)
    end = n
    if not pushes.weight.size:
        _check_fixed(name, transition)
        end = _period(transition)
    transition = transition.map(lambda x: x[: end - 1])
    _check_terms(name, count_nonzero(transition.weight))

    nodes = network.chain((n, *batch, m), name)
    network.define(nodes[0], start)
    steps = AffineMap.of(nodes[:-1][: end - 1, ..., None, :], transition).sum((-1,))
    network.define(nodes[1:end], steps + pushes if end == n else steps)
    network.define(nodes[end:], AffineMap.of(nodes[: n - end]))
    return AffineMap.of(np.moveaxis(nodes, 0, -2))


RULES = (independent, student_t, written_out, autoregression, linear_gaussian)

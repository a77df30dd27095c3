"""The log-likelihoods of the engines, as functions of their inputs."""

import math
from typing import NamedTuple

from ..._arrays import Array, Index, Ints
from .. import evaluate
from ..compile.addresses import caller
from ..compile.jit import allocating
from ..precision import gaussian, gaussian_sites
from ..precision.cholesky import MOST_LOSS
from ..precision.structures import Gaussian, Inverse, QuadratureRule, Tables, Terms
from .handles import Pointer

_evaluate = caller(evaluate.SIGNATURE)


class Searching(NamedTuple):
    """The arguments of `evaluate.evaluate`, but for the inputs and the gradient."""

    #: It ends with the address of that kernel, or of the general form's.
    table: Ints
    indices: Index
    numbers: Array
    settings: Ints
    scales: Array
    site_table: Array
    uniforms: Array
    columns: Ints
    multipliers: Array
    log_w: Array
    report: Array
    summary: Array
    x: Array
    eta: Array


@allocating
def searching(pointer: Pointer[Searching], inputs: Array, gradient: Array) -> float:
    """Return a fixed-seed estimate, which seeks the mode of the latents."""
    S = pointer[0]
    model = (S.table, inputs, S.indices, S.numbers, S.settings, S.scales, S.site_table)
    paths = (S.uniforms, S.columns, S.multipliers)
    outputs = (gradient, S.log_w, S.report, S.summary, S.x, S.eta)
    _, value = _evaluate(S.table[-1], model + paths + outputs)
    return value


class OnSites(NamedTuple):
    """The arguments of the kernels of `precision.gaussian`, with sites that have been fitted."""

    table: Ints
    T: Tables
    R: QuadratureRule
    G: Gaussian
    P: Terms
    V: Inverse
    values: Array  # (1, lanes)


@allocating
def on_sites(pointer: Pointer[OnSites], inputs: Array, gradient: Array) -> float:
    """Return the likelihood under the Gaussian sites of a quadrature rule."""
    table, T, R, G, P, V, values = pointer[0]
    gaussian.load(T, G, inputs.reshape((1, inputs.size)))
    if T.raw.target.size:
        gaussian_sites.fit(table, T, R, G, P, values.shape[0])
    gaussian.solve(T, R, G, values)
    if not (G.F.loss[0, 0] < MOST_LOSS and math.isfinite(values[0, 0])):
        return -math.inf
    gaussian.differentiate(table, T, R, G, P, V, gradient.reshape((1, gradient.size)))
    return float(values[0, 0])

"""A particle filter along a chain, which is twisted by the quadratic model of all later data.

A path's weight is the model's integral times a factor for each term and each function: what that
makes of the log density, less what its Gaussian site promised. So the particles can be resampled on
the way. `filters.runs` says how a request's columns and copies are read.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop, routine
from ..dispatch.columns import EFFICIENCY, PARTICLES, SCHEME, THRESHOLD, THRESHOLD_PARTS
from ..dispatch.problem import Request
from ..filters import genealogy
from ..filters.genealogy import Lineage
from ..filters.resampling import resample
from ..importance.sampler import pick
from ..numerics.random import normal_pair, stream, uniform
from ..numerics.special import exp
from ..numerics.vectors import add_scaled, assign, assign_scaled, clear, dot, fill, largest
from .functions import alone, execute, load_parameters, result
from .paths import draw_shock
from .proposal import Stage
from .structures import LINEAR, TERM, VALUE, GraphProblem, is_shock, new_paths
from .weights import LANES, write_out

#: The rows of the scratch: a variable's deviation, its tangent, the second-order part of its
#: Gaussian site, and the pull of the rest of the frontier on it.
_OWN, _TANGENT, _SECOND, _PULL = range(4)
#: The weights are looked at after each so many terms, since a look costs as much as a term.
_TERMS_PER_LOOK = 4
#: A uniform number times this is the integer made of its bits.
_TO_BITS = 2.0**52


class _Filter(NamedTuple):
    """The particles, and what is needed to trace their paths. The last axis is theirs."""

    frontier: Array
    scratch: Array
    log_w: Array
    w: Array
    lineage: Lineage
    noise: Array  # (shocks or 1, particles)
    parents: Ints  # (resamplings or 1, particles)
    #: (1 + resamplings,) Their number, and then the shocks drawn before each.
    resampled_at: Ints


@routine
def _new_filter(problem: GraphProblem, count: int, keeps_history: bool) -> _Filter:
    """Return room for this many particles."""
    looks = 1 + problem.P.members.size // _TERMS_PER_LOOK
    return _Filter(
        np.empty((problem.m, count)),
        np.empty((_PULL + 1, count)),
        np.empty(count),
        np.empty(count),
        genealogy.new_lineage(count),
        np.empty((problem.shocks if keeps_history else 1, count)),
        np.empty((looks if keeps_history else 1, count), np.int64),
        np.empty(1 + looks, np.int64),
    )


@inline
def _fresh_noise(key: int, noise: Array) -> None:
    """Draw standard normals in mirrored pairs of neighbours."""
    for four in range(noise.size // 4):
        first, second = normal_pair(key, four)
        noise[4 * four], noise[4 * four + 1] = first, -first
        noise[4 * four + 2], noise[4 * four + 3] = second, -second
    for n in range(noise.size - noise.size % 4, noise.size):
        noise[n], _ = normal_pair(key, n)


@inline
def _tangent(problem: GraphProblem, stage: Stage, i: int, f: _Filter) -> None:
    P = problem.P
    tangent = f.scratch[_TANGENT]
    fill(tangent, 0.0)
    for e in range(P.edge_start[i], P.edge_start[i + 1]):
        add_scaled(tangent, stage.Q.slope[e], f.frontier[P.slot[P.parent[e]]])


@inline
def _function(problem: GraphProblem, stage: Stage, i: int, f: _Filter) -> None:
    """Work out the deviation of a function or a term, and the second-order part of its site.

    Its tilts are taken off the weights here.
    """
    P, Q = problem.P, stage.Q
    own, second = f.scratch[_OWN], f.scratch[_SECOND]
    first = P.edge_start[i] + 1
    pair = P.pair_start[i] + 0
    fill(second, 0.0)
    for a in range(first, P.edge_start[i + 1] + 0):
        deviation, signal = f.frontier[P.slot[P.parent[a]]], problem.work[a - first]
        centre = Q.centre[P.parent[a]]
        if Q.tilt[a] != 0.0:
            add_scaled(f.log_w, -Q.tilt[a], deviation)
        for n in range(own.size):
            signal[n] = centre + deviation[n]
        for b in range(first, a + 1):
            other = f.frontier[P.slot[P.parent[b]]]
            curvature = Q.curvature[pair] * (0.5 if a == b else 1.0)
            for n in range(own.size):
                second[n] += curvature * deviation[n] * other[n]
            pair += 1

    chunk = alone(problem, i, own.size)
    load_parameters(problem, chunk)
    execute(problem, chunk, VALUE)
    found, centre = result(problem, chunk.batch, VALUE, 0), Q.centre[i]
    for n in range(own.size):
        own[n] = found[n] - centre


@inline
def _weigh_node(row: Array, pivot: float, f: _Filter) -> None:
    """Add what a node's departure from its tangent does to the log density of all that follows."""
    own, tangent = f.scratch[_OWN], f.scratch[_TANGENT]
    second, pull = f.scratch[_SECOND], f.scratch[_PULL]
    for n in range(own.size):
        pull[n] = 0.5 * pivot * (own[n] + tangent[n])
    for a in range(row.size):
        if row[a] != 0.0:
            add_scaled(pull, row[a], f.frontier[a])
    adjoint = -row[0]
    for n in range(own.size):
        f.log_w[n] -= (own[n] - tangent[n]) * pull[n] + adjoint * second[n]


@loop
def _normalise(log_w: Array, w: Array, report: Array) -> tuple[float, float]:
    """Make the weights sum to 1. Return the log of their sum before, and their efficiency."""
    for n in range(w.size):
        log_w[n] = log_w[n] if log_w[n] < math.inf else -math.inf
    peak = largest(log_w)
    total = 0.0
    for n in range(w.size):
        w[n] = exp(log_w[n] - peak)
        total += w[n]
    log_total = peak + math.log(total)
    assign_scaled(w, 1.0 / total, w)
    for n in range(w.size):
        log_w[n] -= log_total
    efficiency = 1.0 / (w.size * dot(w, w))
    report[EFFICIENCY] = min(report[EFFICIENCY], efficiency)
    return log_total, efficiency


@loop
def _resample(request: Request, key: int, shocks_drawn: int, f: _Filter) -> None:
    """Replace the particles by equally weighted copies."""
    parents = f.parents[min(f.resampled_at[0], len(f.parents) - 1)]
    f.resampled_at[0] += 1
    f.resampled_at[f.resampled_at[0]] = shocks_drawn
    spare = f.scratch[_OWN]
    genealogy.weigh(f.lineage, f.w, request.report)
    resample(request.options[SCHEME], key, f.w, spare, parents)
    for deviation in f.frontier[1:]:
        assign(spare, deviation)
        for n in range(parents.size):
            deviation[n] = spare[parents[n]]
    fill(f.w, 1.0 / parents.size)
    fill(f.log_w, -math.log(parents.size))
    genealogy.inherit(f.lineage, parents, f.w)


@loop
def _run(problem: GraphProblem, stage: Stage, request: Request, key: int, f: _Filter) -> float:
    """Run the filter once, and return the log of its estimate over the model's integral."""
    P, C = problem.P, stage.C
    own, tangent, second = f.scratch[_OWN], f.scratch[_TANGENT], f.scratch[_SECOND]
    clear(f.frontier)
    fill(f.frontier[0], 1.0)
    fill(f.log_w, -math.log(own.size))
    genealogy.begin(f.lineage, own.size, request.report)
    f.resampled_at[0] = 0
    estimate = 0.0
    shock = terms = 0
    for i in range(1, P.kind.size):
        kind = P.kind[i]
        row = C.rows[P.row_start[i] : P.row_end[i]]
        if is_shock(kind):
            noise = f.noise[min(shock, len(f.noise) - 1)]
            _fresh_noise(stream(key, i), noise)
            draw_shock(row, C.pivot[i], noise, f.frontier, own)
            assign(f.frontier[P.slot[i]], own)
            shock += 1
            continue
        _tangent(problem, stage, i, f)
        if kind == LINEAR:
            assign(f.frontier[P.slot[i]], tangent)
            continue
        _function(problem, stage, i, f)
        if kind != TERM:
            _weigh_node(row, C.pivot[i], f)
            assign(f.frontier[P.slot[i]], own)
            continue

        for n in range(own.size):
            f.log_w[n] += own[n] - tangent[n] - second[n]
        terms += 1
        if terms % _TERMS_PER_LOOK == 0 and shock < problem.shocks:
            log_total, efficiency = _normalise(f.log_w, f.w, request.report)
            if not math.isfinite(log_total):
                return -math.inf
            estimate += log_total
            if efficiency * THRESHOLD_PARTS <= request.options[THRESHOLD]:
                _resample(request, stream(key, i), shock, f)

    log_total, _ = _normalise(f.log_w, f.w, request.report)
    genealogy.weigh(f.lineage, f.w, request.report)
    return estimate + log_total if math.isfinite(log_total) else -math.inf


@loop
def _trace(f: _Filter, key: int, noise: Array, lane: int) -> None:
    """Copy the noise of a particle that is chosen by weight into a lane."""
    n = pick(f.w, uniform(key, 0))
    resampling = f.resampled_at[0]
    for shock in range(len(noise) - 1, -1, -1):
        while resampling > 0 and f.resampled_at[resampling] > shock:
            resampling -= 1
            n = f.parents[resampling, n]
        noise[shock, lane] = f.noise[shock, n]


@routine
def run_filters(
    problem: GraphProblem, stage: Stage, log_integral: float, request: Request
) -> float:
    """Fill the request's weights and paths. Return the log-likelihood if there is one run."""
    count = request.options[PARTICLES]
    runs, copies = request.scales.shape
    columns = request.columns
    f = _new_filter(problem, count, columns.size > 0)
    value = 0.0
    for column in range(runs):
        value = log_integral + _run(problem, stage, request, stream(request.key, column), f)
        copies_are_particles = copies == count and value > -math.inf
        for i in range(copies):
            own = f.log_w[i] + math.log(count) if copies_are_particles else 0.0
            request.log_w[column * copies + i] = value + own
    estimate = value if runs == 1 else 0.0
    if not math.isfinite(estimate) or not columns.size:
        return estimate

    paths = new_paths(problem, min(LANES, columns.size))
    in_history = runs - 1
    for path in range(columns.size):
        key = stream(request.key, columns[path])
        if columns[path] != in_history:
            _run(problem, stage, request, key, f)
            in_history = columns[path]
        is_numbered = math.isnan(request.uniform)
        number = request.multipliers[path] if is_numbered else request.uniform * _TO_BITS
        lane = path % LANES
        _trace(f, stream(~key, int(number)), paths.noise, lane)
        if lane == LANES - 1 or path == columns.size - 1:
            write_out(problem, stage, paths, request, path - lane)
    return estimate

"""The general form of a model, and the notation of its kernels.

The N *variables* of a group come in an order in which each reads only earlier ones, its *parents*.
Variable 0 is the constant 1. The joint log density is the sum of the terms and of the priors of the
NORMAL shocks. Each node and each term has an *edge* from the constant, and then one from each
parent. The functions and terms that share one expression are the *members* of a *batch*.

A variable holds a *slot* from its definition to its last reader, and the slots in use are the
*frontier*. A *deviation* is a variable less its centre. Slot 0 stands for the number 1, so one
matrix over the frontier holds the constant, the slopes and the curvatures of a quadratic in the
deviations.

The two flat tables begin as in `system.tables`. Then `indices` has the `Library` and each group's
`Graph`, each array after its length. The expanded numbers have those that must not be negative
and the library's constants. Each group's weights, guess and raw parameters follow.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index
from ..compile.jit import inline, routine
from .interpreter import INSTRUCTION_WIDTH

#: The kinds of variable: the constant, shocks with a standard normal prior or with none, linear and
#: other functions of the parents, and log densities, which nothing reads.
CONSTANT, NORMAL, FLAT, LINEAR, FUNCTION, TERM = range(6)

#: The columns of `Library.function_batches`: the kind of the members, and their numbers of signals
#: and of raw and prepared parameters. The first MOVING of the prepared ones depend on the inputs.
KIND, SIGNALS, RAW, PREPARED, MOVING = range(5)
BATCH_WIDTH = 5

#: What a batch's instructions work out, from what the first rows of `work` hold:
#:
#: PREPARE   the raw parameters              the prepared parameters
#: VALUE     the signals, then the prepared  the value
#: EXPAND    the same                        the value, its slopes, its Hessian's lower triangle
#:
#: The reverse of each takes the adjoints of its results too. It gives those of its arguments, but
#: of the prepared parameters only the MOVING ones count.
PREPARE, PREPARE_REV, VALUE, VALUE_REV, EXPAND, EXPAND_REV = range(6)
TASKS = 6

#: Functions are worked out at about this many points at once, so that `work` stays in the cache.
CHUNK = 128


class Library(NamedTuple):
    """The batches of a model. Task t of batch f is number TASKS * f + t."""

    function_batches: Index  # (batches, FAMILY_WIDTH)
    code_start: Index  # (tasks + 1,)
    code: Index  # (instructions, INSTRUCTION_WIDTH)
    result_start: Index  # (tasks + 1,)
    results: Index  # the row of `work` in which each result ends up
    constants: Array


class Graph(NamedTuple):
    """All that is fixed about one group. An array `x_start` has an item more than it has owners."""

    kind: Index  # (N,)
    edge_start: Index
    parent: Index  # (edges,)
    slot: Index  # (N,) 0 for a term
    previous: Index  # (N,) the variable that held this one's slot before it, or 0
    #: (N,) in `Proposal.rows`. A variable's row covers the frontier around it.
    row_start: Index
    row_end: Index
    #: (2,) The length of those rows without the ones of LINEAR nodes, which come last, and with.
    row_totals: Index
    pair_start: Index  # in `Quadratic.curvature`
    batch: Index  # (N,) of a function or a term
    member: Index  # (N,) its place in that batch
    member_start: Index  # by batch
    members: Index
    #: By batch, where its matrices (parameters, members) begin.
    raw_start: Index
    prepared_start: Index


class Numbers(NamedTuple):
    """What a group's variables depend on, or the adjoints of that."""

    weight: Array  # (edges,) of a LINEAR node
    prepared: Array


class GraphProblem(NamedTuple):
    """One group, at one value of the hyperparameters."""

    P: Graph
    library: Library
    numbers: Numbers
    work: Array  # the interpreter's
    m: int  # slots, with slot 0
    shocks: int


class Quadratic(NamedTuple):
    """Each node and term as a quadratic in its parents' deviations, or the adjoints of that."""

    centre: Array  # (N,) 0 for a term
    #: (edges,) That from the constant is the value at the parents' centres, less the own centre.
    slope: Array
    curvature: Array
    #: (edges,) A further slope of the log density in each parent of a function: see `tilts`.
    tilt: Array


class Proposal(NamedTuple):
    """A Gaussian law of each shock given the frontier before it, or the adjoints of that.

    With all later variables integrated out, the quadratic log density depends on a variable's
    deviation x by -x (row . frontier) - pivot x**2 / 2.
    """

    rows: Array
    pivot: Array  # (N,)


class PathLanes(NamedTuple):
    """Some paths side by side. The last axis is that of the *lanes*."""

    noise: Array  # (shocks, lanes) standard normal
    values: Array  # (N, lanes)
    frontier: Array  # (m, lanes) deviations
    log_density: Array  # (lanes,) the joint one, without the factors of 2 pi of the priors


@routine
def new_quadratic(P: Graph) -> Quadratic:
    slope, tilt = np.zeros(P.parent.size), np.zeros(P.parent.size)
    return Quadratic(np.zeros(P.kind.size), slope, np.zeros(P.pair_start[-1]), tilt)


@routine
def new_chain(P: Graph, is_reversible: bool) -> Proposal:
    """Return room for a chain. Only its reverse reads the rows of LINEAR nodes, which are most."""
    return Proposal(np.zeros(P.row_totals[int(is_reversible)]), np.zeros(P.kind.size))


@routine
def new_paths(problem: GraphProblem, lanes: int) -> PathLanes:
    """Return room for some paths, with a noise of 0."""
    values = np.zeros((problem.P.kind.size, lanes))
    frontier = np.empty((problem.m, lanes))
    return PathLanes(np.zeros((problem.shocks, lanes)), values, frontier, np.empty(lanes))


@inline
def is_shock(kind: int) -> bool:
    return kind in (NORMAL, FLAT)


@routine
def _section(indices: Index, cursor: Index) -> Index:
    """Return the array at a cursor (1,), and move that on."""
    first = cursor[0] + 1
    cursor[0] = first + indices[first - 1]
    return indices[first : cursor[0]]


@routine
def read_library(indices: Index, cursor: Index, constants: Array) -> Library:
    """Return the library at a cursor, and move that on."""
    function_batches = _section(indices, cursor).reshape((-1, BATCH_WIDTH))
    code_start = _section(indices, cursor)
    code = _section(indices, cursor).reshape((-1, INSTRUCTION_WIDTH))
    result_start = _section(indices, cursor)
    return Library(
        function_batches, code_start, code, result_start, _section(indices, cursor), constants
    )


@routine
def read_pattern(indices: Index, cursor: Index) -> Graph:
    """Return the pattern at a cursor, and move that on."""
    return Graph(
        kind=_section(indices, cursor),
        edge_start=_section(indices, cursor),
        parent=_section(indices, cursor),
        slot=_section(indices, cursor),
        previous=_section(indices, cursor),
        row_start=_section(indices, cursor),
        row_end=_section(indices, cursor),
        row_totals=_section(indices, cursor),
        pair_start=_section(indices, cursor),
        batch=_section(indices, cursor),
        member=_section(indices, cursor),
        member_start=_section(indices, cursor),
        members=_section(indices, cursor),
        raw_start=_section(indices, cursor),
        prepared_start=_section(indices, cursor),
    )

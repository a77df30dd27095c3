"""The steps of a bootstrap filter whose particles each have hyperparameters of their own.

New hyperparameters must pass through PyTensor after every resampling, so the loop over time is in
Python (`_inference.filtering.liu_west`). These kernels do all the rest.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index, Ints
from ..compile.jit import entry
from ..dispatch import density_tasks
from ..dispatch.problem import Problem
from ..system import tables
from .moves import PRIOR, Chain, move, prior_chain
from .particles import (
    RESULT,
    History,
    OwnNumbers,
    Particles,
    ask_density,
    new_history,
    new_particles,
    read_signals,
)


class Group(NamedTuple):
    """The particles of one group of series. Their weights are not in use: all groups share one."""

    problem: Problem
    site_table: Array
    chain: Chain
    particles: Particles
    no_history: History
    own: OwnNumbers


@entry
def start(
    table: Ints,
    indices: Index,
    numbers: Array,
    site_table: Array,
    nu_source: Ints,
    coefficients: Array,
) -> list[Group]:
    """Return the groups of a model, before their first step.

    They keep reading `coefficients` (coefficients, N), which the caller may change in place.
    """
    q = tables.header(indices, tables.SIGNALS)
    targets, sources, weights = tables.read_map(indices, numbers)
    constants = numbers[weights.size :]
    by_target = np.argsort(targets, kind="mergesort")
    starts = np.searchsorted(targets[by_target], np.arange(constants.size + 1))
    linear_map = (starts, sources[by_target], weights[by_target], constants)
    no_parameters = np.empty((tables.header(indices, tables.PREPARED), 0))
    nodes = tables.read_nodes(indices, constants)

    groups = []
    pattern_at, numbers_at = tables.first_group(indices)
    first_site = 0
    for _ in range(indices[tables.GROUPS]):
        n, P, pattern_at = tables.read_pattern(indices, pattern_at)
        at = tables.number_starts(indices, n, numbers_at)
        S = tables.read_values(constants, at)
        problem = Problem(table, P, S, no_parameters, n.m, q, constants[at.guess : at.raw], nodes)
        sites = slice(first_site, first_site + n.sites)
        particles = new_particles(problem, coefficients.shape[1])
        raw = np.empty((tables.header(indices, tables.RAW), 1))
        scratch = (raw, np.empty((len(particles.s), 1)), np.empty((1, 1)))
        own = OwnNumbers(coefficients, *linear_map, at, nu_source[sites], *scratch)
        chain = prior_chain(problem, site_table[sites])
        no_history = new_history(problem, 0)
        groups.append(Group(problem, site_table[sites], chain, particles, no_history, own))
        numbers_at = at.end
        first_site += n.sites
    return groups


@entry
def advance(group: Group, t: int, k: int, key: int) -> int:
    """Move on from before step t until site k can be read. Return the next step to take."""
    problem, site_table, chain, particles, no_history, own = group
    while problem.P.site_start[t] <= k:
        move(problem, chain, site_table, t, PRIOR, key, particles, no_history, own)
        t += 1
    return t


@entry
def log_density(group: Group, k: int) -> Array:
    """Return each particle's log density for the term at site k. The array is used again."""
    ask_density(group.problem, density_tasks.PARTICLES, k, group.particles, group.own)
    return group.particles.work[RESULT]


@entry
def signal(group: Group, k: int) -> Array:
    """Return each particle's signal at site k. The array is used again."""
    read_signals(group.problem, k, group.particles, group.own)
    return group.particles.s[0]

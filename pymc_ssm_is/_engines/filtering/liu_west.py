"""The filter of Liu and West (2001), which learns hyperparameters as part of each particle.

It is a bootstrap filter. `_kernels.filters.learning` moves the particles and gives their densities,
and `learned_values` keeps their hyperparameters. Here is the loop over time, in which the groups of
series take turns, since they share the hyperparameters and so one set of weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._errors import ModelError, listed
from ..._kernels.dispatch.columns import (
    EFFICIENCY_AFTER,
    FIRST_VALUE,
    LOG_PREDICTIVE,
    NU,
    RESAMPLED,
)
from ..._kernels.dispatch.roles import OBSERVED, PROBE
from ..._kernels.filters import learning, resampling
from ..._methods import ParticleMethod
from ..._ops.addresses import density_table
from ..._ops.own_generator import call_kernel
from ..._recognition.state_space import StateSpace
from ..._runtime.seeds import seeds
from ..._types import Advance, Draws, Point
from .learned_values import LearnedValues


class Learned(NamedTuple):
    """What the filter found."""

    #: The summary of a particle filter, by site; see `_kernels.dispatch.columns`.
    summary: Array
    #: Equally weighted values of the hyperparameters after each time.
    values: Draws
    #: The lowest at any time.
    efficiency: float


class _Filter:
    """The particles of all groups of series, with their weights and hyperparameters."""

    def __init__(
        self, space: StateSpace, known: Point, count: int, rng: np.random.Generator
    ) -> None:
        program = space.program
        self._rng = rng
        self._density = program.density
        self.hyperparameters = LearnedValues(space, known, count, rng)
        self._coefficients = self.hyperparameters.coefficients()
        self.log_w = np.full(count, -np.log(count))

        nu = space.student_t_nu
        self.site_table = space.site_table()
        self.site_table[nu.element, NU] = nu.weight
        nu_source = np.zeros(len(self.site_table), dtype=np.int64)
        nu_source[nu.element] = nu.entry
        model = (density_table(program.density), program.indices, program.numbers)
        self._groups = learning.start(*model, self.site_table, nu_source, self._coefficients)

        sites = [x.sites for x in program.sizes]
        self._group_of_site = np.repeat(np.arange(len(sites)), sites)
        self._first_site = np.cumsum([0, *sites])
        self._next_step = [0] * len(sites)
        self._keys = seeds(rng, len(sites))

    def reach(self, site: int) -> tuple[learning.Group, int]:
        """Move a site's group on to it. Return the group, and the site's number within that."""
        g = self._group_of_site[site]
        group = self._groups[g]
        k = site - self._first_site[g]
        arguments = (group, self._next_step[g], k, self._keys[g])
        self._next_step[g] = call_kernel(self._density, learning.advance, *arguments)
        return group, k

    def observe(self, site: int) -> float:
        """Weight by the term at a site, and return its log predictive density."""
        log_density = learning.log_density(*self.reach(site))
        log_w = np.fmax(self.log_w + log_density, -np.inf)  # NaN is outside the support
        gain = float(special.logsumexp(log_w))
        if np.isfinite(gain):
            self.log_w = log_w - gain
        return gain

    def efficiency(self) -> float:
        return float(1 / (self.log_w.size * np.exp(2 * self.log_w).sum()))

    def choose(self, size: int, scheme: str = "systematic") -> Ints:
        """Return the numbers of `size` particles, chosen by weight."""
        (key,) = seeds(self._rng, 1)
        return resampling.choose(resampling.SCHEMES.index(scheme), key, np.exp(self.log_w), size)

    def resample(self, scheme: str) -> None:
        """Make the weights equal, and give the copies of a particle different hyperparameters."""
        count = self.log_w.size
        parents = self.choose(count, scheme)
        states = [group.particles.x for group in self._groups]
        for x in states:
            x[:] = x[:, parents]
        self.hyperparameters.jitter(parents, np.vstack(states))
        self._coefficients[:] = self.hyperparameters.coefficients()  # the kernels hold this array
        self.log_w = np.full(count, -np.log(count))


def _unexplained(space: StateSpace, term: int, learned: list[str]) -> ModelError:
    """Return the error for a term, by its place in the schedule, that no particle can explain."""
    places = [(batch.source.name, at) for batch in space.batches for at in batch.at]
    name, at = places[space.term_order[term]]
    return ModelError(
        f"No particle explains '{name}' at position {at}. Use more particles, or other priors for "
        f"{listed(learned)}."
    )


def liu_west(
    space: StateSpace,
    known: Point,
    method: ParticleMethod,
    kept: int,
    rng: np.random.Generator,
    advance: Advance,
) -> Learned:
    """Filter a model, learning what `known` lacks. `kept` particles report on each time."""
    assert space.filtering is not None
    particles = _Filter(space, known, method.n_particles, rng)
    hyperparameters = particles.hyperparameters
    width = space.roles.size // space.term_order.size
    summary = np.zeros((space.roles.size, FIRST_VALUE + kept))

    # At each time, the probes come after all observations.
    due = space.filtering.due[space.term_order]
    order = np.lexsort((space.roles[::width] == PROBE, due))
    times, starts = np.unique(due[order], return_index=True)

    history = []
    efficiency = 1.0
    for terms in np.split(order, starts[1:]):
        sites = terms * width
        is_student_t = particles.site_table[sites, NU] > 0  # those are drawn from their density
        for site in sites[(space.roles[sites] == OBSERVED) & ~is_student_t]:
            summary[site, LOG_PREDICTIVE] = gain = particles.observe(site)
            if not np.isfinite(gain):
                raise _unexplained(space, site // width, hyperparameters.names)

        chosen = particles.choose(kept)
        for site in sites[space.roles[sites] == PROBE]:
            summary[site, FIRST_VALUE:] = learning.signal(*particles.reach(site))[chosen]
        history.append({x: hyperparameters.values[x][chosen] for x in hyperparameters.names})

        efficiency = min(efficiency, particles.efficiency())
        summary[sites, EFFICIENCY_AFTER] = particles.efficiency()
        if particles.efficiency() < method.threshold:
            summary[sites, RESAMPLED] = True
            particles.resample(method.resampling)
        advance(1)

    # The report on a time waits for the last term that is due for it.
    lag = (space.filtering.due - space.clock).max()
    reported = np.searchsorted(times, np.unique(space.clock) + lag, side="right") - 1
    values = {x: np.array([history[i][x] for i in reported]) for x in hyperparameters.names}
    return Learned(summary, values, efficiency)

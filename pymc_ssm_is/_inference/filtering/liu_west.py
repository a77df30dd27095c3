"""The filter of Liu and West (2001), which learns hyperparameters as part of each particle.

After each resampling their unconstrained values shrink towards their regression on the state and
get noise, such that the means and covariances of both stay. Shrinking towards the plain mean, as
they do, loosens the tie to the state, and on long series the values then run off. Every particle
has its own coefficients, so this filter reads the schedule directly, with NumPy working across the
particles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from ..._arrays import Array
from ..._density.expression import Expr, evaluate, signal
from ..._errors import ModelError, listed
from ..._graph.codegen import batched_function
from ..._kernels.dispatch.roles import DRAWN, PROBE
from ..._kernels.filters import resampling
from ..._methods import ParticleMethod
from ..._recognition.latents.network import CONSTANT, NODE, Form
from ..._recognition.state_space import FilterPlan, StateSpace
from ..._types import Draws, Point
from ..likelihood.estimator import seeds

#: Liu and West's discount of 0.99, as the share of its distance from the centre that a value keeps.
_SHRINKAGE = (3 * 0.99 - 1) / (2 * 0.99)
#: The regression needs this many distinct particles for each value of the state.
_PER_REGRESSOR = 100


class _Hyperparameters:
    """The learned values of all particles, and the coefficients that follow from them."""

    def __init__(
        self, space: StateSpace, known: Point, count: int, rng: np.random.Generator
    ) -> None:
        snapshot, self.space, self.known = space.snapshot, space, known
        self.names = [x for x in space.hyperparameters if x not in known]
        placeholders = [snapshot.free[x].placeholder for x in space.hyperparameters]
        self.values: Draws = {k: np.broadcast_to(x, (count, *x.shape)) for k, x in known.items()}
        self._backward, free = {}, []
        for name in self.names:
            x, parents = snapshot.free[name], sorted(snapshot.reads(snapshot.free[name].dist))
            inputs = [snapshot.free[k].placeholder for k in parents]
            try:
                draw = pm.pytensorf.compile(
                    inputs, x.dist, random_seed=int(rng.integers(2**30)), mode="FAST_COMPILE"
                )
                values = [draw(*(self.values[k][i] for k in parents)) for i in range(count)]
            except NotImplementedError:
                raise ModelError(
                    f"To learn '{name}', give it a prior that can be drawn from."
                ) from None
            if not x.placeholder.dtype.startswith("float"):
                raise ModelError(
                    f"'{name}' is discrete, so it cannot be learned. Put it in `params`."
                )
            self.values[name] = np.array(values, dtype=float)
            forward = batched_function([x.placeholder, *inputs], [x.unconstrained()])
            free.append(forward(self.values[name], *(self.values[k] for k in parents))[0])
            own = x.unconstrained().type()
            back = own if x.transform is None else x.transform.backward(own, *x.dist.owner.inputs)
            self._backward[name] = (
                batched_function([own, *inputs], [back]),
                parents,
                free[-1].shape,
            )
        self.free = np.hstack([x.reshape(count, -1) for x in free])
        self._inputs = batched_function(placeholders, [space.inputs])

    def jitter(self, parents: np.ndarray, state: list[Array], rng: np.random.Generator) -> None:
        """`state` has been resampled already."""
        free, design = self.free[parents], np.ones((len(parents), 1))
        if _PER_REGRESSOR * len(state) <= np.unique(parents).size:
            usable = [(x - x.mean()) / x.std() for x in state if 0 < x.std() < np.inf]
            design = np.column_stack([design, *usable])
        centre = design @ np.linalg.lstsq(design, free, rcond=1e-8)[0]
        covariance = (1 - _SHRINKAGE**2) * np.atleast_2d(np.cov((free - centre).T))
        noise = rng.multivariate_normal(0 * free[0], covariance, len(free), method="eigh")
        self.free, start = centre + _SHRINKAGE * (free - centre) + noise, 0
        for name, (backward, read, shape) in self._backward.items():
            stop = start + int(np.prod(shape[1:]))
            own, start = self.free[:, start:stop].reshape(shape), stop
            self.values[name] = backward(own, *(self.values[k] for k in read))[0]

    def coefficients(self, left: np.ndarray, right: np.ndarray) -> Array:
        """Return (coefficients, particles)."""
        inputs = self._inputs(*(self.values[x] for x in self.space.hyperparameters))[0]
        inputs = np.broadcast_to(inputs, (len(self.free), inputs.shape[-1])).T
        table = np.vstack([np.ones(len(self.free)), inputs, np.empty((left.size, len(self.free)))])
        for i, (a, b) in enumerate(zip(left, right, strict=True), start=1 + len(inputs)):
            table[i] = table[a] * table[b]
        return table


class _Lines:
    """The terms of a form, element by element."""

    def __init__(self, form: Form, renumber: np.ndarray) -> None:
        order = np.argsort(form.element, kind="stable")
        self.starts = np.searchsorted(form.element[order], np.arange(form.size + 1)).tolist()
        columns = (form.variable, renumber[form.entry], form.weight)
        self.terms = list(zip(*(x[order].tolist() for x in columns), strict=True))

    def __getitem__(self, i: int) -> list[tuple[int, int, float]]:
        return self.terms[self.starts[i] : self.starts[i + 1]]


class Learned(NamedTuple):
    #: As the summary of `_kernels.particles`.
    summary: Array
    #: Equally weighted values of the hyperparameters after each time.
    values: Draws
    efficiency: float


class _Particles:
    """The state of every group of series, by group and slot."""

    def __init__(
        self, space: StateSpace, filtering: FilterPlan, count: int, rng: np.random.Generator
    ) -> None:
        self.plan, self.count, self.rng = filtering.plan, count, rng
        plan, renumber, heavy = filtering.plan, filtering.table.renumber, space.student_t_nu
        self.rows, self.sites = _Lines(plan.rows, renumber), _Lines(plan.sites, renumber)
        #: The degrees of freedom of the rows that are Student-t shocks.
        self.nu = {
            plan.place[next(x for x, _, weight in self.sites[k] if weight)]: law
            for k, *law in zip(heavy.element, heavy.entry, heavy.weight, strict=True)
        }
        self.row_start = np.searchsorted(plan.row_step, np.arange(plan.step_group.size + 1))
        self.next_step = np.searchsorted(plan.step_group, np.arange(plan.step_group[-1] + 1))
        self.state: dict[tuple[int, int], Array] = {}
        self.coefficients = np.empty(0)

    def cell(self, row: int) -> tuple[int, int]:
        return self.plan.step_group[self.plan.row_step[row]], self.plan.slot[row]

    def value(self, terms: list[tuple[int, int, float]], shocks: dict[int, Array]) -> Array:
        total = np.zeros(self.count)
        for variable, entry, weight in terms:
            read: Any = 1.0
            if self.plan.kind[variable] == NODE:
                read = self.state[self.cell(self.plan.place[variable])]
            elif self.plan.kind[variable] != CONSTANT:
                if variable not in shocks:
                    shocks[variable] = self.rng.standard_normal(self.count)
                read = shocks[variable]
            total += weight * self.coefficients[entry] * read
        return total

    def advance_to(self, step: int) -> None:
        group = self.plan.step_group[step]
        for t in range(self.next_step[group], step + 1):
            shocks: dict[int, Array] = {}
            own = range(self.row_start[t], self.row_start[t + 1])
            for row, x in [(row, self.value(self.rows[row], shocks)) for row in own]:
                if row in self.nu:
                    x = self.rng.standard_t(self.coefficients[self.nu[row][0]] * self.nu[row][1])
                self.state[self.cell(row)] = x
            self.next_step[group] = t + 1


def liu_west(
    space: StateSpace,
    known: Point,
    method: ParticleMethod,
    kept: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Learned:
    filtering: FilterPlan | Any = space.filtering
    plan, table, count = filtering.plan, filtering.table, method.n_particles
    hyper, particles = (
        _Hyperparameters(space, known, count, rng),
        _Particles(space, filtering, count, rng),
    )
    particles.coefficients = hyper.coefficients(table.left, table.right)
    owners = [(part, i) for part in space.batches for i in range(part.at.size)]
    width, heavy = plan.site_step.size // len(owners), set(space.student_t_nu.element.tolist())
    log_w, summary = np.full(count, -np.log(count)), np.zeros((plan.site_step.size, 1 + kept))

    def choose(size: int, scheme: str = "systematic") -> np.ndarray:
        number = resampling.SCHEMES.index(scheme)
        return resampling.choose(number, seeds(rng, 1)[0], np.exp(log_w), size)

    # Groups of series share the hyperparameters, so they take turns, time by time.
    due, probe = filtering.due[plan.term_order], space.roles[::width] == PROBE
    order = np.lexsort((probe, due))
    times, starts = np.unique(due[order], return_index=True)
    history, efficiency = [], 1.0
    for turn in np.split(order, starts[1:]):
        chosen = None
        for term in turn:
            k, (part, i) = term * width, owners[plan.term_order[term]]
            particles.advance_to(plan.site_step[k])
            leaves = {
                signal(a): particles.value(particles.sites[k + a], {})
                for a in range(len(part.signals))
            }
            for n, x in enumerate(part.parameters):
                leaves[Expr("raw", value=n)] = (
                    x.weight[i] * particles.coefficients[table.renumber[x.entry[i]]]
                )
            if part.role == DRAWN:
                cell = particles.cell(plan.place[part.nodes[i]])
                particles.state[cell] = evaluate(part.transition, leaves, rng, count)
            elif part.role == PROBE:
                chosen = choose(kept) if chosen is None else chosen
                summary[k, 1:] = leaves[signal(0)][chosen]
            elif k not in heavy:
                log_w = np.fmax(log_w + evaluate(part.log_density, leaves), -np.inf)
                summary[k, 0] = special.logsumexp(log_w)
                if not np.isfinite(summary[k, 0]):
                    raise ModelError(
                        f"No particle explains '{part.source.name}' at position {part.at[i]}. Use "
                        f"more particles, or other priors for {listed(hyper.names)}."
                    )
                log_w -= summary[k, 0]
        chosen = choose(kept) if chosen is None else chosen
        history.append({name: hyper.values[name][chosen] for name in hyper.names})
        share = 1 / (count * np.exp(2 * log_w).sum())
        efficiency = min(efficiency, share)
        if share < method.threshold:
            parents = choose(count, method.resampling)
            particles.state = {key: x[parents] for key, x in particles.state.items()}
            hyper.jitter(parents, list(particles.state.values()), rng)
            particles.coefficients = hyper.coefficients(table.left, table.right)
            log_w = np.full(count, -np.log(count))
        advance(1)
    lag = (filtering.due - space.clock).max()
    reported = np.searchsorted(times, np.unique(space.clock) + lag, side="right") - 1
    return Learned(
        summary, {x: np.array([history[i][x] for i in reported]) for x in hyper.names}, efficiency
    )

"""The form in which discrete variables are summed out exactly: Markov chains, and any others."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable

from .._arrays import Mask
from .._errors import ModelError, NotMarginalised, describe_point, listed
from .._graph.evaluator import Evaluator
from .._kernels.regimes.structures import Tables
from .._ops.regime_program import SummedLikelihood
from .._processes.markov import ROUNDING, is_regimes, parameters_of
from .._processes.regimes import fault_in, unreached
from .._runtime import memory
from .._types import Point
from .latents.selection import candidates
from .model.snapshot import Free, Snapshot
from .partition import Partition
from .regimes import factors
from .regimes.order import Batch, Order, batches_of, in_order, reach
from .regimes.reader import MOST_COMBINATIONS, DiscreteTracer, too_large
from .regimes.tables import write_tables
from .regimes.variables import DiscreteVariables
from .variable_roles import other_variables

#: Equal starting values can make the rows of a matrix sum to 1 by chance. A step of this size on
#: the unconstrained scale shows that, and hardly leaves the range of a sound model.
_NUDGE = 0.01


@dataclass(kw_only=True)
class RegimeSpace(Partition):
    """Its latents are discrete. `_kernels.regimes.structures` has the notation.

    A continuous variable whose prior reads them has a flat one in `snapshot`, and its own among
    the factors.
    """

    variables: DiscreteVariables
    order: Order
    #: The variables in a window.
    width: int
    #: The factors of the latents' own priors, and all others.
    priors: list[Batch]
    data: list[Batch]
    #: The inputs that the hyperparameters move.
    moves: Mask
    #: The model as it was written.
    written: Snapshot

    @property
    def batches(self) -> list[Batch]:
        return [*self.priors, *self.data]

    @property
    def windows(self) -> int:
        return int(self.variables.regimes**self.width)

    @property
    def states(self) -> int:
        return self.windows // self.variables.regimes

    @property
    def work(self) -> int:
        """The entries in the tables of all factors and of all steps."""
        of_factors = sum(x.steps.size * x.factors.table.size for x in self.batches)
        return of_factors + self.variables.size * self.windows

    def on(self, snapshot: Snapshot) -> "RegimeSpace":
        """Return a copy for a snapshot that differs in the values of its `given` inputs."""
        return replace(self, snapshot=replace(snapshot, free=self.snapshot.free), written=snapshot)

    def _tables(self, batches: Sequence[Batch]) -> Tables:
        variables = self.variables
        return write_tables(batches, variables.regimes, self.width, variables.size, self.moves)

    @property
    def tables(self) -> Tables:
        return self.remembered("tables", lambda: self._tables(self.batches))

    def new_likelihood(self) -> SummedLikelihood:
        return SummedLikelihood(self.tables, self.moves.size)

    def is_stochastic(self, name: str, point: Point) -> bool:
        """Return whether the priors of the latents up to this one add up to 1 over all paths."""
        names = self.latents[: self.latents.index(name) + 1]
        own = [x for x in self.priors if x.factors.name in names]
        tables = self.remembered(("priors", name), lambda: self._tables(own))
        total = SummedLikelihood(tables, self.moves.size).value(self.inputs_at(point))
        others = self.variables.size - sum(self.variables.elements[x].size for x in names)
        total -= others * math.log(self.variables.regimes)  # which no factor reads
        return abs(total) < 2 * ROUNDING * self.variables.size

    def arguments(self, name: str, point: Point) -> dict[str, np.ndarray]:
        """Return the `transition` and the `initial` of a latent at a point, if it is `Regimes`."""
        dist = self.snapshot.free[name].dist
        if not is_regimes(dist.owner.op):
            return {}
        given = dict(zip(self.placeholders, point.values(), strict=True))
        values = map(Evaluator(self.snapshot.given | given).value, parameters_of(dist))
        return dict(zip(("transition", "initial"), values, strict=False))

    def improper_prior(self, point: Point) -> str | None:
        """Return a message if the probabilities of some latent are none at a point."""
        for name in self.latents:
            if self.is_stochastic(name, point):
                continue
            where = f" That is at {describe_point(point)}." if point else ""
            for argument, x in self.arguments(name, point).items():
                if fault := fault_in(name, argument, x):
                    return fault + where
            return (
                f"The probabilities of '{name}' are not stochastic. Those of its first value, and "
                "each row of a transition matrix, must be at least 0 and sum to 1 over "
                f"{len(self.variables.supports[name])} values.{where}"
            )
        return None

    @cached_property
    def fingerprint(self) -> str | None:
        """A name for the likelihood: its data, and its value at a point that hides none of them."""
        digest = hashlib.sha256()
        for x in (*self.tables, *self.snapshot.given.values(), self.inputs_at(_nudged(self, 1))):
            digest.update(np.asarray(x).tobytes())
        return digest.hexdigest()[:16]


def _nudged(form: Partition, sign: int) -> Point:
    """Return a point near the initial one."""
    snapshot, rng = form.snapshot, np.random.default_rng(0)
    point = form.initial_point()
    for name in form.hyperparameters:
        x = snapshot.free[name]
        if not x.placeholder.dtype.startswith("float"):
            continue
        own = x.unconstrained()
        start = snapshot.evaluator.value(own)
        moved = start + sign * _NUDGE * rng.uniform(0.5, 1.0, start.shape)
        if x.transform is not None:
            value = own.type()
            known = dict(zip(form.placeholders, point.values(), strict=True)) | {value: moved}
            natural = x.transform.backward(value, *x.dist.owner.inputs)
            moved = Evaluator(snapshot.given | known).value(natural)
        point[name] = np.asarray(moved)
    return point


def _with_flat_prior(snapshot: Snapshot, name: str, latents: Sequence[str]) -> Free:
    """Return a variable without its prior, which is to be among the factors."""
    x = snapshot.free[name]
    is_positive = isinstance(x.transform, LogTransform)
    if not x.placeholder.dtype.startswith("float") or not (x.transform is None or is_positive):
        read = sorted(snapshot.reads(x.dist).intersection(latents))
        raise NotMarginalised(
            f"{listed(read)} cannot be summed out: the prior of '{name}' reads it, and that is "
            "discrete or has bounds.",
            read,
        )
    flat = (pm.HalfFlat if is_positive else pm.Flat).dist(shape=snapshot.shape(name))
    return x._replace(dist=flat, any_law=False)


def _check_size(variables: DiscreteVariables, width: int, most: int) -> None:
    names, regimes = list(variables.elements), variables.regimes
    if width * math.log(regimes) > math.log(most):
        raise too_large(
            names,
            f"the densities tie {width} of its values together, which have {regimes}**{width} "
            f"combinations, and the limit is {most:,}. Use fewer regimes, lags or coupled series.",
        )
    if lack := memory.shortage(8 * variables.size * regimes**width):
        raise too_large(names, f"its {regimes**width:,} combinations at each time {lack}.")


def build_regimes(
    snapshot: Snapshot, latents: Sequence[str], most: int = MOST_COMBINATIONS
) -> RegimeSpace:
    """Return the form, or raise `NotMarginalised`. A window may have `most` combinations."""
    variables = DiscreteVariables(snapshot, latents)
    tracer = DiscreteTracer(snapshot, variables, most)

    def reads_them(var: Variable) -> bool:
        return not snapshot.reads(var).isdisjoint(latents)

    matters = snapshot.ancestors(snapshot.conditions).difference(latents)
    children = [k for k, x in snapshot.free.items() if k in matters and reads_them(x.dist)]
    flat = {name: _with_flat_prior(snapshot, name, latents) for name in children}
    observed = [name for name, x in snapshot.observed.items() if reads_them(x.dist)]
    priors = [x for name in latents for x in factors.of_prior(tracer, name)]
    data = [x for name in children for x in factors.of_prior(tracer, name)]
    data += [x for name in observed for x in factors.of_observations(tracer, name)]
    for name, potential in snapshot.potentials.items():
        data += factors.of_sum(tracer, name, potential) if reads_them(potential) else []

    order = in_order(variables, [*priors, *data])
    width = 1 + max(reach(x, order) for x in (*priors, *data))
    _check_size(variables, width, most)
    own = replace(snapshot, free=snapshot.free | flat)
    hyperparameters, predictive = other_variables(own, latents)
    hyperparameters += [x for x in predictive if x in matters]
    sizes = [math.prod(snapshot.evaluator.shape(x)) for x in tracer.pieces]
    chains = {name: snapshot.free[name].chain for name in latents}
    return RegimeSpace(
        snapshot=own,
        latents=list(latents),
        hyperparameters=[x for x in snapshot.free if x in hyperparameters],
        predictive=[x for x in predictive if x not in matters],
        observed=observed,
        pieces=list(tracer.pieces),
        time_axes={k: x.time_axis % len(snapshot.shape(k)) for k, x in chains.items() if x},
        variables=variables,
        order=order,
        width=width,
        priors=[batch for x in priors for batch in batches_of(x, order)],
        data=[batch for x in data for batch in batches_of(x, order)],
        moves=np.repeat(np.array([*map(tracer.varies, tracer.pieces)], dtype=bool), sizes),
        written=snapshot,
    )


def checked(space: RegimeSpace) -> RegimeSpace:
    """Refuse latents whose probabilities do not sum to 1, on both sides of the initial point.

    Refuse `Regimes` too whose default start rules a regime out.
    """
    faults = (space.improper_prior(_nudged(space, sign)) for sign in (1, -1))
    if (fault := next(faults)) and next(faults):
        raise ModelError(space.improper_prior(space.initial_point()) or fault)
    for name in space.latents:
        is_alone = not space.snapshot.reads(space.snapshot.free[name].dist) & {*space.latents}
        arguments = space.arguments(name, _nudged(space, 1)) if is_alone else {}
        if arguments and (fault := unreached(name, **arguments)):
            raise ModelError(fault)
    return space


def other_series(snapshot: Snapshot, latents: Sequence[str]) -> list[str]:
    """Return the continuous time series of a model, with their shocks and their starts."""
    series, _ = candidates(snapshot)
    matters = snapshot.ancestors(snapshot.conditions)
    return [x for x in snapshot.free if x in series & matters and x not in latents]

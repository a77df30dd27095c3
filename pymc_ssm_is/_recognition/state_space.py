"""A recognised model, with the tables that the likelihood kernel takes."""

import copy
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant
from scipy import sparse

from .._arrays import Array, Ints
from .._density.source import Density, site_signals
from .._errors import NotMarginalised, listed
from .._kernels.dispatch.columns import MEAN, MEANS_ONLY, ROLE, SITE_TABLE_WIDTH
from .._kernels.dispatch.roles import OBSERVED
from .._kernels.system.statuses import OK
from .._kernels.system.tables import Sizes
from .._methods import Method
from .._ops.fixed_seed_estimator import Driver, FixedSeedEstimator, Passes
from .._ops.program import Program
from .._types import Draws
from .latents.affine_maps import AffineMap
from .latents.network import MAX_STATE, NODE
from .lowering.filter_probes import ProbedBatch
from .lowering.initial_states import DiffuseStarts
from .lowering.packing import Packed
from .lowering.readout import Readout
from .lowering.schedule import Schedule
from .model.snapshot import Snapshot
from .observations.terms import TermBatch
from .partition import Partition

#: Rows and shocks, each times the state size. A gradient of EIS needs about 60 bytes for each.
MAX_CELLS = 200_000_000
#: The multiplications that a density and its derivative cost at each site, roughly.
PER_SITE = 50
#: NUTS on a joint model takes about this many gradients for one effective draw of its worst
#: variable. On the hyperparameters alone it takes this many transitions, with its tuning.
JOINT_GRADIENTS, _TRANSITIONS = 1000, 2
#: The passes in a gradient on fixed Gaussian sites, in a search for the mode, and in EIS after it.
PASSES_PER_GRADIENT, PASSES_PER_SEARCH, PASSES_PER_EIS = 3, 10, 30


def _is_too_large(sizes: Sizes) -> bool:
    return sizes.m > MAX_STATE or sizes.m * (sizes.rows + sizes.shocks) > MAX_CELLS


class FilterPlan(NamedTuple):
    """What a filter's report needs."""

    probed: list[ProbedBatch]
    #: When each term is due, before they are put in order.
    due: Ints
    plan: Schedule


_NONE = np.zeros(0, dtype=np.int64)


@dataclass(kw_only=True)
class StateSpace(Partition):
    """A recognised model: its tables for the kernel, and the ways there and back.

    `inputs_at` takes the hyperparameters to the kernel's inputs, `program` runs the kernel on
    those, and `paths` takes what it draws to the user's latents. By itself this is the form for
    the Kalman and particle filters. `SparseSpace` and `GeneralSpace` are the other two.
    """

    #: All terms: the data first, and then any transitions, probes and Student-t shocks.
    batches: list[TermBatch]
    density: Density
    #: Returns the tables, which it may write on its first call.
    pack: Callable[[], Packed]
    #: The number that each term of the tables has among the batches.
    term_order: Ints
    #: From an entry of the batches' table of coefficients to one of the program's.
    renumber: Ints
    readout: Readout
    #: Whether any start is diffuse.
    diffuse: bool
    #: Whether the latents can have one mode only, or else no search for a mode is made.
    log_concave: bool
    #: The hyperparameters that do more than shift a signal, and so can never be latents.
    beyond_offsets: set[str]
    #: Time series that stay ordinary variables, with the reason.
    not_marginalised: dict[str, str] = field(default_factory=dict)
    #: By latent, the shocks of a start that is not diffuse.
    proper_starts: dict[str, Ints] = field(default_factory=dict)
    #: The time of each term, before they are put in order. It is there if the data are `maskable`.
    clock: Ints = field(default_factory=_NONE.copy)
    #: When the data of such a model determine each diffuse start.
    starts: DiffuseStarts | None = None

    # What only the filters have.
    #: By site, the degrees of freedom of the Student-t shocks.
    student_t_nu: AffineMap = field(default_factory=lambda: AffineMap.zero(()))
    #: By site, the role of its term in a particle filter; see `_kernels.dispatch.roles`.
    roles: Ints = field(default_factory=_NONE.copy)
    #: The latents that only particle methods can treat in this form.
    particle_only: list[str] = field(default_factory=list)
    #: In any one step.
    most_shocks: int = 1
    #: Only if it was built for a filter.
    filtering: FilterPlan | None = None

    @property
    def packed(self) -> Packed:
        return self.pack()

    def offers(self, method: Method) -> bool:
        """Return whether the kernels of this form have a method at all."""
        return True

    @property
    def has_student_t(self) -> bool:
        """Whether any shock is Student-t."""
        return bool(self.student_t_nu.element.size)

    @property
    def has_gaussian_shocks(self) -> bool:
        """Whether a Gaussian proposal takes all shocks: none is Student-t, or for particles."""
        return not self.particle_only and not self.has_student_t

    @property
    def is_plain_scalar(self) -> bool:
        """Whether there is one state per group and signal per term, and no step has two shocks."""
        program = self.packed.program
        return (
            program.passes == Passes.SCALAR
            and program.density.signals == 1
            and self.most_shocks <= 1
        )

    def observed_batches(self) -> Iterator[tuple[TermBatch, slice]]:
        """Yield the terms that hold data, with their numbers before they are put in order."""
        start = 0
        for batch in self.batches:
            if batch.role == OBSERVED and batch.source.name in self.observed:
                yield batch, slice(start, start + batch.at.size)
            start += batch.at.size

    def site_table(self) -> Array:
        """Return the table of that name for a fixed-seed estimator, with the roles filled in."""
        table = np.zeros((self.roles.size, SITE_TABLE_WIDTH))
        table[:, ROLE] = self.roles
        return table

    def loadings(self, coefficients: Array) -> tuple[sparse.csr_array, Array]:
        """For a model with probes, return the signals as a matrix on a path's rows, and offsets."""
        assert self.filtering is not None
        plan = self.filtering.plan
        sites = plan.sites
        values = sites.weight * coefficients[self.renumber[sites.entry]]
        reads_row = plan.kind[sites.variable] == NODE
        offsets = np.bincount(sites.element[~reads_row], values[~reads_row], sites.size)
        entries = (sites.element[reads_row], plan.place[sites.variable[reads_row]])
        shape = (sites.size, self.packed.program.total.rows)
        return sparse.csr_array((values[reads_row], entries), shape), offsets.astype(float)

    def kalman_estimator(self) -> FixedSeedEstimator:
        return self.program.laplace._replace(driver=Driver.KALMAN, site_table=self.site_table())

    @property
    def gaussian(self) -> bool:
        """Whether the posterior of the latents is, so that the Laplace method is exact."""
        return self.density.gaussian

    def _data_by_site(self) -> np.ndarray:
        """Return each term's observation, or its first element, at each of its sites."""
        snapshot = self.snapshot
        parts = []
        for batch in self.batches:
            data = batch.source.data
            if batch.role == OBSERVED and batch.source.name in snapshot.observed:
                data = snapshot.given.get(snapshot.observed[batch.source.name].value, data)
            terms = np.prod(data.shape[: batch.source.logp.ndim], dtype=int)
            parts.append(data.reshape(terms, -1)[batch.at, 0])
        data = np.concatenate(parts)[self.term_order]
        return np.repeat(data, self.packed.guesses.size // data.size)

    def guesses(self) -> Iterator[ArrayLike]:
        """Yield signals from which the mode search may start, the most natural first.

        The prior mean may be too far from huge counts, or without a link outside the support.
        """
        yield np.nan  # the prior mean
        data = self._data_by_site()
        yield np.log(np.abs(data) + 0.5)  # for a log link
        yield np.where(data == 0, 0.5, data)  # for a mean without a link
        yield 0.5  # for a probability without one

    def rival_guesses(self, mode: Array) -> Iterator[ArrayLike]:
        """Yield starts from which a search may find another mode than this one."""
        yield from self.guesses()
        yield np.median(mode)
        yield -mode

    def signal_series(self) -> Iterator[Ints]:
        """Yield the sites of each signal of the terms, in order of time."""
        width = len(site_signals(self.density.signals))
        for signal in range(self.density.signals):
            yield np.arange(signal, self.packed.guesses.size, width)

    def mirrored(self, mode: Array, sites: Ints, pivot: float) -> Array:
        """Return a guess in which some signals are mirrored in a value."""
        guess = mode.copy()
        guess[sites] = 2 * pivot - mode[sites]
        return guess

    def _from_mode(self, inputs: Array, guesses: Iterable[ArrayLike]) -> Program | None:
        """Return a program whose guess is the mode at these inputs, if any guess leads there."""
        program = self.packed.program.copy()
        for guess in guesses:
            program.numbers[self.packed.guesses] = guess
            outcome = program.run(inputs, summary=MEANS_ONLY)
            if outcome.status == OK:
                program.numbers[self.packed.guesses] = outcome.summary[:, MEAN]
                return program
        return None

    @property
    def pass_work(self) -> float:
        """The multiplications in one pass over the model, to within a factor of a few."""
        groups = self.packed.program.sizes
        return sum((x.steps + x.sites) * x.m**2 + PER_SITE * x.sites for x in groups)

    @property
    def plain_work(self) -> float:
        """The same for a gradient of the joint model."""
        return sum(x.z_entries + x.rows + PER_SITE * x.sites for x in self.packed.program.sizes)

    def most_steps(self, passes: float) -> float:
        """Return the steps for a draw, of so many passes each, that cost as much as joint NUTS."""
        return JOINT_GRADIENTS * self.plain_work / (_TRANSITIONS * passes * self.pass_work)

    @property
    def fits_in_memory(self) -> bool:
        """Whether the state of every group is small enough for the filter."""
        return not any(map(_is_too_large, self.packed.program.sizes))

    def check_size(self) -> None:
        """Refuse a model in which some group would take too long, or too much memory."""
        for sizes in filter(_is_too_large, self.packed.program.sizes):
            raise NotMarginalised(
                f"{listed(self.latents)} need a state of size {sizes.m} over {sizes.steps:,} "
                f"steps. The limits are {MAX_STATE} states and {MAX_CELLS:,} for states times "
                "latent values. Only Normal steps with method='auto', 'laplace' or 'eis' need no "
                "state. Or leave effects that tie many series or times together out of `latents`."
            )

    @cached_property
    def program(self) -> Program:
        """The program, with the mode at the initial point as the start of every search."""
        if self.filtering:  # a forward filter keeps one state, whatever its size
            return self.packed.program
        self.check_size()
        if self.particle_only:
            return self.packed.program
        inputs = self.inputs_at(self.initial_point())
        return self._from_mode(inputs, self.guesses()) or self.packed.program

    def starting_from(self, inputs: Array) -> "StateSpace":
        """Return a copy whose searches start from the mode at these inputs, in fewer steps."""
        guesses = itertools.chain([self.program.numbers[self.packed.guesses]], self.guesses())
        other = copy.copy(self)
        other.program = self._from_mode(inputs, guesses) or self.program
        return other

    def on(self, snapshot: Snapshot) -> "StateSpace":
        """Return a copy for a snapshot that differs in the values of its `given` inputs."""
        return replace(self, snapshot=snapshot)

    def with_precision(self, shocks: Ints, precision: float) -> "StateSpace":
        """Return a copy in which these shocks have another prior precision."""
        packed = self.packed._replace(program=self.packed.program.copy())
        packed.program.numbers[packed.precisions[shocks]] = precision
        return replace(self, pack=lambda: packed)

    def _graph_digest(self) -> bytes:
        """Return a digest of the constants and operations behind the inputs.

        The inputs at one point can hide data, as a coefficient of 0 hides its covariate.
        """
        digest = hashlib.sha256()
        for x in ancestors(self.pieces):
            if isinstance(x, TensorConstant):
                digest.update(x.data.tobytes())
            elif x.owner is not None:
                digest.update(type(getattr(x.owner.op, "scalar_op", x.owner.op)).__name__.encode())
        return digest.digest()

    @cached_property
    def fingerprint(self) -> str | None:
        """A name for the likelihood, which changes with the data and with the model."""
        program = self.packed.program
        arrays = [program.indices, program.numbers, *self.snapshot.given.values()]
        arrays.append(self.inputs_at(self.initial_point()))
        digest = hashlib.sha256(program.density.source.encode())
        digest.update(self.remembered("graph", self._graph_digest))
        for x in arrays:
            digest.update(np.asarray(x).tobytes())
        return digest.hexdigest()[:16]

    def paths(self, inputs: Array, x: Array, eta: Array, rng: np.random.Generator) -> Draws:
        """Return the latents along a new first axis. `inputs` may have one too."""
        paths = self.readout(self.packed.program.coefficients(inputs), x, eta, rng)
        for name in self.particle_only:
            dtype = self.snapshot.free[name].placeholder.dtype
            if not dtype.startswith("float"):
                paths[name] = paths[name].astype(dtype)
        return paths

"""A model in the form that `_kernels.precision` takes, and the calls from Python."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._arrays import Array, Index, Mask
from .._density.source import Density
from .._kernels.dispatch.density_tasks import EXPANSION_ROWS
from .._kernels.numerics.lanes import WIDTH
from .._kernels.posterior import likelihoods
from .._kernels.precision import cavities, gaussian, gaussian_sites, log_weight
from .._kernels.precision.structures import (
    ChainState,
    Decomposition,
    Gaussian,
    Groups,
    Inverse,
    QuadratureRule,
    Sums,
    Tables,
    Terms,
)
from .addresses import density_table
from .compiled_functions import CompiledFunction

#: Bytes in a line of the processor's cache. A pack that straddles two takes twice as long to load.
_CACHE_LINE = 64


class Constants(NamedTuple):
    """The numbers that no input changes, and 0 in place of the others."""

    z: Array
    offset: Array
    curvature: Array
    raw: Array


@dataclass(frozen=True)
class PrecisionProgram:
    """The tables of a model, its density, and the way back to the user's latents."""

    tables: Tables
    constants: Constants
    density: Density
    #: The length of the table of coefficients.
    entries: int
    #: The terms of the latents, and the coordinate that each reads; see `log_weight.read_out`.
    outputs: Sums
    output_coordinates: Index
    n_outputs: int

    @property
    def n(self) -> int:
        """The number of coordinates."""
        return self.tables.sparsity.L.start.size - 1

    @functools.cached_property
    def operations(self) -> int:
        """The multiplications in one factorisation."""
        return factor_operations(self.tables)

    @functools.cached_property
    def groups(self) -> Groups:
        """The parts that are independent given the inputs. What reads nothing is in the first."""
        Z, L = self.tables.sparsity
        links = (np.ones(L.coordinate.size), L.coordinate, L.start)
        count, group = csgraph.connected_components(sparse.csr_array(links, (self.n, self.n)))
        starts = Z.start[: self.tables.n_sites + 1]
        reads = np.diff(starts) > 0
        site = np.zeros(reads.size, dtype=np.uint32)
        site[reads] = group[Z.coordinate[starts[:-1][reads]]]
        term = site[self.tables.site].reshape(self.tables.repeats.size, -1).max(axis=1)
        return Groups(int(count), group.astype(np.uint32), site, term)

    def copy_groups(self, is_taken: Mask, source: Array, target: Array) -> None:
        """Copy vectors (coordinates, lanes), where their groups are taken (groups, lanes)."""
        log_weight.copy_groups(self.groups.coordinate, is_taken, source, target)


def factor_operations(tables: Tables) -> int:
    """Return the multiplications in one factorisation."""
    lengths = [np.diff(x.start).astype(np.int64) for x in tables.sparsity]
    return sum(int(x @ (x + 1)) // 2 for x in lengths)


def in_lanes(size: int, values: Array | None = None) -> Array:
    """Return a matrix (size, WIDTH) with these values in each lane, or else with zeros."""
    spare = np.zeros(size * WIDTH + _CACHE_LINE)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    matrix = spare[first : first + size * WIDTH].reshape(size, WIDTH)
    if values is not None:
        matrix[:] = values[:, None]
    return matrix


def _first_lane(arrays: tuple[object, ...], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(arrays, name)[:, 0].copy() for name in names}


class Workspace:
    """The memory of one thread, and the kernels that work in it on up to WIDTH points at once."""

    def __init__(self, program: PrecisionProgram, quadrature: QuadratureRule) -> None:
        """Allocate it all, once. The Gaussian sites are those that `quadrature` gives."""
        self.program = program
        self._addresses = density_table(program.density)
        tables, constants, n = program.tables, program.constants, program.n
        rows = constants.offset.size
        decomposition = Decomposition(
            z=in_lanes(constants.z.size, constants.z),
            curvature=in_lanes(rows, constants.curvature),
            L=in_lanes(tables.sparsity.L.coordinate.size),
            D=in_lanes(n),
            loss=in_lanes(1),
            column=in_lanes(n),
        )
        self.gaussian = Gaussian(
            table=in_lanes(program.entries, np.ones(program.entries)),
            F=decomposition,
            offset=in_lanes(rows, constants.offset),
            slope=in_lanes(tables.n_sites),
            height=in_lanes(1),
            mean=in_lanes(n),
            signal=in_lanes(rows),
            by_row=in_lanes(rows),
            table_bar=in_lanes(program.entries),
        )
        self._parameters_vary = bool(tables.raw.target.size)
        raw = constants.raw.reshape(program.density.raw, tables.repeats.size)
        prepared = (program.density.prepared, tables.repeats.size)
        by_site = (max(WIDTH, EXPANSION_ROWS), tables.site.size)
        self._terms = Terms(
            raw=raw.copy(),
            prepared=np.zeros((WIDTH if self._parameters_vary else 1, *prepared)),
            signals=np.zeros((WIDTH, tables.site.size)),
            weight=np.zeros(by_site),
            out=np.zeros(by_site),
            prepared_bar=np.zeros(prepared),
            raw_bar=np.zeros(raw.shape),
        )
        self.use(quadrature)

    @functools.cached_property
    def inverse(self) -> Inverse:
        """What `gradient` fills in."""
        G = self.gaussian
        return Inverse(*(in_lanes(len(x)) for x in (G.F.L, G.F.z, G.offset)))

    def use(self, quadrature: QuadratureRule) -> None:
        """Fit the Gaussian sites by this quadrature rule from now on."""
        self.quadrature = quadrature
        self._model = (self._addresses, self.program.tables, quadrature, self.gaussian, self._terms)
        self._has_sites = False

    def load(self, inputs: Array) -> None:
        """Work out the numbers and the Gaussian sites for inputs (points, inputs)."""
        self._loaded = inputs.shape
        gaussian.load(self.program.tables, self.gaussian, inputs)
        if self._parameters_vary or not self._has_sites:
            gaussian_sites.fit(*self._model, len(inputs) if self._parameters_vary else 1)
            self._has_sites = True

    def solve(self) -> Array:
        """Find the Gaussian posteriors for what is loaded, and return their log-likelihoods."""
        values = np.empty((1, WIDTH))
        gaussian.solve(self.program.tables, self.quadrature, self.gaussian, values)
        return values[0, : self._loaded[0]]

    def gradient(self) -> Array:
        """Return the gradients of those log-likelihoods by the inputs."""
        inputs_bar = np.empty(self._loaded)
        gaussian.differentiate(*self._model, self.inverse, inputs_bar)
        return inputs_bar

    def compiled(self) -> CompiledFunction:
        """Return the likelihood of one point with its gradient, which takes this workspace over."""
        if not self._parameters_vary:
            gaussian_sites.fit(*self._model, 1)
        state = likelihoods.OnSites(*self._model, self.inverse, np.zeros((1, WIDTH)))
        return CompiledFunction(likelihoods.on_sites, state)

    def keep_one_lane(self) -> None:
        """After `solve` of one point in all lanes, keep single copies of the largest arrays.

        Paths then read a quarter as much memory. Nothing can be loaded any more.
        """
        G = self.gaussian
        factor = G.F._replace(**_first_lane(G.F, ("z", "curvature", "L")))
        self.gaussian = G._replace(F=factor, **_first_lane(G, ("offset", "slope", "mean")))
        self.use(self.quadrature)

    def new_chain_state(self) -> ChainState:
        n, groups = self.program.n, self.program.groups.size
        return ChainState(
            u=in_lanes(n), x=in_lanes(n), log_weight=in_lanes(groups), force=in_lanes(n)
        )

    def find_path(self, state: ChainState) -> None:
        log_weight.find_path(self.program.tables, self.gaussian, state)

    def weigh(self, state: ChainState) -> None:
        log_weight.weigh(*self._model, self.program.groups, state)

    def turn(self, state: ChainState, momentum: Array, angle: float, steps: int) -> Array:
        """Move a chain, and return the logs of Metropolis' ratios (groups, lanes)."""
        gain = np.empty(state.log_weight.shape)
        log_weight.turn(*self._model, self.program.groups, state, momentum, angle, steps, gain)
        return gain

    def latents(self, state: ChainState) -> Array:
        """Return the user's latents on a chain's path, as (elements, lanes)."""
        program = self.program
        values = np.empty((program.n_outputs, WIDTH))
        log_weight.read_out(
            program.outputs, program.output_coordinates, self.gaussian, state, values
        )
        return values


class CavityWorkspace(Workspace):
    """A workspace that leaves out each term in turn. No term may stand for several."""

    def __init__(self, program: PrecisionProgram, quadrature: QuadratureRule, nodes: Array) -> None:
        """Take nodes and weights (2, nodes) for a standard normal, with the middle node first."""
        super().__init__(program, quadrature)
        terms = program.tables.site.size
        slope, curvature, mean, variance = np.zeros((4, WIDTH, terms))
        work = np.zeros((cavities.WORK_ROWS, terms))
        self.cavities = cavities.TermSites(nodes, slope, curvature, mean, variance, work)
        self._has_first_sites = False

    def leave_out(self, inputs: Array, rounds: int, least: float, out: Array, pull: Array) -> None:
        """Do `cavities.leave_out` for inputs (points, inputs)."""
        gaussian.load(self.program.tables, self.gaussian, inputs)
        if not self._has_first_sites:
            cavities.start(*self._model, self.cavities, WIDTH)
        self._has_first_sites = not (self._parameters_vary or rounds)
        cavities.leave_out(*self._model, self.inverse, self.cavities, rounds, least, out, pull)

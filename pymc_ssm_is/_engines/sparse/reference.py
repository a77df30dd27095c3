"""Find the centre of the posterior of the hyperparameters, and the Gaussian sites that suit it.

Two steps take turns. At given hyperparameters, Newton's method finds the mode of the latents, and
the Gaussian sites are then fitted over their spread around it. Under given Gaussian sites, BFGS
finds the mode of the hyperparameters. Neither need be exact: the weights make up for what is left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._density.source import site_signals
from ..._errors import Unsuited
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._kernels.precision.structures import QuadratureRule
from ..._objective.curvature import MOST_MEASURED, first_inverse, measure, positive_inverse, scales
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.optimise import approach
from ..._objective.unconstrained import Unconstrained
from ..._ops.precision_program import PrecisionProgram, Workspace
from ..._recognition.lowering.readout import split_by_shape
from ..._recognition.sparse_space import SparseSpace
from ..._results.derived import evenly_spaced, take_draws
from ..._types import Draws, Point
from ..interface.densities import Densities, PathDensity
from .approximate import ApproximatePosterior, log_likelihoods

#: Newton's steps. From far above, each lowers the log of a rate by about 1.
_NEWTON_STEPS = 100
#: A step is halved at most this often, and the search ends at a gain in log density below this.
_HALVINGS, _SMALL_GAIN = 30, 1e-3
#: Fits over the spread of the signals. The third hardly changes the weights.
_REFITS = 3
#: The turns of the two steps. They end once the centre moves by less than this squared distance in
#: sds, for each hyperparameter.
_TURNS, _SETTLED = 12, 0.1
#: On the log scale of an sd, a curvature that promises a wider spread than this misleads.
_WIDEST_TRANSFORMED = 2.0
#: The centre of some draws is the median of the inputs at this many, if memory allows. Its noise
#: adds under 3% to the variance of the log weights.
_CENTRAL_DRAWS, _MOST_CENTRAL_NUMBERS = 64, 10_000_000
#: Sites with this many times their precision give a path that is about as rough as a draw.
_SHARPER = 4.0


class Reference(NamedTuple):
    """The kernel's inputs at the centre of a posterior, and the quadrature rule there."""

    inputs: Array
    quadrature: QuadratureRule


def _at_points(program: PrecisionProgram, centre: Array) -> QuadratureRule:
    """Return the quadrature rule whose Gaussian sites are Taylor's at these signals."""
    floor = 0.0 if program.density.signals == 1 else -np.inf
    points = centre[program.tables.site][None]
    return QuadratureRule(centre.copy(), np.zeros(centre.size), points, np.ones(1), floor)


def _over_spread(program: PrecisionProgram, centre: Array, variance: Array) -> QuadratureRule:
    """Return a quadrature rule for Normal signals: Gauss-Hermite for one, and a cross for more."""
    signals = program.density.signals
    if signals == 1:
        nodes = np.sqrt(3) * np.array([[-1.0], [0.0], [1.0]])
        weights = np.array([1, 4, 1]) / 6
    else:
        nodes = np.sqrt(signals) * np.vstack([np.eye(signals), -np.eye(signals)])
        weights = np.full(2 * signals, 0.5 / signals)

    # A term's first sites are its signals, and the others are sums of those.
    layout = site_signals(signals)
    sums = np.array([[a in members for members in layout] for a in range(signals)], dtype=float)
    sites = program.tables.site.reshape(-1, len(layout))
    own = np.maximum(variance[sites[:, :signals]], 0.0)
    spread = np.zeros(centre.size)
    spread[sites] = own @ sums
    points = centre[sites] + (nodes[:, None] * np.sqrt(own)) @ sums
    taylor = _at_points(program, centre)
    return taylor._replace(spread=spread, points=points.reshape(len(nodes), -1), weights=weights)


def _guesses(form: SparseSpace) -> Iterator[ArrayLike]:
    """Yield signals from which the search may start."""
    data = form.data_by_site
    yield 0.0
    yield np.log(np.abs(data) + 0.5)  # for a log link
    yield np.where(data == 0, 0.5, data)  # for a mean without a link
    yield 0.5  # for a probability without one


class _LatentSearch:
    """Fits the Gaussian sites at given inputs. A path is held as the values of all its rows."""

    def __init__(self, form: SparseSpace, workspace: Workspace, inputs: Array) -> None:
        self._form = form
        self._workspace = workspace
        self._inputs = inputs[None]
        self._sites = form.in_lanes.tables.n_sites

    def _expand_at(self, signals: Array) -> None:
        self._workspace.use(_at_points(self._form.in_lanes, signals))
        self._workspace.load(self._inputs)

    def _log_density(self, rows: Array) -> float:
        """Return the log density of a path and the data, and leave Taylor's sites there."""
        self._expand_at(rows[: self._sites])
        G = self._workspace.gaussian
        with np.errstate(all="ignore"):
            prior = -0.5 * G.F.curvature[self._sites :, 0] @ rows[self._sites :] ** 2
            value = float(G.height[0, 0] + prior)
        return value if np.isfinite(value) else -np.inf

    def _solution(self) -> Array:
        self._workspace.solve()
        return self._workspace.gaussian.signal[:, 0].copy()

    def _near(self, guess: ArrayLike) -> Array:
        """Return the path that takes a guess of the signals for data with a noise of 1."""
        self._expand_at(np.broadcast_to(guess, self._sites).astype(float))
        G = self._workspace.gaussian
        G.slope[:] = 0.0
        G.F.curvature[: self._sites] = 1.0
        return self._solution()

    def _mode(self, starts: list[Array]) -> Array:
        """Return the mode, from the best of some paths."""
        rows = max(starts, key=self._log_density)
        value = self._log_density(rows)
        if value == -np.inf:
            raise Unsuited("no path was found under which the data are possible")
        for _ in range(_NEWTON_STEPS):
            step = self._solution() - rows
            for _ in range(_HALVINGS):
                gain = self._log_density(rows + step) - value
                if gain > -_SMALL_GAIN:
                    break
                step /= 2
            else:
                break
            rows = rows + step
            value += gain
            if gain < _SMALL_GAIN:
                return rows
        raise Unsuited("the search for the mode of the latents did not end")

    def densities(self, quadrature: QuadratureRule) -> Iterator[PathDensity]:
        """Yield the mean path under some Gaussian sites, and that under sites of more precision."""
        workspace = self._workspace
        for factor in (1.0, _SHARPER):
            workspace.use(quadrature)
            workspace.load(self._inputs)
            G = workspace.gaussian
            G.F.curvature[: self._sites] *= factor
            G.slope[:] *= factor
            rows = self._solution()
            if not (G.F.loss[0, 0] < MOST_LOSS and np.isfinite(G.mean[:, 0]).all()):
                return
            path = workspace.new_chain_state()
            path.x[:] = G.mean
            latents = split_by_shape(workspace.latents(path)[:, :1], self._form.readout.shapes)
            prior = -0.5 * float(G.F.curvature[self._sites :, 0] @ rows[self._sites :] ** 2)
            data = self._log_density(rows) - prior
            yield PathDensity({name: x[0] for name, x in latents.items()}, data, prior)

    def fit(self, last: QuadratureRule | None) -> QuadratureRule:
        """Return the quadrature rule for these inputs, searching from that for nearby ones."""
        workspace, program = self._workspace, self._form.in_lanes
        starts = []
        if last is not None:
            workspace.use(last)
            workspace.load(self._inputs)
            starts = [self._solution()]
        if not starts or self._log_density(starts[0]) == -np.inf:
            starts = [self._near(x) for x in _guesses(self._form)]
        quadrature = _at_points(program, self._mode(starts)[: self._sites])

        sound = None
        for refits_left in range(0 if program.density.gaussian else _REFITS, -1, -1):
            workspace.use(quadrature)
            if log_likelihoods(workspace, self._inputs)[0] == -np.inf:
                break  # as where a node lies outside the density's support
            sound = quadrature
            if refits_left:
                workspace.gradient()
                mean, variance = workspace.gaussian.signal, workspace.inverse.variance
                quadrature = _over_spread(
                    program, mean[: self._sites, 0], variance[: self._sites, 0]
                )
        if sound is None:
            raise Unsuited("the precision of the latents is singular to working precision")
        workspace.use(sound)
        return sound


def _covariance(f: ApproximatePosterior, x: Array, inverse: Array) -> Array:
    """Return the covariance of a normal approximation at the mode, or a diagonal one if large."""
    transformed = f.objective.transformed
    if x.size > MOST_MEASURED:
        covariance = first_inverse(scales(f, x, f(x)[1], transformed), transformed)
    else:
        _, information = measure(f, x, f(x)[1], transformed, inverse)
        covariance = positive_inverse(information)
    if not np.isfinite(covariance).all():
        raise Unsuited("the posterior has no curvature at its mode")
    sds = np.sqrt(covariance.diagonal())
    shrinkage = np.where(transformed, np.minimum(1.0, _WIDEST_TRANSFORMED / sds), 1.0)
    return np.asarray(covariance * shrinkage * shrinkage[:, None])


def reference_at(form: SparseSpace, inputs: Array) -> Reference:
    """Fit the Gaussian sites at these inputs, or raise `Unsuited`."""
    program = form.in_lanes
    workspace = Workspace(program, _at_points(program, np.zeros(program.tables.n_sites)))
    return Reference(inputs, _LatentSearch(form, workspace, inputs).fit(None))


def densities_in_lanes(form: SparseSpace, reference: Reference, point: Point) -> Densities:
    """Return the joint log density on two paths, by the kernels that take many points at once."""
    workspace = Workspace(form.in_lanes, reference.quadrature)
    search = _LatentSearch(form, workspace, form.inputs_at(point))
    paths = list(search.densities(reference.quadrature))
    return Densities(form, point, paths, form.observed, form.latents)


def central_inputs(form: SparseSpace, draws: Draws, count: int) -> Array:
    """Return the median of the inputs over some of the draws."""
    size = form.inputs_at(take_draws(draws, 0)).size
    taken = int(np.clip(_MOST_CENTRAL_NUMBERS // max(size, 1), 1, min(count, _CENTRAL_DRAWS)))
    some = take_draws(draws, evenly_spaced(count, taken))
    return np.asarray(np.median(form.inputs_for(some, taken), axis=0))


def find_reference(
    objective: Unconstrained[SparseSpace], x: Array
) -> tuple[NormalApproximation, Reference]:
    """Search from an unconstrained vector, or raise `Unsuited`."""
    form = objective.space
    f = ApproximatePosterior(
        objective, _at_points(form.in_lanes, np.zeros(form.in_lanes.tables.n_sites))
    )

    objective = f.objective

    def refit(last: QuadratureRule | None) -> QuadratureRule:
        inputs, _ = objective.forward(x)
        return _LatentSearch(form, f.workspace, inputs).fit(last)

    quadrature = refit(None)
    value, gradient = f(x)
    if value == -np.inf:
        raise Unsuited("the initial point has no likelihood or no gradient")
    inverse = first_inverse(scales(f, x, gradient, objective.transformed), objective.transformed)
    for _ in range(_TURNS if x.size else 0):
        before = x
        x, inverse = approach(f, x, objective.transformed, inverse)
        quadrature = refit(quadrature)
        if (x - before) @ np.linalg.solve(inverse, x - before) < _SETTLED * x.size:
            break
    found = NormalApproximation(objective, x, _covariance(f, x, inverse))
    inputs, _ = objective.forward(x)
    return found, Reference(inputs, quadrature)

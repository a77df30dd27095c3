"""The log posterior with a Gaussian block in standard units, and the sites that define those.

`_kernels.posterior.transport` has the change of variables. The vector is theta, the other
hyperparameters unconstrained, and then the block's standard vector u.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from .._arrays import Array
from .._errors import Misread, Unsuited, listed
from .._kernels.numerics.special import LOG_2PI
from .._ops.compiled_functions import CompiledFunction
from .._ops.precision_program import factor_operations
from .._ops.transport import Sites, Transported
from .._recognition.gaussian_block import GaussianBlock, gaussian_block
from .._recognition.partition import Partition
from .._types import Draws
from .unconstrained import Unconstrained

#: The first sites are fitted on so many standard vectors and their mirror images.
_PAIRS = 8
#: That fit takes at most so many steps, and ends at a smaller gain in mean log density than this.
_MOST_STEPS, _SMALL_GAIN = 50, 0.5
#: The shares of a step that are tried in turn. Some of the old sites stays, to keep them proper.
_SHARES = 0.9 * 0.25 ** np.arange(12)
#: The curvatures that are tried in turn at the start. Sharp sites keep a path within the support.
_FIRST_CURVATURES = (1.0, 1e2, 1e4, 1e8)
#: A factorisation may take this many times the work of a plain gradient. Fewer steps repay that.
_MOST_WIDENING = 30
#: As in `_inference.agreement`: a difference in log density that changes a probability by 2%.
_TOLERANCE = 0.02


class _Visits(NamedTuple):
    """The log densities at some vectors, with the signals and the data's slopes in those."""

    values: Array
    signals: Array
    slopes: Array

    @property
    def height(self) -> float:
        """The mean log density. Over standard u it is the evidence lower bound, given theta."""
        is_sound = np.isfinite(self.values).all() and np.isfinite(self.slopes).all()
        return float(self.values.mean()) if is_sound else -math.inf

    def regression(self) -> Sites:
        """Return the concave sites whose slopes are nearest to the data's, by least squares."""
        centre = self.signals.mean(axis=0)
        deviations = self.signals - centre
        variance = np.maximum((deviations**2).mean(axis=0), np.finfo(float).tiny)
        curvature = np.maximum(-(deviations * self.slopes).mean(axis=0) / variance, 0.0)
        return Sites(self.slopes.mean(axis=0) + curvature * centre, curvature)


def _between(old: Sites, new: Sites, share: float) -> Sites:
    return Sites(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))


class TransportedPosterior:
    """Its sites change as it learns, and each new density has those of that moment."""

    def __init__(
        self, form: Partition, block: GaussianBlock, new_likelihood: Callable[[], CompiledFunction]
    ) -> None:
        self._form = form
        self._block = block
        self._new_likelihood = new_likelihood
        self._inner = Unconstrained.for_sampling(block.inner)
        #: That of theta alone.
        self.outer = Unconstrained(block.outer, with_priors=False, standardised=True)
        self.size = self.outer.owners.size + block.layout.place.size
        self._sites = Sites(*np.zeros((2, block.first_signals.size)))

    @classmethod
    def of(
        cls, form: Partition, held: Collection[str], new_likelihood: Callable[[], CompiledFunction]
    ) -> "TransportedPosterior | None":
        """Return that of a model, if it has a block that is worth it and runs without Python."""
        block = gaussian_block(form, held)
        if block is None:
            return None
        posterior = cls(form, block, new_likelihood)
        tape = posterior._inner.tape
        if tape is None or posterior.outer.tape is None:
            return None
        plain_work = tape.work + block.layout.constants.z.size
        is_sparse = factor_operations(block.layout.tables) < _MOST_WIDENING * plain_work
        return posterior if is_sparse else None

    @property
    def names(self) -> list[str]:
        """The variables of the block."""
        return self._block.names

    @property
    def signals(self) -> Variable:
        """Those of the block, in terms of the model's variables."""
        return self._block.signals

    def new_density(self) -> Transported:
        """Return the log density for one thread."""
        tape, (tables, constants, _) = self.outer.tape, self._block.layout
        assert tape is not None
        inner = self._inner.compiled(self._new_likelihood())
        density = Transported(inner, tape.copy().code, tables, constants, self.outer.owners.size)
        density.use(self._sites)
        return density

    def missing_constant(self, theta: Array) -> float:
        """Return what the log density lacks, if the block has no field and no flat prior.

        Without sites u is the series' shocks, whose density is the standard normal one.
        """
        density, likelihood = self.new_density(), self._new_likelihood()
        density.use(Sites(*np.zeros((2, self._block.first_signals.size))))
        size = self.size - theta.size
        value, _ = density(np.append(theta, np.zeros(size)))
        inputs, rest = self._inner.forward(np.append(theta, density.signals))
        others = rest - float(self._block.log_constant) + likelihood(inputs)[0]
        return float(others - 0.5 * size * LOG_2PI - value)

    def with_standard(self, theta: Array, seed: int) -> Array:
        """Return a whole vector, with a random u."""
        return np.append(theta, np.random.default_rng(seed).standard_normal(self.size - theta.size))

    @staticmethod
    def _visit(density: Transported, vectors: Array) -> _Visits:
        found = [(density(v)[0], density.signals, density.slopes) for v in vectors]
        return _Visits(*map(np.array, zip(*found, strict=True)))

    @np.errstate(all="ignore")
    def fit_at(self, theta: Array, rng: np.random.Generator, near: Array | None = None) -> None:
        """Fit the sites given theta, by variational inference with natural gradients.

        The search keeps to the mode of any signals that it is to be `near`.
        """
        density = self.new_density()
        normals = rng.standard_normal((_PAIRS, self.size - theta.size))
        vectors = np.array([np.append(theta, u) for u in (*normals, *-normals)])

        def visit(sites: Sites) -> _Visits:
            density.use(sites)
            return self._visit(density, vectors)

        start = self._block.first_signals if near is None else near
        for curvature in _FIRST_CURVATURES if near is None else _FIRST_CURVATURES[2:]:
            sites = Sites(curvature * start, np.full(start.size, curvature))
            if (now := visit(sites)).height > -math.inf:
                break
        else:
            raise Unsuited("no path was found under which the data are possible")
        for _ in range(_MOST_STEPS):
            aim, before = now.regression(), now.height
            for share in _SHARES:
                trial = _between(sites, aim, share)
                if (there := visit(trial)).height > before:
                    sites, now = trial, there
                    break
            if now.height < before + _SMALL_GAIN:
                break
        self._sites = sites

    def refit(self, vectors: Array) -> None:
        """Fit the sites to draws (draws, size) under the present ones, if those have moved."""
        vectors = np.unique(vectors, axis=0)
        if len(vectors) >= 2 * _PAIRS:
            aim = self._visit(self.new_density(), vectors).regression()
            self._sites = _between(self._sites, aim, _SHARES[0])

    def draws(self, vectors: Array) -> tuple[Draws, Array]:
        """Return the model's hyperparameters at some vectors, and the log-likelihoods there."""
        density, likelihood = self.new_density(), self._new_likelihood()
        inner, size = self._inner.taped(), self.outer.owners.size
        coordinates, coefficients, log_likelihoods = [], [], []
        for v in vectors:
            density(v)
            coordinates.append(density.coordinates)
            coefficients.append(density.coefficients)
            inputs, _ = inner.forward(np.append(v[:size], density.signals))
            log_likelihoods.append(likelihood(inputs)[0])
        table, x = (np.ascontiguousarray(np.transpose(y)) for y in (coefficients, coordinates))
        found = self._block.readout.at(table, x) | self.outer.naturals(vectors[:, :size])
        return {name: found[name] for name in self._form.hyperparameters}, np.array(log_likelihoods)

    def check(self, first: Array, second: Array) -> None:
        """Raise `Misread` unless a change of u changes this density as it does the plain one."""
        if not self._form.has_prior_density:
            return
        size = self.outer.owners.size
        pair = np.array([first, np.append(first[:size], second[size:])])
        density, likelihood = self.new_density(), self._new_likelihood()
        plain = Unconstrained.for_sampling(self._form)
        draws, _ = self.draws(pair)
        errors = []
        for i, v in enumerate(pair):
            x = plain.unconstrain({name: values[i] for name, values in draws.items()})
            inputs, rest = plain.forward(x)
            errors.append(density(v)[0] - rest - likelihood(inputs)[0])
        if np.isfinite(errors).all() and abs(errors[0] - errors[1]) > _TOLERANCE:
            raise Misread(f"our log density of {listed(self.names)} is not that of the model")

"""Annealed importance sampling (Neal 2001), for a whole series that is not integrated out.

No proposal comes near a posterior of hundreds of correlated values. But with the series in standard
units, that posterior is a standard normal times exp(r) for a mild r. Each particle goes from the
first to the second through the densities with exp(beta r), with a Hamiltonian move at each, and
gathers a weight whose mean is the evidence.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import Unsuited
from ..._objective.transported import TransportedPosterior
from ..._types import Advance

#: The particles of the pilot, and the sd of their log weights' gain from one beta to the next.
_PILOT_PARTICLES, _PILOT_SD = 32, 0.5
#: The variance of the final log weights to aim at, if each move forgot the last state. None does
#: in the tails, which a quick schedule leaves with a few large weights.
_VARIANCE = 0.05
#: The other hyperparameters start this much wider than their draws, to reach into skewed tails.
_WIDER = 1.5
#: A move is cut into this many times the steps, wherever fewer than this share are accepted.
_GROWTH, _LEAST_ACCEPTANCE = 1.4, 0.7
#: The most gradients for one particle. A hundred particles then take about a minute.
_MOST_GRADIENTS = 20_000
#: The interquartile range of a normal law, in sds.
_QUARTILES = 1.349


class _Particles(NamedTuple):
    """Standard vectors (particles, size), with r and its gradient at each."""

    z: Array
    r: Array
    slopes: Array


class _Stage(NamedTuple):
    """A value of beta, and the steps of a move there."""

    beta: float
    steps: int


class Annealing:
    """Weighs particles on a schedule that a pilot has fixed, so that each weight is unbiased."""

    def __init__(
        self, posterior: TransportedPosterior, thetas: Array, rng: np.random.Generator
    ) -> None:
        """Take draws of the other hyperparameters, unconstrained."""
        self._rng = rng
        self._size = posterior.size
        self._centre = thetas.mean(axis=0)
        self._root = (
            np.linalg.cholesky(np.atleast_2d(np.cov(thetas.T))) if thetas.size else np.eye(0)
        )
        self._root *= _WIDER
        self._constant = (
            posterior.missing_constant(self._centre) + np.log(self._root.diagonal()).sum()
        )
        self._constant += 0.5 * self._size * math.log(2 * math.pi)
        posterior.fit_at(self._centre, rng)
        self._density: Callable[[Array], tuple[float, Array]] = posterior.new_density()
        self._stages = self._schedule()

    def _at(self, z: Array) -> _Particles:
        own = slice(self._centre.size)
        vectors = z.copy()
        vectors[:, own] = self._centre + z[:, own] @ self._root.T
        values, slopes = map(np.array, zip(*map(self._density, vectors), strict=True))
        slopes[:, own] = slopes[:, own] @ self._root
        r = np.fmax(values + 0.5 * (z**2).sum(axis=1), -np.inf)
        return _Particles(z, r, np.where(np.isfinite(r)[:, None], slopes + z, 0.0))

    def _moved(self, now: _Particles, stage: _Stage) -> tuple[_Particles, float]:
        """Return the particles after a quarter turn with kicks from r, and the share accepted."""
        angle = 0.5 * math.pi / stage.steps
        kick, cosine, sine = 0.5 * angle * stage.beta, math.cos(angle), math.sin(angle)

        def energy(x: _Particles, momentum: Array) -> Array:
            return np.asarray(0.5 * (x.z**2 + momentum**2).sum(axis=1) - stage.beta * x.r)

        new, momentum = now, self._rng.standard_normal(now.z.shape)
        before = energy(now, momentum)
        for _ in range(stage.steps):
            momentum = momentum + kick * new.slopes
            z, momentum = cosine * new.z + sine * momentum, cosine * momentum - sine * new.z
            new = self._at(z)
            momentum = momentum + kick * new.slopes
        is_taken = np.log(self._rng.random(before.shape)) < before - energy(new, momentum)
        kept = (np.where(is_taken, a.T, b.T).T for a, b in zip(new, now, strict=True))
        return _Particles(*kept), float(is_taken.mean())

    @np.errstate(all="ignore")
    def _schedule(self) -> list[_Stage]:
        """Return stages that each add the same to the variance of a log weight."""
        now = self._at(self._rng.standard_normal((_PILOT_PARTICLES, self._size)))
        pilot = [_Stage(0.0, 1)]
        while pilot[-1].beta < 1:
            sd = np.subtract(*np.quantile(now.r, [0.75, 0.25])) / _QUARTILES
            stage = _Stage(min(1.0, pilot[-1].beta + _PILOT_SD / sd), pilot[-1].steps)
            now, accepted = self._moved(now, stage)
            if accepted < _LEAST_ACCEPTANCE:
                stage = stage._replace(steps=math.ceil(_GROWTH * stage.steps))
            pilot.append(stage)
            parts = math.ceil(len(pilot) * _PILOT_SD**2 / _VARIANCE)
            if not np.isfinite(sd) or parts * sum(x.steps for x in pilot) > _MOST_GRADIENTS:
                raise Unsuited("the other series are too far from Gaussian")
        return [
            _Stage(float(beta), end.steps)
            for start, end in itertools.pairwise(pilot)
            for beta in np.linspace(start.beta, end.beta, parts + 1)[1:]
        ]

    @np.errstate(all="ignore")
    def log_weights(self, count: int, advance: Advance) -> Array:
        """Return the log weights of so many new particles. Their mean weight is the evidence."""
        now = self._at(self._rng.standard_normal((count, self._size)))
        log_weights, last = np.full(count, self._constant), 0.0
        for stage in self._stages:
            log_weights += (stage.beta - last) * now.r
            now, _ = self._moved(now, stage)
            last = stage.beta
            advance(1)
        return log_weights

"""A method applied to a recognised model: its random numbers, and what its failures mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import ModelError, listed
from .._kernels import system
from .._kernels.jit import Array
from .._methods import COPIES, EIS, Method, resolve
from .._ops.program import Noise, Outcome
from .._recognition.state_space import StateSpace

#: Two rounds from the Laplace sites give nearly all that EIS can.
_ROUNDS = 2
#: Random numbers held at once: 32 MB.
_CHUNK = 4_000_000


def generator(random_seed: Any) -> np.random.Generator:
    """Return a generator for anything that PyMC takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    return np.random.default_rng(random_seed)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**63, size=count).tolist()


@dataclass(frozen=True)
class Estimator:
    space: StateSpace
    method: Method

    @classmethod
    def of(cls, space: StateSpace, method: Method | str) -> "Estimator":
        return cls(space, resolve(method, space.gaussian))

    def with_paths(self, count: int) -> "Estimator":
        return Estimator(self.space, replace(self.method, n_samples=count))

    @property
    def rounds(self) -> int:
        return _ROUNDS if isinstance(self.method, EIS) and not self.space.gaussian else 0

    @property
    def copies(self) -> int:
        return COPIES[self.method.antithetic]

    @property
    def sets(self) -> int:
        """The number of independent antithetic sets."""
        return -(-self.method.n_samples // self.copies)

    @property
    def sets_per_chunk(self) -> int:
        total = self.space.program.total
        lanes = _CHUNK // (max(total.shocks, total.rows) * self.copies * system.LANES)
        return max(lanes, 1) * system.LANES

    def noise(self, rng: np.random.Generator, sets: int | None = None) -> Noise:
        program, sets = self.space.program, self.sets if sets is None else sets
        normals = rng.standard_normal((program.total.shocks, sets))
        scales = np.ones((len(program.sizes), sets, self.copies))
        if self.copies == 4:
            # The squared length of a draw is chi-squared: move it to the opposite quantile.
            counts = np.array([x.shocks for x in program.sizes])[:, None]
            parts = np.split(normals**2, np.cumsum(counts)[:-1])
            length = np.array([x.sum(axis=0) for x in parts])
            with np.errstate(invalid="ignore"):
                opposite = special.chdtri(counts, special.chdtr(counts, length))
                scales[..., 2:] = np.where(counts, np.sqrt(opposite / length), 1.0)[..., None]
        scales[..., 1::2] *= -1.0
        return Noise(normals, scales)

    def run(self, inputs: Array, noise: Noise | None = None, **options: Any) -> Outcome:
        return self.space.program.run(inputs, self.rounds, noise, **options)


def describe_point(point: Mapping[str, Any]) -> str:
    values = (np.array2string(np.asarray(x), precision=4, threshold=6) for x in point.values())
    return ", ".join(f"{name} = {x}" for name, x in zip(point, values, strict=True)) or "this point"


def failure(space: StateSpace, status: int, point: Mapping[str, Any]) -> ModelError:
    """Return the error that explains a status of the kernel."""
    latents, observed = listed(space.latents), listed(space.observed)
    causes = {
        system.INVALID_SYSTEM: f"a parameter of {latents} is not valid. No sd may be negative or "
        "infinite, a covariance must be positive semi-definite, and a stationary start needs "
        "coefficients inside the unit circle",
        system.INVALID_DENSITY: f"{observed} has no finite density near the prior mean of "
        f"{latents}. Check its parameters, and use a link that keeps them in range, such as exp",
        system.NO_MODE: f"no mode of {latents} was found. None exists if a start is diffuse and "
        "the data are all zeros or all successes: give it a finite init_sigma. Otherwise the "
        f"density of {observed} may have a kink or a bound at the mode: use a smooth one",
        system.SINGULAR: f"the data do not determine {latents}, so no mode exists, or they "
        "determine them beyond double precision. Two diffuse terms may be doing the same job, or "
        "there are fewer observations than diffuse states: give a finite init_sigma",
    }
    return ModelError(f"There is no likelihood at {describe_point(point)}: {causes[status]}.")

"""A method applied to a recognised model: its random numbers, and what its failures mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import ModelError, listed, warn
from .._kernels import random, system, tables
from .._kernels.jit import Array
from .._methods import COPIES, EIS, CrossEntropy, Laplace, Method, resolve
from .._ops.program import Job, Outcome
from .._recognition.state_space import StateSpace
from .tails import precision_laws

#: Numbers held at once: 32 MB.
CHUNK = 4_000_000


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
    #: For Student-t shocks, once `tuned`; see `_kernels.mixture`.
    tails: Array = field(default_factory=lambda: np.empty((0, 3)))

    @classmethod
    def of(cls, space: StateSpace, method: Method | str) -> "Estimator":
        method = resolve(method, space.gaussian)
        if space.heavy.element.size and method == Laplace():
            warn(
                "The Laplace approximation of Student-t steps can be off by 0.2 per step, "
                "so do not compare or maximise it. Use method='eis'."
            )
        return cls(space, method)

    def with_paths(self, count: int) -> "Estimator":
        return replace(self, method=replace(self.method, n_samples=count))

    def tuned(self, inputs: Array) -> "Estimator":
        """Return the estimator with its proposal for Student-t shocks fitted at these inputs."""
        space, heavy = self.space, self.space.heavy
        if not heavy.element.size or isinstance(self.method, CrossEntropy):
            return self
        nu = heavy.weight * tables.coefficients(space.program.indices, inputs)[heavy.entry]
        outcome = self.run(inputs, Estimator(space, EIS(0)).job(generator(0)), summary=4)
        if outcome.status:
            return self
        tails = np.zeros((space.program.total.sites, 3))
        tails[heavy.element] = precision_laws(nu, outcome.summary[:, heavy.element])
        return replace(self, tails=tails)

    @property
    def rounds(self) -> int:
        return 0 if self.space.gaussian else getattr(self.method, "n_rounds", 0)

    @property
    def copies(self) -> int:
        return COPIES[self.method.antithetic]

    @property
    def sets(self) -> int:
        """The number of independent antithetic sets."""
        return -(-self.method.n_samples // self.copies)

    def _scales(self, key: int) -> Array:
        sizes = self.space.program.sizes
        scales = np.ones((len(sizes), self.sets, self.copies))
        if self.copies == 4:
            # The squared length of a column is chi-squared: move it to the opposite quantile.
            for group, n in enumerate(x.shocks for x in sizes):
                length = np.empty(self.sets)
                random.squared_lengths(key, group, n, length)
                ratio = special.chdtri(n, special.chdtr(n, length)) / length if n else length + 1
                scales[group, :, 2:] = np.sqrt(ratio)[:, None]
        scales[..., 1::2] *= -1.0
        return scales

    def job(self, rng: np.random.Generator) -> Job:
        """Return the method with fresh random numbers."""
        (key,), method, program = seeds(rng, 1), self.method, self.space.program
        kernel, n_fit = "eis", 0
        if self.rounds and isinstance(method, CrossEntropy):
            kernel, n_fit = "cross_entropy", method.n_fit
        elif self.rounds and isinstance(method, EIS):
            n_fit = method.n_fit if method.regression == "simulation" else 0
            kernel = "regression" if n_fit or program.density.signals > 1 else "eis"
        sampler = "mixture" if self.tails.size and self.sets else "importance"
        settings = np.array([key, self.rounds, n_fit])
        return Job((kernel, sampler), settings, self._scales(key), self.tails)

    def run(self, inputs: Array, job: Job, **options: Any) -> Outcome:
        return self.space.program.run(inputs, job, **options)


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

"""A method applied to a recognised model: its random numbers, and what its failures mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._errors import ModelError, listed, warn
from .._kernels import particles, random, resampling, system
from .._kernels.jit import Array
from .._methods import (
    COPIES,
    EIS,
    Auxiliary,
    Bootstrap,
    CrossEntropy,
    Guided,
    Laplace,
    Method,
    ParticleMethod,
    Twisted,
    is_auto,
    resolve,
)
from .._ops.program import Job, Outcome
from .._recognition.state_space import StateSpace
from .tails import precision_laws
from .weights import FilterWeights, Weights

#: Numbers held at once: 32 MB.
CHUNK = 4_000_000


def generator(random_seed: Any) -> np.random.Generator:
    """Return a generator for anything that PyMC takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    return np.random.default_rng(random_seed)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**63, size=count).tolist()


def _check_fit(space: StateSpace, method: Method) -> None:
    """Refuse a method that cannot treat this model."""
    latents = listed(space.latents)
    if space.nonlinear and not isinstance(method, Bootstrap | Guided | Auxiliary):
        raise ModelError(
            f"{listed(space.nonlinear)} is not linear and Gaussian, which {type(method).__name__} "
            "needs. Use method='bootstrap' or 'auxiliary'."
        )
    if space.diffuse and isinstance(method, Bootstrap | Auxiliary):
        raise ModelError(
            f"{type(method).__name__} cannot draw the diffuse start of {latents}. "
            "Give it a finite init_sigma, or use method='guided' or 'twisted'."
        )
    if isinstance(method, Twisted) and method.twisting != "eis" and not space.is_plain_scalar:
        raise ModelError(
            f"twisting='{method.twisting}' needs a scalar state with one Normal shock per step and "
            f"one signal per observation, which {latents} has not. Use twisting='eis'."
        )
    if space.heavy.element.size and method == Laplace():
        warn(
            "The Laplace approximation of Student-t steps can be off by 0.2 per step, so do not "
            "compare or maximise it. Use method='eis'."
        )


@dataclass(frozen=True)
class Estimator:
    space: StateSpace
    method: Method
    #: The laws of the precisions of Student-t shocks, once `tuned`; see `_kernels.mixture`.
    laws: Array | None = None
    #: For a particle method: the runs of the filter, and the paths from each (or all its
    #: particles).
    runs: int = 1
    per_run: int | None = None

    @classmethod
    def of(cls, space: StateSpace, method: Method | str) -> "Estimator":
        chosen = (
            Bootstrap() if is_auto(method) and space.nonlinear else resolve(method, space.gaussian)
        )
        _check_fit(space, chosen)
        return cls(space, chosen)

    @property
    def has_particles(self) -> bool:
        return isinstance(self.method, ParticleMethod)

    @property
    def is_plain_filter(self) -> bool:
        """Whether it does without the mode of the latents."""
        return isinstance(self.method, Bootstrap | Guided | Auxiliary)

    @property
    def remedy(self) -> str:
        """What to try if its weights are poor."""
        if not self.has_particles:
            return "Try method='twisted'."
        can_twist = not (self.space.nonlinear or isinstance(self.method, Twisted))
        return "Use more particles, or method='twisted'." if can_twist else "Use more particles."

    def require_gradient(self, verb: str) -> None:
        if self.space.nonlinear:
            raise ModelError(
                f"ssm.{verb} needs a gradient, and {listed(self.space.nonlinear)} can be treated "
                "by particle filters only, which have none. Use ssm.sample."
            )
        if self.has_particles:
            raise ModelError(
                f"ssm.{verb} needs a gradient, and {type(self.method).__name__} has none. Use "
                "method='eis', or ssm.sample."
            )

    @property
    def size(self) -> int:
        """The number of particles, or else of paths."""
        method = self.method
        return method.n_particles if isinstance(method, ParticleMethod) else method.n_samples

    def with_size(self, count: int) -> "Estimator":
        changes: Any = {"n_particles" if self.has_particles else "n_samples": count}
        return replace(self, method=replace(self.method, **changes))

    def with_paths(self, count: int) -> "Estimator":
        """Return the estimator with this many weighted paths, from as many runs as that takes."""
        if not self.has_particles:
            return self.with_size(count)
        # Paths of one run share their early parts, the more so the longer the series.
        steps = max(x.steps for x in self.space.program.sizes)
        per_run = min(count, max(4, self.size // int(np.clip(steps // 3, 4, 32))))
        return replace(self, runs=-(-count // per_run), per_run=per_run)

    def tuned(self, inputs: Array) -> "Estimator":
        """Return the estimator with its proposal for Student-t shocks fitted at these inputs."""
        space, heavy = self.space, self.space.heavy
        if not heavy.element.size or isinstance(self.method, CrossEntropy):
            return self
        nu = heavy.weight * space.program.coefficients(inputs)[heavy.entry]
        laws = np.c_[nu, nu / 2, nu / 2]
        if not self.is_plain_filter:
            outcome = self.run(inputs, Estimator(space, EIS(0)).job(generator(0)), summary=4)
            laws = laws if outcome.status else precision_laws(nu, outcome.summary[heavy.element].T)
        return replace(self, laws=laws)

    @property
    def rounds(self) -> int:
        return 0 if self.space.gaussian else getattr(self.method, "n_rounds", 0)

    @property
    def copies(self) -> int:
        """The number of paths in each independent set: antithetics, or those of one run."""
        if isinstance(self.method, ParticleMethod):
            return self.per_run or self.size
        return COPIES[self.method.antithetic]

    @property
    def sets(self) -> int:
        return self.runs if self.has_particles else -(-self.size // self.copies)

    def _scales(self, key: int) -> Array:
        sizes = self.space.program.sizes
        scales = np.ones((len(sizes), self.sets, self.copies))
        if self.has_particles:
            return scales * np.arange(self.copies)  # they only tell a run's paths apart
        if self.copies == 4:
            # The squared length of a column is chi-squared: move it to the opposite quantile.
            for group, n in enumerate(x.shocks for x in sizes):
                length = np.empty(self.sets)
                random.squared_lengths(key, group, n, length)
                ratio = special.chdtri(n, special.chdtr(n, length)) / length if n else length + 1
                scales[group, :, 2:] = np.sqrt(ratio)[:, None]
        scales[..., 1::2] *= -1.0
        return scales

    @cached_property
    def _recipe(self) -> tuple[tuple[str, str], list[int], Array]:
        """The parts of a job that are not random: its kernels, settings and tails."""
        method, space = self.method, self.space
        n_fit = getattr(method, "n_fit", 0) * (getattr(method, "regression", "") != "quadrature")
        proposal = "regression" if n_fit or space.program.density.signals > 1 else "eis"
        proposal = "cross_entropy" if isinstance(method, CrossEntropy) else proposal
        proposal = proposal if self.rounds else "eis"
        settings, tails = [self.rounds, n_fit], space.tails()
        if self.laws is not None:
            tails[space.heavy.element, :3] = self.laws
        if isinstance(method, ParticleMethod):
            kind = getattr(method, "twisting", type(method).__name__.lower())
            settings += [particles.KINDS.index(kind), method.n_particles]
            settings += [resampling.SCHEMES.index(method.resampling), round(method.threshold * 1e6)]
            return (
                (proposal if isinstance(method, Twisted) else "particles", "particles"),
                settings,
                tails,
            )
        if self.laws is not None and self.sets:
            return (proposal, "mixture"), settings, tails
        return (proposal, "importance"), settings, tails[:0]

    @cached_property
    def _fixed_scales(self) -> Array:
        return self._scales(0)

    def job(self, rng: np.random.Generator) -> Job:
        """Return the method with fresh random numbers."""
        return self.job_for(seeds(rng, 1)[0])

    def job_for(self, key: int) -> Job:
        kernels, settings, tails = self._recipe
        scales = self._scales(key) if self.copies == 4 else self._fixed_scales
        return Job(kernels, np.array([key, *settings]), scales, tails)

    def run(self, inputs: Array, job: Job, **options: Any) -> Outcome:
        return self.space.program.run(inputs, job, **options)

    def weights(self, *outcomes: Outcome) -> Weights:
        """Return the weights, with the groups of one outcome after those of another."""
        log = np.concatenate([x.log_weights for x in outcomes])
        if self.has_particles and self.runs == 1:
            return FilterWeights(log, report=np.concatenate([x.report for x in outcomes]))
        return Weights(log, self.copies)

    def checked(self, outcome: Outcome, point: Mapping[str, Any]) -> Outcome:
        if outcome.status:
            raise self.failure(outcome.status, point)
        return outcome

    def failure(self, status: int, point: Mapping[str, Any]) -> ModelError:
        if self.has_particles and status == system.INVALID_DENSITY:
            return ModelError(
                f"At {describe_point(point)} no particle explains some value of "
                f"{listed(self.space.observed)}. Use more particles, and check that its parameters "
                "stay in range."
            )
        return failure(self.space, status, point)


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
        system.UNDETERMINED: f"the filter cannot start from the diffuse prior of {latents}, as the "
        "first observations do not determine it. Give it a finite init_sigma",
        system.SINGULAR: f"the data do not determine {latents}, so no mode exists, or they "
        "determine them beyond double precision. Two diffuse terms may be doing the same job, or "
        "there are fewer observations than diffuse states: give a finite init_sigma",
    }
    return ModelError(f"There is no likelihood at {describe_point(point)}: {causes[status]}.")

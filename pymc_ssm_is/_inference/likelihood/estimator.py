"""A method applied to a recognised model: its random numbers, and what its failures mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._errors import ModelError, listed, warn
from ..._kernels.dispatch.columns import FILTER_KINDS, GAMMA_RATE, KEY, NU, THRESHOLD_PARTS
from ..._kernels.filters import resampling
from ..._kernels.numerics import random
from ..._kernels.system import statuses
from ..._methods import (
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
from ..._ops.job import Driver, Job, Sampler, job_settings
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.weights import FilterWeights, Weights
from .student_t_proposal import precision_laws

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
    if space.has_student_t and method == Laplace():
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
        space, heavy = self.space, self.space.student_t_nu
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

    @property
    def _n_fit(self) -> int:
        """The number of paths on which the proposal is fitted; 0 if quadrature serves instead."""
        if getattr(self.method, "regression", None) == "quadrature":
            return 0
        return getattr(self.method, "n_fit", 0)

    @property
    def _driver(self) -> Driver:
        if self.is_plain_filter:
            return Driver.PLAIN_FILTER
        if not self.rounds:
            return Driver.EIS_SCALAR
        if isinstance(self.method, CrossEntropy):
            return Driver.CROSS_ENTROPY
        if self._n_fit or self.space.program.density.signals > 1:
            return Driver.EIS_GENERAL
        return Driver.EIS_SCALAR

    @property
    def _sampler(self) -> Sampler:
        if self.has_particles:
            return Sampler.TWISTED_FILTER
        if self.laws is not None and self.sets:
            return Sampler.STUDENT_T
        return Sampler.GAUSSIAN

    def _filter_options(self) -> list[int]:
        """Return the options of a particle filter, in the order that `columns` names."""
        method = self.method
        if not isinstance(method, ParticleMethod):
            return []
        kind = getattr(method, "twisting", type(method).__name__.lower())
        return [
            FILTER_KINDS.index(kind),
            method.n_particles,
            resampling.SCHEMES.index(method.resampling),
            round(method.threshold * THRESHOLD_PARTS),
        ]

    @cached_property
    def _template(self) -> Job:
        """The job for the key 0. Other keys change its settings, and at most its scales too."""
        site_table = self.space.site_table()
        if self.laws is not None:
            site_table[self.space.student_t_nu.element, NU : GAMMA_RATE + 1] = self.laws
        if self._sampler == Sampler.GAUSSIAN:  # which does not read it
            site_table = site_table[:0]
        settings = job_settings(0, self.rounds, self._n_fit, self._filter_options())
        return Job(self._driver, self._sampler, settings, self._scales(0), site_table)

    def job(self, rng: np.random.Generator) -> Job:
        """Return the method with fresh random numbers."""
        return self.job_for(seeds(rng, 1)[0])

    def job_for(self, key: int) -> Job:
        """Return the method with the random numbers of this key."""
        template = self._template
        settings = template.settings.copy()
        settings[KEY] = key
        scales = self._scales(key) if self.copies == 4 else template.scales
        return Job(template.driver, template.sampler, settings, scales, template.site_table)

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
        if self.has_particles and status == statuses.INVALID_DENSITY:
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
        statuses.INVALID_SYSTEM: f"a parameter of {latents} is not valid. No sd may be negative "
        "or infinite, a covariance must be positive semi-definite, and a stationary start needs "
        "coefficients inside the unit circle",
        statuses.INVALID_DENSITY: f"{observed} has no finite density near the prior mean of "
        f"{latents}. Check its parameters, and use a link that keeps them in range, such as exp",
        statuses.NO_MODE: f"no mode of {latents} was found. None exists if a start is diffuse and "
        "the data are all zeros or all successes: give it a finite init_sigma. Otherwise the "
        f"density of {observed} may have a kink or a bound at the mode: use a smooth one",
        statuses.UNDETERMINED: f"the filter cannot start from the diffuse prior of {latents}, as "
        "the first observations do not determine it. Give it a finite init_sigma",
        statuses.SINGULAR: f"the data do not determine {latents}, so no mode exists, or they "
        "determine them beyond double precision. Two diffuse terms may be doing the same job, or "
        "there are fewer observations than diffuse states: give a finite init_sigma",
    }
    return ModelError(f"There is no likelihood at {describe_point(point)}: {causes[status]}.")

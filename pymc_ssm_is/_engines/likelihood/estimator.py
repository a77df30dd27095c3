"""A method applied to a recognised model: its fixed-seed estimators, and their weights."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._errors import ModelError, describe_point, listed, warn
from ..._kernels.dispatch.columns import (
    FILTER_KINDS,
    GAMMA_RATE,
    KEY,
    LAST_CHANGE,
    NO_SEARCH,
    NU,
    ROUNDS_TAKEN,
    THRESHOLD_PARTS,
    WITH_VARIANCES,
)
from ..._kernels.filters import resampling
from ..._kernels.numerics import random
from ..._kernels.system import statuses
from ..._methods import (
    COPIES,
    EIS,
    PLAIN_FILTERS,
    Auxiliary,
    Bootstrap,
    CrossEntropy,
    FixedSites,
    Guided,
    Laplace,
    Method,
    ParticleMethod,
    Twisted,
    is_auto,
    resolve,
)
from ..._ops.addresses import kernels_for
from ..._ops.compiling import compile_all
from ..._ops.fixed_seed_estimator import Driver, FixedSeedEstimator, Sampler, kernel_settings
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.weights import FilterWeights, Weights
from ..._runtime.seeds import generator, seeds
from ..._types import Draws, Point
from .failures import failure
from .student_t_proposal import precision_laws

#: The paths in a set with both kinds of antithetic.
_WITH_SCALE_ANTITHETICS = COPIES["both"]
#: The paths of one run of a filter share their early parts, the more so the longer the series. So a
#: run gives one path for so many particles: a third of the steps, within these bounds.
_STEPS_PER_PARTICLE, _PARTICLES_PER_PATH = 3, (4, 32)
#: But it gives at least this many, since each further path costs little beside the run.
_FEWEST_PER_RUN = 4
#: EIS with a tolerance takes at most so many rounds. It usually gains a digit in one or two.
_MOST_ROUNDS = 50


def _check_fit(space: StateSpace, method: Method) -> None:
    """Refuse a method that cannot treat this model."""
    latents = listed(space.latents)
    if space.particle_only and not isinstance(method, PLAIN_FILTERS):
        raise ModelError(
            f"{listed(space.particle_only)} has no smooth density, which {type(method).__name__} "
            "needs. Use method='bootstrap' or 'auxiliary'."
        )
    if not space.offers(method):
        raise ModelError(
            f"{type(method).__name__} cannot take {latents} as this model has them. Use "
            f"method='eis'{' or ' + repr('twisted') if space.offers(Twisted()) else ''}."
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
    """A method for one model. `seeded` fixes its random numbers, and `run` evaluates that."""

    space: StateSpace
    method: Method
    #: The laws of the precisions of Student-t shocks, once `tuned`; see `student_t_proposal`.
    laws: Array | None = None
    #: For a particle method: the runs of the filter, and the paths from each (or all its
    #: particles).
    runs: int = 1
    per_run: int | None = None

    @classmethod
    def of(cls, space: StateSpace, method: Method | str) -> "Estimator":
        """Return the estimator for what a user gave as `method`, if that can treat the model."""
        chosen = resolve(method, space.gaussian)
        if is_auto(method) and space.particle_only:
            chosen = Bootstrap()
        _check_fit(space, chosen)
        return cls(space, chosen)

    @property
    def has_particles(self) -> bool:
        return isinstance(self.method, ParticleMethod)

    @property
    def is_plain_filter(self) -> bool:
        """Whether it does without the mode of the latents."""
        return isinstance(self.method, PLAIN_FILTERS)

    @property
    def remedy(self) -> str:
        """What to try if its weights are poor."""
        if not self.has_particles:
            return "Try method='twisted'." if self.space.offers(Twisted()) else "Try method='auto'."
        if not self.space.offers(Guided()):
            return "Use more particles, or ssm.sample."
        can_twist = not (self.space.particle_only or isinstance(self.method, Twisted))
        return "Use more particles, or method='twisted'." if can_twist else "Use more particles."

    def require_gradient(self, verb: str) -> None:
        """Refuse a method without a gradient, on behalf of this verb."""
        if self.space.particle_only:
            raise ModelError(
                f"ssm.{verb} needs a gradient, and {listed(self.space.particle_only)} can be "
                "treated by particle filters only, which have none. Use ssm.sample."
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
        """Return the estimator with this many particles, or else paths."""
        if isinstance(self.method, ParticleMethod):
            return replace(self, method=replace(self.method, n_particles=count))
        return replace(self, method=replace(self.method, n_samples=count))

    def with_paths(self, count: int) -> "Estimator":
        """Return the estimator with this many weighted paths, from as many runs as that takes."""
        if not self.has_particles:
            return self.with_size(count)
        steps = max(x.steps for x in self.space.program.sizes)
        per_path = int(np.clip(steps // _STEPS_PER_PARTICLE, *_PARTICLES_PER_PATH))
        per_run = min(count, max(_FEWEST_PER_RUN, self.size // per_path))
        return replace(self, runs=math.ceil(count / per_run), per_run=per_run)

    def tuned(self, inputs: Array) -> "Estimator":
        """Return the estimator with its proposal for Student-t shocks fitted at these inputs."""
        space = self.space
        if not space.has_student_t or isinstance(self.method, CrossEntropy):
            return self
        shocks = space.student_t_nu
        nu = shocks.weight * space.program.coefficients(inputs)[shocks.entry]
        laws = np.c_[nu, nu / 2, nu / 2]  # the prior
        if not self.is_plain_filter:
            outcome = self.run(
                inputs, Estimator(space, EIS(0)).seeded(generator(0)), summary=WITH_VARIANCES
            )
            if not outcome.status:
                laws = precision_laws(nu, outcome.summary[shocks.element].T)
        return replace(self, laws=laws)

    @property
    def _tolerance(self) -> float:
        return getattr(self.method, "tolerance", None) or 0.0

    @property
    def rounds(self) -> int:
        """How often the Laplace proposal is improved at most. For a Gaussian model it is exact."""
        if self.space.gaussian:
            return 0
        return _MOST_ROUNDS if self._tolerance else getattr(self.method, "n_rounds", 0)

    def rounds_taken(self, outcome: Outcome) -> int:
        """Return how often it was improved in a run, with a warning if it should have settled."""
        if not self._tolerance or not self.rounds:
            return self.rounds
        change = outcome.report[:, LAST_CHANGE].max()
        taken = int(outcome.report[:, ROUNDS_TAKEN].max())
        if not change < self._tolerance:
            warn(
                f"The proposal for {listed(self.space.latents)} has not settled: after {taken} "
                f"rounds of EIS it still changes by {change:.2g}. That may mean several modes. "
                "Compare with method='twisted', or raise `tolerance`."
            )
        return taken

    @property
    def copies(self) -> int:
        """The number of paths in each independent set: antithetics, or those of one run."""
        if isinstance(self.method, ParticleMethod):
            return self.per_run or self.size
        return COPIES[self.method.antithetic]

    @property
    def sets(self) -> int:
        """The number of independent sets of paths; 0 if the estimate is deterministic."""
        return self.runs if self.has_particles else math.ceil(self.size / self.copies)

    def _scales(self, key: int) -> Array:
        """Return the multiples (groups, sets, copies) of each column that are its paths."""
        sizes = self.space.program.sizes
        scales = np.ones((len(sizes), self.sets, self.copies))
        if self.has_particles:
            return scales * np.arange(self.copies)  # they only tell a run's paths apart
        if self.copies == _WITH_SCALE_ANTITHETICS:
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
        """The kernel that fits the proposal, or that filters without one."""
        if self.is_plain_filter:
            return Driver.PLAIN_FILTER
        if not self.rounds:
            return Driver.EIS_SCALAR
        if isinstance(self.method, CrossEntropy):
            return Driver.CROSS_ENTROPY
        if self._n_fit or self.space.density.signals > 1:
            return Driver.EIS_GENERAL
        return Driver.EIS_SCALAR

    @property
    def _sampler(self) -> Sampler:
        """The kernel that turns the proposal into weighted paths."""
        if self.has_particles:
            is_scalar = getattr(self.method, "twisting", "eis") != "eis"
            return Sampler.SCALAR_TWISTING if is_scalar else Sampler.TWISTED_FILTER
        if not self.sets:
            return Sampler.MEAN
        return Sampler.GAUSSIAN if self.laws is None else Sampler.STUDENT_T

    def compile(self, progressbar: bool) -> None:
        """Load or compile the kernels for this method and for Laplace's, all at once."""
        passes = self.space.packed.program.passes
        kernels = kernels_for(self._driver, self._sampler, passes)
        if not self.is_plain_filter:
            kernels += kernels_for(Driver.EIS_SCALAR, Sampler.MEAN, passes)
        compile_all(list(dict.fromkeys(kernels)), progressbar)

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
    def _template(self) -> FixedSeedEstimator:
        """The estimator for the key 0. Other keys change its settings, and perhaps its scales."""
        site_table = self.space.site_table()
        if self.laws is not None:
            site_table[self.space.student_t_nu.element, NU : GAMMA_RATE + 1] = self.laws
        if self._sampler in (Sampler.MEAN, Sampler.GAUSSIAN):  # which do not read it
            site_table = site_table[:0]
        rounds = NO_SEARCH if isinstance(self.method, FixedSites) else self.rounds
        settings = kernel_settings(0, rounds, self._n_fit, self._tolerance, self._filter_options())
        return FixedSeedEstimator(
            self._driver, self._sampler, settings, self._scales(0), site_table
        )

    def seeded(self, rng: np.random.Generator) -> FixedSeedEstimator:
        """Return the method with fresh random numbers."""
        return self.with_seed(seeds(rng, 1)[0])

    def with_seed(self, key: int) -> FixedSeedEstimator:
        """Return the method with the random numbers of this key."""
        template = self._template
        settings = template.settings.copy()
        settings[KEY] = key
        scales = self._scales(key) if self.copies == _WITH_SCALE_ANTITHETICS else template.scales
        return FixedSeedEstimator(
            template.driver, template.sampler, settings, scales, template.site_table
        )

    def run(self, inputs: Array, seeded: FixedSeedEstimator, **options: Any) -> Outcome:
        return self.space.program.run(inputs, seeded, **options)

    def values_at(self, draws: Draws, count: int) -> Array:
        """Return the log-likelihood at each draw, all with the same random numbers."""
        seeded = self.with_seed(0)
        return np.array([self.run(x, seeded).value for x in self.space.inputs_for(draws, count)])

    def weights(self, *outcomes: Outcome) -> Weights:
        """Return the weights, with the groups of one outcome after those of another."""
        log = np.concatenate([x.log_weights for x in outcomes])
        if self.has_particles and self.runs == 1:
            return FilterWeights(log, report=np.concatenate([x.report for x in outcomes]))
        return Weights(log, self.copies)

    def checked(self, outcome: Outcome, point: Point) -> Outcome:
        """Return an outcome, or raise the error that explains its failure."""
        if outcome.status:
            raise self.failure(outcome.status, point)
        return outcome

    def failure(self, status: int, point: Point) -> ModelError:
        if self.has_particles and status == statuses.INVALID_DENSITY:
            return ModelError(
                f"At {describe_point(point)} no particle explains some value of "
                f"{listed(self.space.observed)}. Use more particles, and check that its parameters "
                "stay in range."
            )
        return failure(self.space, status, point)

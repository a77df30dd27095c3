"""What every engine offers.

An engine is made for one model and one `method`. Wherever its approximation does not serve it
raises `NotMarginalised`, and the next engine of the `Plan` takes over.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import xarray as xr

from ..._arrays import Array, Ints, Mask
from ..._errors import ModelError, NotMarginalised, listed
from ..._methods import Laplace, Method
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.compiled_functions import CompiledFunction, zero
from ..._recognition.partition import Partition
from ..._results.derived import DerivedVariables
from ..._types import Advance, Draws, Function, Point
from .chains import Chains
from .densities import Densities
from .estimate import Estimate

#: What `Smoothed.statistics` holds along its first axis.
STATISTICS = ["mean", "sd", "mcse"]
#: A polynomial can stand in for a posterior of at most so many dimensions.
MOST_FOR_POLYNOMIAL = 6
POOR_WEIGHTS = "the importance weights were poor"
TOO_SLOW = "that would be slower than sampling the joint model"


class Evaluation(NamedTuple):
    """The value of a likelihood, which is -inf on failure."""

    value: float
    #: Given the point for its messages, raises on failure. Otherwise it returns how often the
    #: proposal was refitted, and whether the value is sound.
    check: Callable[[Point], tuple[int, bool]]


class Likelihood(Protocol):
    """A log-likelihood with its random numbers fixed, as a function of the form's inputs.

    The form's `other_observations` are not in it.
    """

    @property
    def name(self) -> str: ...

    @property
    def is_laplace(self) -> bool: ...

    @property
    def is_random(self) -> bool: ...

    def reseeded(self, rng: np.random.Generator) -> "Likelihood": ...

    def function(self, warm: bool = False) -> Function:
        """Return its value and gradient. If `warm`, each search starts from the last mode."""

    def evaluation(self, inputs: Array) -> Evaluation: ...


class UnbiasedLikelihood:
    """Estimates of the likelihood whose mean is exact. By itself it is that of no latents."""

    method: Method = Laplace()
    is_random = False

    def new_exact(self) -> Callable[[], CompiledFunction] | None:
        """Return what makes the likelihood itself with its gradient, if that is known."""
        return zero

    def __call__(self, inputs: Array) -> Array:
        """Return their logs at inputs (points, inputs), less `offset`. NaN is a failure."""
        return np.zeros(len(inputs))

    def offset(self, variance: float) -> tuple[float, float]:
        """Return what all those logs lack, and its variance, which is to be below this one."""
        return 0.0, 0.0


class Smoothed(NamedTuple):
    """The latents at one point: the STATISTICS of each variable, and equally weighted draws."""

    statistics: dict[str, Array]
    draws: Draws
    importance: xr.Dataset
    #: For each discrete latent whose law is known exactly, that of each element along a last axis.
    probabilities: Mapping[str, Array] = {}


class Paths(NamedTuple):
    """The variables on one path for each of many draws, and the figures of their weights."""

    values: Draws
    method: str
    efficiency: float
    max_weight: float


class LeftOut(NamedTuple):
    """By observed variable: the log density of each value given all others, and draws of it."""

    densities: Draws
    replicates: Draws


class Exact(Protocol):
    """A log posterior for one thread, whose likelihood can be had apart from its priors."""

    @property
    def objective(self) -> Unconstrained[Any]: ...

    def __call__(self, x: Array, /) -> tuple[float, Array]: ...

    def many(self, xs: Array, /) -> list[tuple[float, Array]]: ...

    def likelihoods(self, inputs: Array, /) -> tuple[Array, Array]: ...


class Wishes(NamedTuple):
    """What the user has asked of the chains, as far as an engine must know."""

    start: Point
    #: Whether the chains must start just there.
    is_start_fixed: bool
    #: Whether they run on nutpie from one start, so that a surrogate around one mode could serve.
    allows_surrogate: bool
    correct: bool
    progressbar: bool


class Weighted(NamedTuple):
    """A path for each draw of some chains, with what it takes to weight that pair."""

    values: Draws
    #: The log of an unbiased estimate of the likelihood at each draw, up to one constant. It is
    #: None if the chains are exact as they stand.
    log_estimates: Array | None
    #: What made those estimates.
    correction: str
    #: The target's own log-likelihoods, if they came at no cost. They show a surrogate's error.
    log_likelihoods: Array | None = None
    #: After an interruption, which draws have all this.
    is_done: Mask | None = None


@dataclass(frozen=True, kw_only=True)
class Target:
    """An approximate posterior of the hyperparameters for chains to run on, and its correction."""

    form: Partition
    method: str
    start: Point
    #: Returns the same posterior as a PyMC model.
    model: Callable[[], pm.Model]
    #: Takes the chains, the variables to keep, a generator, the cores, and whether to show
    #: progress.
    weigh: Callable[[Chains, DerivedVariables, np.random.Generator, int, bool], Weighted]
    #: As `Engine.densities`, by the kernels that the chains have run on.
    densities: Callable[[Point], Densities]
    found: NormalApproximation | None = None
    #: Returns the log posterior for nutpie, unless the target needs `pm.sample` or is noisy.
    new_exact: Callable[[], Exact] | None = None
    #: Returns its likelihood with no Python in between, for one thread, if that has a gradient.
    new_likelihood: Callable[[], CompiledFunction] | None = None
    #: Returns the cheapest log posterior with a gradient: for use near an unconstrained point, or
    #: without one near the centre.
    rough: Callable[[Array | None], Function] | None = None
    #: The log-likelihood at some inputs.
    log_likelihood: Callable[[Array], float] | None = None
    #: If the likelihood comes from a particle filter, so that only PMMH can sample it.
    noisy: "NoisyLikelihood | None" = None
    #: Whether the correction would remove the error of a surrogate too.
    may_interpolate: bool = False
    #: Whether poor weights are to send the model on, in place of a warning. Bolder surrogates are
    #: then safe.
    is_on_trial: bool = False
    #: Returns a target to run on where this one has no surrogate that serves, or has poor weights.
    successor: "Callable[[], Target] | None" = None
    #: With more steps of NUTS than this for a draw, the joint model is sampled sooner.
    most_steps: float = math.inf
    #: Whether the hyperparameters hold a whole series, which makes a funnel with its sd.
    has_series: bool = False
    #: Takes the draws of a pilot run. If those are in a wrong mode of the series, it returns a
    #: point in a better one. It raises `NotMarginalised` if a later engine will mix better.
    escape: Callable[[Draws, np.random.Generator], Point | None] | None = None
    #: Whether it has spikes, at which a surrogate needs a limit on the depth of the trees.
    has_spikes: bool = False


class NoisyLikelihood(NamedTuple):
    """An unbiased estimate of the likelihood."""

    #: From the inputs and a key for the random numbers, to the log of the estimate.
    estimate: Callable[[Array, int], float]
    #: Returns the error that explains why there is none at a point, if one does.
    failure: Callable[[Point], ModelError | None]
    #: What to try if it is too noisy.
    remedy: str


class Engine:
    """One way to integrate some latents out of one model. What it does not override, it refuses."""

    #: How a result names it.
    name: str
    #: The roles that it gives to the model's variables.
    form: Partition
    #: Whether the latents are known to have one mode, so that the likelihood is smooth.
    has_one_mode = True
    #: Whether it can move a series among its hyperparameters from one mode to another.
    has_moves = False
    #: Whether a Gaussian approximation is sound, as `left_out` and `log_likelihoods` need.
    has_cavities = False
    #: Whether that approximation is exact.
    is_exact = False
    #: Whether `paths` is much the cheaper for draws that repeat the one before.
    gains_by_repeats = False
    #: The hyperparameters that are known to do no more than shift the signals.
    offsets: frozenset[str] = frozenset()

    @property
    def work(self) -> float:
        """The multiplications in one value of `laplace` with its gradient, very roughly."""
        return math.inf

    def _cannot(self, what: str) -> NotMarginalised:
        return NotMarginalised(
            f"There is no way to {what} with {listed(self.form.latents)} integrated out."
        )

    def check_method(self, gradient_for: str | None = None) -> None:
        """Refuse a method that cannot treat the model, or that has no gradient for this verb."""

    def compile(self, progressbar: bool) -> None:
        """Load or compile what the method needs, all at once."""

    # The likelihood.

    def first_point(self, start: Point) -> Point:
        """Return where a search is to begin. That is the start, unless it would be stuck there."""
        return start

    def laplace(self) -> Likelihood:
        """Return the cheapest likelihood, which leads a search most of the way."""
        raise self._cannot("maximise the likelihood")

    def likelihood(self, inputs: Array, key: int) -> Likelihood:
        """Return the method's likelihood, for a maximum near these inputs."""
        return self.laplace()

    def failure(self, point: Point) -> ModelError | None:
        """Return the error that explains why a point has no likelihood, if one does."""
        return None

    def lack_of_precision(self, point: Point) -> str | None:
        """Return a message if rounding leaves points near this one without a likelihood."""
        return None

    def estimate(self, point: Point, rng: np.random.Generator) -> Estimate:
        """Return the log-likelihood of all data, with a warning if it should not be trusted."""
        raise self._cannot("estimate the likelihood")

    def height(self, point: Point, value: float, rng: np.random.Generator) -> float:
        """Return the log-likelihood at a maximum, given the `value` that the search ended at."""
        return value

    def unbiased(self, draws: Draws, count: int, rng: np.random.Generator) -> UnbiasedLikelihood:
        """Return estimates of the likelihood that suit the region of these draws."""
        raise self._cannot("estimate the evidence")

    def marginal_model(self, rng: np.random.Generator) -> pm.Model:
        """Return the model of the hyperparameters, with the likelihood as an Op."""
        raise self._cannot("write a model")

    def target(self, wishes: Wishes, rng: np.random.Generator) -> Target:
        raise self._cannot("sample")

    # The latents.

    def densities(self, point: Point) -> Densities:
        """Return its joint log density near the mode of the latents, if it has one."""
        return Densities(self.form, point)

    def better_mode(self, point: Point) -> Point | None:
        """Return another point, if it `has_moves` and they show this one to be in a wrong mode."""
        return None

    def check_starts(self, point: Point) -> None:
        """Warn of a start whose prior is far from the data."""

    def check_modes(self, point: Point) -> None:
        """Warn if the latents have a second mode."""

    def check(self, point: Point) -> None:
        """Warn of faults at this point that no weights would show, such as a second mode."""

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        """Summarise the variables at a point, and draw them `count` times."""
        raise self._cannot("draw paths")

    def draws_at(
        self, point: Point, count: int, derived: DerivedVariables, rng: np.random.Generator
    ) -> Draws:
        """Return the draws of `smooth` alone. The hyperparameters are repeated among them."""
        return self.smooth(point, count, derived, rng, lambda count: None).draws

    def paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Paths:
        """Return a path for each of many draws of the hyperparameters."""
        raise NotMarginalised(
            f"The result has no draws of some of {listed(self.form.latents)}, and they are too "
            "costly to integrate out here. Pass a result of ssm.sample, or of ssm.fit with all its "
            "draws."
        )

    # Observations left out.

    def left_out(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> LeftOut:
        """Return the densities at each draw, and replicates for the draws in `rows`."""
        raise self._cannot("leave an observation out")

    def log_likelihoods(self, method: Method, draws: Draws, count: int) -> Array:
        """Return the log-likelihood by a method without paths at each draw, up to a constant."""
        raise self._cannot("work out the likelihood")

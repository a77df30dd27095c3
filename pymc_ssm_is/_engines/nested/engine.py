"""The engine that integrates out, by Laplace's method, what another engine has left."""

import math
import threading
from collections.abc import Callable, Collection
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._arrays import Array, Ints
from ..._errors import ModelError, NotMarginalised, describe_point, listed, warn
from ..._methods import Laplace, Method, is_auto, resolve
from ..._objective.curvature import first_inverse, scales
from ..._objective.optimise import approach
from ..._objective.unconstrained import Unconstrained
from ..._ops.likelihood import PythonLikelihood
from ..._recognition.marginal_model import marginal_model
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, repeated, take_draws
from ..._results.weights import Weights, systematic
from ..._runtime.seeds import seeds
from ..._types import Advance, Draws, Function, Point
from ..interface.densities import Densities
from ..interface.estimate import Estimate
from ..interface.plan import Plan
from ..interface.protocol import Engine, Evaluation, Likelihood, Smoothed
from ..smoothing.moments import Moments
from ..smoothing.weighted_paths import EFFECTIVE
from .blocks import find_blocks
from .laplace import BlockGaussian, NestedLaplace

#: How a result names this method.
NAME = "nested Laplace"
#: The most values in a block. A fit of so many takes minutes.
MOST_VALUES = 1000
#: One evaluation takes about this many inner gradients for each value in a block.
_GRADIENTS_EACH = 25
#: The mirrored pairs of weighted draws: for one block, and for several. Those are small, so their
#: weights are even, and each draw of all of them combines them anew.
_PAIRS, _PAIRS_IN_BLOCKS = 512, 128
#: For the likelihood alone, a mean over each of several blocks needs no more than these.
_PAIRS_FOR_A_MEAN = 32
#: From one block, this many weighted draws are made for each that is kept.
_SURPLUS = 4
#: The tries to leave a wrong mode of the outer values. One is mostly enough.
_MOST_MOVES = 3
#: Below this effective size, a mean is off by over a tenth of an sd.
_TOO_FEW = 100
#: A likelihood is doubtful if under this share of its draws is effective.
_LEAST_SHARE = 0.02


class _Likelihood:
    """The `Likelihood` of the outer form, whose inputs are its unconstrained hyperparameters."""

    name = NAME

    def __init__(self, engine: "NestedEngine", inner: Likelihood) -> None:
        self._engine = engine
        self._inner = inner
        self.is_laplace, self.is_random = inner.is_laplace, inner.is_random

    def reseeded(self, rng: np.random.Generator) -> "_Likelihood":
        return _Likelihood(self._engine, self._inner.reseeded(rng))

    def function(self, warm: bool = False) -> Function:
        """Return the value and the gradient. The outer search is always warm, and takes a lock."""
        nested, lock = self._engine.new_laplace(self._inner, warm), threading.Lock()

        def function(x: Array) -> tuple[float, Array]:
            with lock:
                return self._engine.without_priors(nested.approximate(x), x)

        return function

    def evaluation(self, inputs: Array) -> Evaluation:
        value, _ = self.function()(inputs)

        def check(point: Point) -> tuple[int, bool]:
            if value == -np.inf:
                raise self._engine.no_mode(point)
            return 0, True

        return Evaluation(value, check)


def _outer_form(inner: Partition, outer: Collection[str]) -> Partition:
    """Return the roles of the variables once these are integrated out too."""
    snapshot = inner.snapshot
    hyperparameters = [x for x in inner.hyperparameters if x not in outer]
    factor = pt.as_tensor(inner.log_prior_factor)
    return Partition(
        snapshot=snapshot,
        latents=[x for x in snapshot.free if x in {*inner.latents, *outer}],
        hyperparameters=hyperparameters,
        predictive=inner.predictive,
        observed=list(snapshot.observed),
        pieces=[snapshot.free[x].unconstrained() for x in hyperparameters],
        time_axes=inner.time_axes,
        log_prior_factor=0.0 if snapshot.reads(factor) & {*outer} else inner.log_prior_factor,
    )


class NestedEngine(Engine):
    """Its work is that of the inner engine, times the size of a block."""

    def __init__(
        self,
        inner: Engine,
        outer: Collection[str],
        method: Method | str,
        smoothers: Callable[[int], Plan],
    ) -> None:
        """`smoothers` gives the engines that draw the inner latents at so many points."""
        self.name = inner.name
        self.form = _outer_form(inner.form, outer)
        self.has_one_mode = inner.has_one_mode
        self.has_moves = inner.has_moves
        self.offsets = inner.offsets
        self._inner = inner
        self._outer = [x for x in inner.form.hyperparameters if x in outer]
        self._method = method
        self._smoothers = smoothers
        #: Where the first search for the outer values begins.
        self._first = inner.form.initial_point()
        #: The mode to keep to, once the inner engine's moves have been tried on it.
        self._anchor: BlockGaussian | None = None

    @property
    def work(self) -> float:
        return self._inner.work * _GRADIENTS_EACH * (1 + self._blocks.shape[1])

    @cached_property
    def _joint(self) -> Unconstrained[Partition]:
        return Unconstrained(self._inner.form, with_priors=True, jacobian=True)

    @cached_property
    def _priors(self) -> Unconstrained[Partition]:
        return Unconstrained(self.form, with_priors=True, jacobian=True).taped()

    @cached_property
    def _blocks(self) -> Ints:
        """The positions of the outer values in the inner vector."""
        joint = self._joint.taped()
        start = joint.unconstrain(self._first)
        f = partial(joint.plus, self._inner.laplace().function())
        blocks = find_blocks(f, start, [joint.positions(x) for x in self._outer])
        if blocks.shape[1] > MOST_VALUES:
            raise NotMarginalised(
                f"{listed(self._outer)} holds {blocks.size:,} values that scale other latents and "
                f"are tied together. The most that can be integrated out is {MOST_VALUES:,}. "
                "ssm.sample can treat the model as it stands."
            )
        return blocks

    @cached_property
    def _searches(self) -> list[NestedLaplace]:
        """Holds the last search, from whose mode the next one starts."""
        return []

    def new_laplace(self, inner: Likelihood, warm: bool) -> NestedLaplace:
        """Return Laplace's method over the outer values, for this likelihood of theirs."""
        joint = self._joint.taped()
        if self._searches:
            last = self._searches.pop().last
        else:
            start = joint.unconstrain(self._first)
            unit = np.tile(np.eye(self._blocks.shape[1]), (len(self._blocks), 1, 1))
            last = BlockGaussian(start, unit, -np.inf, 0 * start)
        self._searches.append(
            NestedLaplace(
                partial(joint.plus, inner.function(warm)), self._blocks, last, self._anchor
            )
        )
        return self._searches[-1]

    def without_priors(self, found: BlockGaussian | None, x: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient, from an integral that holds all priors."""
        prior, slope = self._priors.rest(x)
        if found is None or prior == -np.inf:
            return -np.inf, np.zeros(x.size)
        return found.log_integral - prior, np.delete(found.gradient, self._blocks.ravel()) - slope

    def no_mode(self, point: Point) -> NotMarginalised:
        return NotMarginalised(
            f"At {describe_point(point)} no mode of {listed(self._outer)} was found. "
            "Use ssm.sample."
        )

    # Outer values with many modes.

    def _anchor_at(self, point: Point) -> bool:
        """Keep to the present mode, or to a better one at this point. Return if there was one."""
        better = self._inner.better_mode(self._at_mode(point))
        if better is not None:
            self._first, self._anchor = better, None
            self._searches.clear()
            self._at_mode(point)
        self._anchor = self._searches[-1].last
        return better is not None

    def _anchored(self, point: Point) -> Point:
        """Return the highest point of the posterior, and keep to the best mode there."""
        priors = self._priors
        self._anchor_at(point)
        for _ in range(_MOST_MOVES if priors.owners.size else 0):
            f, x = partial(priors.plus, self.laplace().function()), priors.unconstrain(point)
            value, gradient = f(x)
            if not np.isfinite(value):
                break
            inverse = first_inverse(scales(f, x, gradient, priors.transformed), priors.transformed)
            point = priors.natural(approach(f, x, priors.transformed, inverse)[0])
            if not self._anchor_at(point):
                break
        return point

    def _check_mode(self, point: Point) -> None:
        """Seek the best mode at a point unless one is kept to, and warn if others matter."""
        if not self._inner.has_moves:
            return
        if self._anchor is None:
            for _ in range(_MOST_MOVES):
                if not self._anchor_at(point):  # no move has found a better mode
                    return
        if self._inner.better_mode(self._at_mode(point)) is not None:
            warn(
                f"At {describe_point(point)}, {listed(self._outer)} has several modes, and "
                "Laplace's method takes one. Use ssm.sample."
            )

    # The likelihood.

    def check_method(self, gradient_for: str | None = None) -> None:
        self._inner.check_method(gradient_for or "smooth")

    def compile(self, progressbar: bool) -> None:
        self._inner.compile(progressbar)

    def first_point(self, start: Point) -> Point:
        inner = self._inner.form.initial_point() | start
        moved = self._inner.first_point(inner)
        if moved is not inner:
            self._first, start = moved, {name: moved[name] for name in start}
        return self._anchored(start) if self._inner.has_moves else start

    def laplace(self) -> Likelihood:
        return _Likelihood(self, self._inner.laplace())

    def _inner_inputs(self, x: Array) -> Array:
        """Return the inner engine's inputs at the mode for these hyperparameters, or the last."""
        nested = self.new_laplace(self._inner.laplace(), warm=True)
        return self._joint.forward((nested.approximate(x) or nested.last).centre)[0]

    def likelihood(self, inputs: Array, key: int) -> Likelihood:
        return _Likelihood(self, self._inner.likelihood(self._inner_inputs(inputs), key))

    def failure(self, point: Point) -> ModelError | None:
        return self._inner.failure(self._inner.form.initial_point() | point) or self.no_mode(point)

    def _weighted(
        self, point: Point, least: int, rng: np.random.Generator
    ) -> tuple[BlockGaussian, Array, Weights]:
        """Return the approximation, at least so many draws from it, and their weights."""
        nested = self.new_laplace(self._inner.laplace(), warm=self.has_one_mode)
        found = nested.approximate(self._priors.unconstrain(point))
        if found is None:
            raise self.no_mode(point)
        pairs = max(_PAIRS, _SURPLUS * least // 2)
        if len(self._blocks) > 1:
            pairs = _PAIRS_IN_BLOCKS if least else _PAIRS_FOR_A_MEAN
        return found, *nested.weighted(found, pairs, rng)

    def _corrected(self, point: Point, value: float, rng: np.random.Generator) -> Estimate:
        """Return the estimate by weighted draws, given Laplace's approximation to it."""
        *_, weights = self._weighted(point, 0, rng)
        weights.log[0] += value
        count = weights.log.shape[1]
        weights.check(_LEAST_SHARE * count, "the likelihood", "Use ssm.sample.")
        total = float(weights.log_means.sum() + weights.variance / 2)
        return Estimate(total, math.sqrt(weights.variance), True, Laplace(count), weights)

    @property
    def _is_plain_laplace(self) -> bool:
        return not is_auto(self._method) and resolve(self._method, False) == Laplace()

    def estimate(self, point: Point, rng: np.random.Generator) -> Estimate:
        self._check_mode(point)
        inputs = self.form.inputs_at(point)
        value, check = self.likelihood(inputs, *seeds(rng, 1)).evaluation(inputs)
        check(point)
        if self._is_plain_laplace:
            return Estimate(value, 0.0, True, Laplace())
        return self._corrected(point, value, rng)

    def height(self, point: Point, value: float, rng: np.random.Generator) -> float:
        return value if self._is_plain_laplace else self._corrected(point, value, rng).value

    def marginal_model(self, rng: np.random.Generator) -> pm.Model:
        if self._inner.has_moves:
            self._check_mode(self._anchored(self.form.initial_point()))
        inputs = self.form.inputs_at(self.form.initial_point())
        function = self.likelihood(inputs, *seeds(rng, 1)).function()
        value, _ = PythonLikelihood(function)(self.form.inputs)
        return marginal_model(self.form, value)

    # The latents.

    def _inner_point(self, point: Point) -> Point:
        """Return the inner engine's hyperparameters, with the outer values as they last were."""
        centre = self.new_laplace(self._inner.laplace(), warm=True).last.centre
        return self._joint.natural(centre) | point

    def _at_mode(self, point: Point) -> Point:
        """Return the inner engine's hyperparameters, with the outer values at their last mode."""
        nested = self.new_laplace(self._inner.laplace(), warm=True)
        return self._joint.natural(
            (nested.approximate(self._priors.unconstrain(point)) or nested.last).centre
        )

    def densities(self, point: Point) -> Densities:
        return self._inner.densities(self._inner_point(point))

    def check_starts(self, point: Point) -> None:
        self._inner.check_starts(self._at_mode(point))

    def check(self, point: Point) -> None:
        self._inner.check(self._at_mode(point))

    def _outer_draws(
        self, point: Point, count: int, rng: np.random.Generator
    ) -> tuple[Draws, Weights]:
        """Return equally weighted draws of the inner hyperparameters, and their weights."""
        found, outer, weights = self._weighted(point, count, rng)
        weights.check(_TOO_FEW, "the latents", "Their summaries may be off. Use ssm.sample.")
        whole = np.tile(found.centre, (count, 1))
        for block, (places, shares) in enumerate(
            zip(self._blocks, weights.normalised, strict=True)
        ):
            whole[:, places] = outer[rng.permutation(systematic(shares, count, rng)), block]
        return self._joint.naturals(whole) | repeated(point, count), weights

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        self._check_mode(point)
        size = max(count, EFFECTIVE // 2)
        free, weights = self._outer_draws(point, size, rng)

        def with_paths(engine: Engine) -> Draws:
            self.name = engine.name
            wanted = DerivedVariables(engine.form, derived.names)
            return engine.paths(free, size, wanted, rng, False).values if wanted.names else {}

        every = free | self._smoothers(size).run(with_paths)
        values = {name: every[name] for name in derived.names}
        moments = Moments(1)
        moments.add(values, np.full(size, 1 / size))
        statistics = moments.statistics(np.sqrt(1 + size / weights.effective_size))
        draws = repeated(point, count) | take_draws(values, slice(count))
        return Smoothed(statistics, draws, arviz_groups.importance(weights, NAME))

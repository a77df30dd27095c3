"""NUTS on the hyperparameters, whitened by a normal approximation: on a surrogate, or exactly."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import MOST_FOR_POLYNOMIAL, TOO_SLOW, Exact
from ..._errors import Unsuited, at_initial_point, describe_point
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.compiled_functions import CompiledFunction, InPython, calls_of, either, whitened
from ..._ops.nutpie_models import Overdrawn
from ..._runtime import interrupts
from . import nutpie_sampler
from .interpolated import DRAWS, Interpolated, Interpolator
from .on_threads import OnThreads
from .options import Options
from .starts import Start
from .surrogate import Density, FittedSurrogate

#: NUTS on a surrogate costs little beside the paths. So it keeps one draw in this many, which are
#: all but independent.
THINNING = 3
#: A thinned draw has several chances to diverge, and its transitions cost next to nothing.
_THINNED_TARGET_ACCEPT = 0.9
#: If one diverges all the same, the chains run again with steps about half as long.
_CAUTIOUS_TARGET_ACCEPT = 0.99
#: Chains on a surrogate may call the exact function this often for each transition. Through Python
#: that costs about what they would without it. Beyond it they also keep crossing its edge, where
#: the jump shrinks their steps to nothing.
_EXACT_CALLS = 1.0
#: The same where an independence sampler can follow. That many cost a third of its whole run.
_FEW_EXACT_CALLS = 0.15
#: Chains that take this many steps for each transition are stuck at the edge, or in a funnel.
_MOST_STEPS = 256
#: A few whitened hyperparameters take 5 to 10 steps for a transition. With this many over a run, a
#: chain is stuck. A run of fewer transitions than the second number is mostly early tuning.
_STUCK_STEPS, _SHORTEST_RUN = 14, 1000
#: A pilot of this length tells the steps for a draw to within a doubling, for 2% of a usual run.
_PILOT_TUNE, _PILOT_DRAWS = 50, 15
#: The tuning steps in which a pilot gets from its start to the posterior's mass, and the depth
#: of its trees.
_TRAVEL, _PILOT_DEPTH = 200, 6
#: A surrogate is fitted up to so often, until no more than this share of a pilot is beyond it.
_FITS, _MOST_OUTSIDE = 4, 0.02
#: NUTS takes no fewer steps than the first for a draw, and its trees end at this depth by default.
_FEWEST_STEPS, _USUAL_DEPTH = 3, 10
#: Chains start up to this many sds from the mode, so that R-hat can tell if they disagree.
_START_SDS = 3
#: One try in three is this much nearer, since further out there may be no likelihood.
_NEARER = 0.1


@dataclass(frozen=True)
class _Whitened:
    """A density as a function of z, which stands for centre + root z."""

    density: Density
    centre: Array
    root: Array

    def __call__(self, z: Array) -> tuple[float, Array]:
        value, gradient = self.density(self.centre + self.root.dot(z))
        return value, gradient.dot(self.root)

    def many(self, zs: Array) -> list[tuple[float, Array]]:
        found = self.density.many(np.array([self.centre + self.root.dot(z) for z in zs]))
        return [(value, gradient.dot(self.root)) for value, gradient in found]


def has_few(found: NormalApproximation | None) -> bool:
    """Return whether the posterior has a known centre, and a polynomial could take its size."""
    return found is not None and 0 < found.centre.size <= MOST_FOR_POLYNOMIAL


def _avoiding_divergences(
    run: Callable[[Options], Chains | None], options: Options
) -> Chains | None:
    """Run thinned chains, and again with shorter steps if they diverge.

    A `target_accept` of the user's is kept. If the second run fails, the first stands.
    """
    if options.target_accept is not None:
        return run(options)
    chains = run(replace(options, target_accept=_THINNED_TARGET_ACCEPT))
    if chains is None or not chains.diverging or interrupts.has_happened():
        return chains
    options.log("Some transitions diverged, so the chains run again with shorter steps.")
    with contextlib.suppress(KeyboardInterrupt):  # the first run is whole
        interrupts.begin_anew()
        cautious = run(replace(options, target_accept=_CAUTIOUS_TARGET_ACCEPT))
        if cautious is not None and not interrupts.has_happened():
            return cautious
    return chains


class WhitenedChains:
    """The ways to sample one log posterior. Without a normal approximation nothing is whitened."""

    def __init__(
        self,
        objective: Unconstrained[Any],
        found: NormalApproximation | None,
        new_exact: Callable[[], Exact],
        starts: list[Start],
        cores: int,
        has_cheap_alternative: bool = False,
    ) -> None:
        """Refuse a start of the user's at which the posterior is 0."""
        self._exact_calls = _FEW_EXACT_CALLS if has_cheap_alternative else _EXACT_CALLS
        self._objective = objective.taped()
        self._found = found
        self._new_exact = new_exact
        self._exact = OnThreads(new_exact, cores)
        self._starts = starts
        self._centre = objective.unconstrain(starts[0].point) if found is None else found.centre
        self._root = np.eye(self._centre.size) if found is None else found.root
        for start in starts:
            if start.named and self._exact(start.put_into(self._centre, objective))[0] == -np.inf:
                raise at_initial_point(f"The posterior is 0 at {describe_point(start.point)}.")

    def _initial_point(self, start: Start, reach: float, seed: int) -> Array:
        own = np.random.default_rng(seed)
        z: Array = own.uniform(-1, 1, self._centre.size) * reach * own.choice([1, 1, _NEARER])
        if not start.named:
            return z
        x = start.put_into(self._centre + self._root @ z, self._objective)
        return np.asarray(np.linalg.solve(self._root, x - self._centre))

    def _run(
        self,
        copies: Sequence[CompiledFunction],
        reach: float,
        rng: np.random.Generator,
        options: Options,
        thinning: int = 1,
        is_overdrawn: Callable[[], bool] = lambda: False,
    ) -> Chains:
        began = time.perf_counter()
        starts = [functools.partial(self._initial_point, x, reach) for x in self._starts]
        run = nutpie_sampler.sample(
            copies, self._centre.size, starts, rng, options, thinning, is_overdrawn
        )
        xs = self._centre + run.vectors @ self._root.T
        # What NUTS saw, less the priors, is the likelihood that the correction must divide by.
        rests = [rest for _, rest in map(self._objective.forward, xs)]
        sampled = run.stats["logp"].to_numpy().ravel() - rests
        return run.as_chains(self._objective.naturals(xs), sampled, began, options)

    def _whitened(self, density: CompiledFunction) -> CompiledFunction:
        return whitened(density, self._centre.size, self._centre, self._root)

    def _in_python(self) -> CompiledFunction:
        """Return the exact function of z, which takes its memory only once it is called."""
        exact = functools.cache(lambda: _Whitened(self._new_exact(), self._centre, self._root))
        return InPython(lambda z: exact()(z), self._centre.size)

    def _once_on(
        self,
        new_surrogate: Callable[[], CompiledFunction],
        reach: float,
        thinning: int,
        rng: np.random.Generator,
        options: Options,
    ) -> Chains | None:
        """Sample a surrogate, or return None if the chains do not stay where it serves."""
        count = nutpie_sampler.threads(options)
        copies = [either(new_surrogate(), self._in_python()) for _ in range(count)]
        transitions = nutpie_sampler.transitions(options)
        most_steps = _MOST_STEPS * thinning * transitions

        def is_overdrawn() -> bool:
            steps, exact_calls = np.sum([calls_of(x) for x in copies], axis=0)
            return bool(exact_calls > self._exact_calls * transitions or steps > most_steps)

        try:
            chains = self._run(copies, reach, rng, options, thinning, is_overdrawn)
        except Overdrawn:
            options.log(
                "The chains did not get on with their surrogate, so they run again without it."
            )
            return None
        return chains._replace(interpolated=True)

    def on_polynomial(
        self, thinning: int, rng: np.random.Generator, options: Options
    ) -> Chains | None:
        """Sample a polynomial in a few hyperparameters, if one serves."""
        exact = _Whitened(self._exact, self._centre, self._root)
        polynomial = FittedSurrogate(exact, self._centre.size)
        if not polynomial.fit(rng):
            return None
        run = functools.partial(self._once_on, polynomial.compiled, _START_SDS, thinning, rng)
        return run(options) if thinning == 1 else _avoiding_divergences(run, options)

    def _pilot(self, density: CompiledFunction, rng: np.random.Generator) -> Array:
        """Return the draws of a pilot chain, shuffled.

        If the whitening is diagonal, its centre and scales are reset to those of the draws.
        """
        pilot = Options(DRAWS, 1, 1, _TRAVEL, max_treedepth=_PILOT_DEPTH, progressbar=False)
        start = functools.partial(self._initial_point, self._starts[0], 1)
        size = self._centre.size
        run = nutpie_sampler.sample([self._whitened(density)], size, [start], rng, pilot)
        interrupts.begin_anew()
        draws = self._centre + run.vectors @ self._root.T
        if np.count_nonzero(self._root) == size and (sds := draws.std(axis=0)).all():
            self._centre, self._root = draws.mean(axis=0), np.diag(sds)
        return np.asarray(rng.permutation(draws))

    def _pairs(
        self, new_likelihood: Callable[[], CompiledFunction], rng: np.random.Generator
    ) -> Interpolated | None:
        """Fit a surrogate around the mode, and then around pilot chains until they stay within it.

        A centred hierarchy has no mode. In any other, the more members there are, the further it is
        from all that is typical.
        """
        if self._found is None:
            typical = self._pilot(self._objective.compiled(new_likelihood()), rng)
        else:
            typical = self._found.points(DRAWS, rng)
        interpolator = Interpolator(self._exact)
        for _ in range(_FITS):
            if (pairs := interpolator.fit(typical, rng)) is None:
                return None
            typical = self._pilot(pairs.compiled(is_walled=True), rng)
            within_box = pairs.compiled()
            if np.mean([np.isnan(within_box(x)[0]) for x in typical]) <= _MOST_OUTSIDE:
                return pairs
        return None

    def on_pairs(
        self,
        new_likelihood: Callable[[], CompiledFunction],
        rng: np.random.Generator,
        options: Options,
    ) -> Chains | None:
        """Sample the exact priors and a surrogate for the likelihood, if one serves."""
        if (pairs := self._pairs(new_likelihood, rng)) is None:
            return None
        # In many dimensions the corners of a wider box are far out, where it was not fitted.
        run = functools.partial(
            self._once_on, lambda: self._whitened(pairs.compiled()), 1, THINNING, rng
        )
        return _avoiding_divergences(run, options)

    def _check_steps(
        self, density: CompiledFunction, most: float, rng: np.random.Generator, options: Options
    ) -> None:
        """Raise `Unsuited` if a pilot chain takes more than so many steps for a draw."""
        if most < _FEWEST_STEPS:
            raise Unsuited(TOO_SLOW)
        depth = math.ceil(math.log2(most)) + 1  # so that a slow pilot ends soon
        if depth > (options.max_treedepth or _USUAL_DEPTH):
            return
        pilot = Options(_PILOT_DRAWS, 1, 1, _PILOT_TUNE, max_treedepth=depth, progressbar=False)
        start = functools.partial(self._initial_point, self._starts[0], 1)
        run = nutpie_sampler.sample([density], self._centre.size, [start], rng, pilot)
        interrupts.begin_anew()
        if run.stats["n_steps"].mean() > most:
            raise Unsuited(TOO_SLOW)

    def exactly(
        self,
        new_likelihood: Callable[[], CompiledFunction],
        most_steps: float,
        may_stick: bool,
        rng: np.random.Generator,
        options: Options,
    ) -> Chains:
        """Sample the posterior itself, unless that takes too many steps for a draw.

        A pilot tells that. If the chains `may_stick` at a spike later, their steps are counted too.
        """
        count = nutpie_sampler.threads(options)
        densities = [self._objective.compiled(new_likelihood()) for _ in range(count)]
        copies = [self._whitened(x) for x in densities]
        if most_steps < math.inf:
            self._check_steps(copies[0], most_steps, rng, options)
        is_counted = may_stick and self._objective.tape is not None
        ration = _STUCK_STEPS * max(nutpie_sampler.transitions(options), _SHORTEST_RUN)

        def is_overdrawn() -> bool:
            return is_counted and bool(sum(calls_of(x)[0] for x in densities) > ration)

        reach = 1 if self._found is None else _START_SDS  # the first is the jitter of PyMC
        try:
            return self._run(copies, reach, rng, options, is_overdrawn=is_overdrawn)
        except Overdrawn:
            raise Unsuited(TOO_SLOW) from None

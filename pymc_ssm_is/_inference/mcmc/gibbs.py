"""Chains over discrete and continuous hyperparameters: Metropolis steps between those of NUTS."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array, Mask
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Target
from ..._errors import Unsuited
from ..._objective import nuts
from ..._objective.curvature import positive_inverse
from ..._objective.discrete_profile import Profile, Profiler
from ..._objective.unconstrained import Unconstrained
from ..._recognition.regimes.variables import support
from ..._results import arviz_groups
from ..._runtime.progress import progress
from ..._runtime.seeds import seeds
from ..._types import Advance, Function, Layout
from ..modes.prior_draws import natural_draws
from .nutpie_sampler import TARGET_ACCEPT, tuning_steps
from .on_threads import chains_on_threads
from .options import Options
from .starts import Start

#: Each whole number takes two likelihoods for a draw, and a profile. With more of either kind of
#: value than these, `pm.sample` is as fast, and its diagonal mass matrix is the safer.
_MOST_WHOLE, _MOST_REAL = 50, 100
#: The range of these many draws from an unbounded prior is profiled.
_PRIOR_DRAWS = 1000
#: After these shares of the tuning, the covariance is estimated from the draws since the last.
_WINDOWS = (0.1, 0.3, 0.8)
#: Its last value then counts as so many draws for each dimension.
_DRAWS_EACH = 3
#: After each transition of NUTS come so many independent proposals, with these degrees of freedom.
#: Beyond the last number of dimensions hardly any would be accepted.
_JUMPS, _NU, _MOST_FOR_JUMPS = 3, 4, 12
#: As in PyMC.
_MOST_DEPTH = 10
#: The tries for a start that has a density, each nearer to the best point.
_TRIES = 10


class _State(NamedTuple):
    x: Array
    value: float
    gradient: Array


def _density(objective: Unconstrained[Any], target: Target) -> Function:
    """Return the log posterior for one thread. A whole number may index beyond an array."""
    assert target.new_likelihood is not None
    own, likelihood = objective.taped(), target.new_likelihood()

    def f(x: Array) -> tuple[float, Array]:
        try:
            return own.plus(likelihood, x)
        except IndexError:
            return -np.inf, np.zeros(x.size)

    return f


class _Chain:
    """One chain, with its mass matrix."""

    def __init__(self, sampler: "_Sampler", rng: np.random.Generator) -> None:
        self._f, self._rng = sampler.new_density(), rng
        self._profiles, self._is_real = sampler.profiles, sampler.is_real
        self._reaches = [max(1, round(2 * x.spread)) for x in self._profiles]
        self._cumulative = [x.chances.cumsum() for x in self._profiles]
        self.root = np.asarray(np.linalg.cholesky(sampler.covariance), dtype=float)
        self._centre: Array | None = None

    def at(self, x: Array) -> _State:
        return _State(x, *self._f(x))

    def moved(self, x: Array, profile: Profile, value: float, follows: bool) -> Array:
        """Return a point with another whole number, and perhaps with the others following it."""
        new = x.copy()
        new[profile.place] = value
        if follows:
            new[self._is_real] += profile.mode(value) - profile.mode(x[profile.place])
        return new

    def _metropolis(self, state: _State, x: Array, log_odds: float = 0.0) -> _State:
        new = self.at(x)
        return new if -self._rng.exponential() < new.value - state.value + log_odds else state

    def _from_profile(self, state: _State, profile: Profile, cumulative: Array) -> _State:
        """Propose any other value, by its chance in the profile (Liu 1996)."""
        old = state.x[profile.place]
        own = profile.chance(old)
        if not 0 < own < 1:
            return state
        point = self._rng.random() * (1 - own)
        point += own * (point >= cumulative[int(old) - profile.values[0]] - own)
        value = profile.values[min(int(np.searchsorted(cumulative, point)), cumulative.size - 1)]
        other = profile.chance(value)
        log_odds = math.log(own * (1 - own) / (other * (1 - other)))
        return self._metropolis(state, self.moved(state.x, profile, value, follows=True), log_odds)

    def whole_steps(self, state: _State) -> _State:
        """Move each whole number by its profile, and then by a random walk."""
        rng = self._rng
        for profile, cumulative, reach in zip(
            self._profiles, self._cumulative, self._reaches, strict=True
        ):
            state = self._from_profile(state, profile, cumulative)
            step = (1 + int(rng.random() * reach)) * (1 if rng.random() < 0.5 else -1)
            x = self.moved(state.x, profile, state.x[profile.place] + step, rng.random() < 0.5)
            state = self._metropolis(state, x)
        return state

    def real_step(self, state: _State, step: float, depth: int) -> tuple[_State, nuts.Transition]:
        """Move the continuous values by NUTS, in whitened units around where they are."""
        is_real, root = self._is_real, self.root
        visited = {}

        def f(z: Array) -> tuple[float, Array]:
            x = state.x.copy()
            x[is_real] += root.dot(z)
            found = visited[id(z)] = self.at(x), z
            return found[0].value, found[0].gradient[is_real].dot(root)

        start = nuts.Position(np.zeros(len(root)), state.value, state.gradient[is_real].dot(root))
        end, statistics = nuts.transition(f, start, step, depth, self._rng)
        return state if end is start else visited[id(end.z)][0], statistics

    def _residual(self, x: Array) -> Array:
        """Return the continuous values, less what the whole numbers add to their mode."""
        return np.asarray(x[self._is_real] - sum(y.mode(x[y.place]) for y in self._profiles))

    def jump(self, state: _State) -> _State:
        """Propose continuous values from a Student-t law. NUTS is slow to cross a long tail."""
        if self._centre is None or self._centre.size > _MOST_FOR_JUMPS:
            return state
        old = np.linalg.solve(self.root, self._residual(state.x) - self._centre)
        new = self._rng.standard_normal(old.size) / math.sqrt(self._rng.chisquare(_NU) / _NU)
        x = state.x.copy()
        x[self._is_real] += self.root.dot(new - old)
        log_odds = 0.5 * (_NU + old.size) * math.log((_NU + new.dot(new)) / (_NU + old.dot(old)))
        return self._metropolis(state, x, log_odds)

    def reshape(self, xs: list[Array]) -> None:
        """Estimate the covariance of the continuous values, given the whole numbers."""
        own = np.array([self._residual(x) for x in xs])
        self._centre = own.mean(axis=0)
        own -= self._centre
        weight = _DRAWS_EACH * len(self.root)
        squares = own.T @ own + weight * self.root @ self.root.T
        self.root = np.asarray(np.linalg.cholesky(squares / (len(xs) + weight)), dtype=float)


@dataclass(frozen=True)
class _Sampler:
    """What all chains share."""

    objective: Unconstrained[Any]
    new_density: Callable[[], Function]
    is_real: Mask
    best: Array
    covariance: Array
    profiles: list[Profile]
    options: Options
    advance: Advance
    stop: threading.Event

    def _start(self, chain: _Chain, start: Start, rng: np.random.Generator) -> _State:
        """Return a state at the user's values, and else at a draw from the profiles."""
        for scale in np.linspace(1, 0, _TRIES):
            x = self.best.copy()
            for profile in self.profiles if scale else ():
                value = float(rng.choice(profile.values, p=profile.chances))
                x = chain.moved(x, profile, value, follows=True)
            x[self.is_real] += scale * chain.root @ rng.standard_normal(len(chain.root))
            state = chain.at(start.put_into(x, self.objective))
            if state.value > -np.inf:
                return state
        raise Unsuited("no start was found at which the posterior has a density")

    def chain(self, start: Start, rng: np.random.Generator) -> list[tuple[_State, nuts.Transition]]:
        """Return the draws of one chain, or those so far once `stop` is set."""
        options, chain = self.options, _Chain(self, rng)
        tune, rate = tuning_steps(options), options.target_accept or TARGET_ACCEPT
        state, size = self._start(chain, start, rng), nuts.StepSize(1.0, rate)
        ends = {round(share * tune) for share in _WINDOWS}
        statistics = nuts.Transition(1.0, False, 0, 0, 0.0, np.nan)
        window, kept = [], []
        for i in range(tune + options.draws):
            if self.stop.is_set():
                break
            if self.is_real.any():
                step = size.trial if i < tune else size.final
                state, statistics = chain.real_step(
                    state, step, options.max_treedepth or _MOST_DEPTH
                )
            for _ in range(_JUMPS):
                state = chain.jump(state)
            state = chain.whole_steps(state)
            self.advance(1)
            if i >= tune:
                kept.append((state, statistics))
                continue
            size.update(statistics.acceptance_rate)
            window.append(state.x)
            if i in ends and self.is_real.any():
                chain.reshape(window)
                window, size = [], nuts.StepSize(size.final, rate)
        return kept


def objective_for(target: Target, options: Options) -> Unconstrained[Any] | None:
    """Return the log prior with its whole numbers as reals, if these chains suit a target."""
    form = target.form
    if form.is_continuous or target.has_series or target.new_likelihood is None or options.for_pymc:
        return None
    free = form.snapshot.free
    real = [x for x in form.hyperparameters if free[x].placeholder.dtype.startswith("float")]
    size = sum(math.prod(form.snapshot.shape(x)) for x in real)
    if size > _MOST_REAL or form.size - size > _MOST_WHOLE:
        return None
    return Unconstrained(form, with_priors=True, jacobian=True, standardised=True, rounds=True)


def _ranges(objective: Unconstrained[Any], start: Array) -> dict[int, range]:
    """Return the values to profile at each place: all, or else those that the prior draws."""
    form = objective.space
    draws, _ = natural_draws(form, _PRIOR_DRAWS)
    ranges = {}
    for name in dict.fromkeys(objective.owners[objective.is_whole]):
        by_element = np.nan_to_num(draws[name].reshape(_PRIOR_DRAWS, -1))
        for place, drawn in zip(objective.positions(name).ravel(), by_element.T, strict=True):
            ends = (int(drawn.min()), int(drawn.max()), int(start[place]))
            ranges[int(place)] = support(form.snapshot, name) or range(min(ends), max(ends) + 1)
    return ranges


@np.errstate(all="ignore")
def run(
    target: Target,
    objective: Unconstrained[Any],
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample a target, given its `objective_for`."""
    began = time.perf_counter()
    first = objective.unconstrain(starts[0].point)
    profiler = Profiler(
        _density(objective, target), first, objective.is_whole, objective.transformed
    )
    profiles = profiler.profiles(_ranges(objective, first))
    steps = options.chains * (tuning_steps(options) + options.draws)
    with progress(bool(options.progressbar), "Sampling", steps) as advance:
        sampler = _Sampler(
            objective,
            lambda: _density(objective, target),
            ~objective.is_whole,
            profiler.best,
            positive_inverse(np.linalg.pinv(profiler.inverse, hermitian=True).astype(float)),
            profiles,
            options,
            advance,
            threading.Event(),
        )
        chain = np.errstate(all="ignore")(sampler.chain)
        chains = chains_on_threads(
            chain, sampler.stop, starts, seeds(rng, options.chains), options.cores
        )

    layout = Layout(len(chains), len(chains[0]))
    states, transitions = zip(*(draw for own in chains for draw in own), strict=True)
    xs, values = np.array([x.x for x in states]), np.array([x.value for x in states])
    columns = dict(zip(nuts.Transition._fields, zip(*transitions, strict=True), strict=True))
    stats = {
        k: (("chain", "draw"), np.reshape(x, layout)) for k, x in (columns | {"lp": values}).items()
    }
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tuning_steps(options)}
    groups = {
        "posterior": xr.Dataset(attrs=attrs),
        "sample_stats": xr.Dataset(stats, arviz_groups.sample_dims(layout)),
    }
    rests = [rest for _, rest in map(objective.taped().forward, xs)]
    return Chains(objective.naturals(xs), layout, groups, values - rests)

"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The proposal is a normal random walk on the unconstrained scale. During tuning its shape follows the
chain's covariance (Haario, Saksman and Tamminen 2001), and its size the acceptance rate.
"""

import threading
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import NoisyLikelihood, Target
from ..._errors import at_initial_point, listed, warn
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._results import arviz_groups
from ..._runtime.progress import progress
from ..._runtime.seeds import seeds
from ..._types import Advance, Layout
from .on_threads import chains_on_threads
from .options import Options
from .starts import Start

#: As in PyMC.
_TUNE = 1000
#: Each value's variance in the first proposal, if nothing is known of the posterior.
_FIRST_VARIANCE = 0.1
#: The sds from the centre at which a chain tries to start. Each try has a fresh filter run.
_START_SCALES = (1.0, 1.0, 1.0, 0.3, 0.1, 0.0, 0.0, 0.0)
#: The best size of a random walk on a standard normal (Roberts, Gelman and Gilks 1997).
_BEST_SIZE = 2.38
#: The size stays within this log factor of the posterior's, however many moves noise rejects.
_LOG_SIZE_LIMIT = 3.0
#: The size changes as if this many steps had gone before, so that the first do not throw it off.
_HEAD_START = 10
#: The rate aimed at. It is lower than for an exact likelihood, since noise rejects moves of any
#: size.
_ACCEPTANCE = 0.2
#: Below this rate, noise holds the chain at lucky estimates.
_STUCK = 0.03
#: The shape is updated after so many steps, and its last value then counts as so many draws.
_RESHAPE_EVERY, _PRIOR_DRAWS = 25, 20


class _State(NamedTuple):
    """A point, with the filter run that the chain holds on to there."""

    x: Array
    key: int
    log_posterior: float
    log_likelihood: float


class _Draw(NamedTuple):
    state: _State
    acceptance_rate: float
    accepted: bool


class _RandomWalk:
    """The proposal, which adapts to one chain during tuning."""

    def __init__(self, root: Array, tune: int) -> None:
        self._root = root
        self._log_size = np.log(_BEST_SIZE / np.sqrt(len(root)))
        self._seen = np.empty((tune, len(root)))

    def propose(self, x: Array, rng: np.random.Generator) -> Array:
        return x + np.exp(self._log_size) * self._root @ rng.standard_normal(x.size)

    def adapt(self, i: int, x: Array, rate: float) -> None:
        """Learn from step i, which had this chance of acceptance and ended at x."""
        self._seen[i] = x
        change = (rate - _ACCEPTANCE) / np.sqrt(i + _HEAD_START)
        self._log_size = np.clip(self._log_size + change, -_LOG_SIZE_LIMIT, _LOG_SIZE_LIMIT)
        if (i + 1) % _RESHAPE_EVERY == 0:
            later_half = self._seen[i // 2 : i + 1]  # which has forgotten the start
            centred = later_half - later_half.mean(axis=0)
            squares = centred.T @ centred + _PRIOR_DRAWS * self._root @ self._root.T
            self._root = np.linalg.cholesky(squares / (len(centred) + _PRIOR_DRAWS))


@dataclass(frozen=True)
class _Sampler:
    """What all chains share."""

    likelihood: NoisyLikelihood
    first_idea: NormalApproximation
    tune: int
    draws: int
    advance: Advance
    stop: threading.Event

    def _state(self, x: Array, rng: np.random.Generator) -> _State:
        """Run the filter afresh at x."""
        (key,) = seeds(rng, 1)
        inputs, rest = self.first_idea.objective.forward(x)
        if not np.isfinite(rest):
            return _State(x, key, -np.inf, -np.inf)
        value = self.likelihood.estimate(inputs, key)
        return _State(x, key, value + rest, value)

    def _start(self, start: Start, root: Array, rng: np.random.Generator) -> _State:
        """Return a state that has a likelihood: at the user's values, and else near the centre."""
        objective, centre, _ = self.first_idea
        centre = start.put_into(centre, objective)
        for scale in _START_SCALES:
            near = centre + scale * root @ rng.standard_normal(centre.size)
            state = self._state(start.put_into(near, objective), rng)
            if np.isfinite(state.log_posterior):
                return state
        raise at_initial_point(
            self.likelihood.failure(objective.natural(centre)) or "The prior is 0."
        )

    def chain(self, start: Start, rng: np.random.Generator) -> list[_Draw]:
        """Return the draws of one chain, or those so far once `stop` is set."""
        root = np.asarray(np.linalg.cholesky(self.first_idea.covariance), dtype=float)
        walk = _RandomWalk(root, self.tune)
        state = self._start(start, root, rng)
        kept = []
        for i in range(self.tune + self.draws):
            if self.stop.is_set():
                break
            proposed = self._state(walk.propose(state.x, rng), rng)
            rate = np.exp(min(proposed.log_posterior - state.log_posterior, 0.0))
            accepted = rng.random() < rate
            if accepted:
                state = proposed
            if i < self.tune:
                walk.adapt(i, state.x, rate)
            else:
                kept.append(_Draw(state, rate, accepted))
            self.advance(1)
        return kept


def _statistics(draws: list[_Draw], layout: Layout) -> xr.Dataset:
    columns = {
        "lp": [x.state.log_posterior for x in draws],
        "log_likelihood_estimate": [x.state.log_likelihood for x in draws],
        "acceptance_rate": [x.acceptance_rate for x in draws],
        "accepted": [x.accepted for x in draws],
    }
    variables = {k: (("chain", "draw"), np.array(x).reshape(layout)) for k, x in columns.items()}
    return xr.Dataset(variables, arviz_groups.sample_dims(layout))


def run(
    target: Target,
    likelihood: NoisyLikelihood,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the exact posterior with a particle filter as the likelihood."""
    began = time.perf_counter()
    unused = [x for x in ("target_accept", "max_treedepth") if getattr(options, x) is not None]
    if unused := [*unused, *options.for_pymc]:
        raise TypeError(f"PMMH takes tune, chains, cores and initvals, but not {listed(unused)}.")
    count = options.chains
    tune = _TUNE if options.tune is None else options.tune
    found = target.found
    if found is None:
        objective = Unconstrained.for_sampling(target.form)
        centre = objective.unconstrain(starts[0].point)
        found = NormalApproximation(objective, centre, _FIRST_VARIANCE * np.eye(centre.size))

    with progress(bool(options.progressbar), "PMMH", count * (tune + options.draws)) as advance:
        sampler = _Sampler(likelihood, found, tune, options.draws, advance, threading.Event())
        chains = chains_on_threads(
            sampler.chain, sampler.stop, starts, seeds(rng, count), options.cores
        )
    layout = Layout(len(chains), len(chains[0]))
    kept = [draw for chain in chains for draw in chain]
    stats = _statistics(kept, layout)
    rate = float(stats["acceptance_rate"].mean("draw").min())
    if rate < _STUCK:
        warn(
            f"A chain accepted {rate:.1%} of its moves, so it has not explored the posterior. The "
            f"filter's likelihood is too noisy, or `tune` too short. {likelihood.remedy}"
        )

    draws = found.objective.naturals(np.array([draw.state.x for draw in kept]))
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    groups = {"posterior": xr.Dataset(attrs=attrs), "sample_stats": stats}
    return Chains(draws, layout, groups, keys=[draw.state.key for draw in kept])

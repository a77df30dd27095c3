"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The proposal is a normal random walk on the unconstrained scale. During tuning its shape follows the
chain's covariance (Haario, Saksman and Tamminen 2001), and its size the acceptance rate.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import ModelError
from ..._runtime.progress import progress
from ..likelihood.estimator import Estimator, generator, seeds
from ..likelihood.objective import Objective

#: Lower than for an exact likelihood, since the noise of the estimate rejects moves of any size.
_ACCEPTANCE = 0.2
#: The first covariance counts as this many draws.
_PRIOR_DRAWS = 20


class Chain(NamedTuple):
    x: Array  # (draws, size)
    #: The seed of the filter run that each draw holds on to.
    seed: np.ndarray
    stats: dict[str, np.ndarray]


class _Kernel:
    def __init__(self, objective: Objective, estimator: Estimator) -> None:
        self.objective, self.estimator = objective, estimator

    def log_posterior(self, x: Array, seed: int) -> tuple[float, float]:
        """Return the estimate of the log posterior, and its part from the filter."""
        inputs, rest = self.objective.forward(x)
        if not np.isfinite(rest):
            return -np.inf, -np.inf
        value = self.estimator.run(inputs, self.estimator.job_for(seed)).value
        return value + rest, value

    def start(self, centre: Array, root: Array, rng: np.random.Generator) -> tuple[Array, int]:
        for scale in (1.0, 1.0, 1.0, 0.3, 0.1, 0.0, 0.0, 0.0):
            x, (seed,) = centre + scale * root @ rng.standard_normal(centre.size), seeds(rng, 1)
            if np.isfinite(self.log_posterior(x, seed)[0]):
                return x, seed
        point, (inputs, _) = self.objective.natural(centre), self.objective.forward(centre)
        status = self.estimator.run(inputs, self.estimator.job(rng)).status
        cause = self.estimator.failure(status, point) if status else "The prior is 0."
        raise ModelError(f"{cause} This is the initial point; `initvals` gives another.")

    def chain(
        self,
        centre: Array,
        covariance: Array,
        tune: int,
        draws: int,
        rng: np.random.Generator,
        advance: Callable[[int], None],
        stop: threading.Event,
    ) -> Chain:
        root = np.asarray(np.linalg.cholesky(covariance), dtype=float)
        log_scale = np.log(2.38 / np.sqrt(centre.size))
        x, seed = self.start(centre, root, rng)
        current, rows, seen = self.log_posterior(x, seed), [], np.empty((tune, x.size))
        for i in range(tune + draws):
            if stop.is_set():
                break
            trial, (own,) = (
                x + np.exp(log_scale) * root @ rng.standard_normal(x.size),
                seeds(rng, 1),
            )
            proposed = self.log_posterior(trial, own)
            rate = np.exp(min(proposed[0] - current[0], 0.0))
            if accepted := rng.random() < rate:
                x, seed, current = trial, own, proposed
            if i < tune:
                seen[i] = x
                log_scale = np.clip(log_scale + (rate - _ACCEPTANCE) / np.sqrt(i + 10), -3.0, 3.0)
                if i % 25 == 24:  # from the later half, which has forgotten the start
                    recent = seen[i // 2 : i + 1] - seen[i // 2 : i + 1].mean(axis=0)
                    blend = (recent.T @ recent + _PRIOR_DRAWS * root @ root.T) / (
                        len(recent) + _PRIOR_DRAWS
                    )
                    root = np.linalg.cholesky(blend)
            else:
                rows.append((x, seed, *current, rate, accepted))
            advance(1)
        columns = [np.array([row[i] for row in rows]) for i in range(6)]
        names = ("lp", "log_likelihood_estimate", "acceptance_rate", "accepted")
        return Chain(columns[0], columns[1], dict(zip(names, columns[2:], strict=True)))


def run_chains(
    objective: Objective,
    estimator: Estimator,
    centre: Array,
    covariance: Array,
    rng: np.random.Generator,
    *,
    draws: int,
    progressbar: object,
    tune: int,
    chains: int,
    cores: int,
) -> list[Chain]:
    """Return the chains, cut to one length if they were interrupted."""
    kernel, stop = _Kernel(objective, estimator), threading.Event()
    with (
        progress(progressbar, "PMMH", chains * (tune + draws)) as advance,
        ThreadPoolExecutor(cores) as pool,
    ):
        futures = [
            pool.submit(
                kernel.chain, centre, covariance, tune, draws, generator(seed), advance, stop
            )
            for seed in seeds(rng, chains)
        ]
        try:
            for future in futures:
                future.result()
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
    done = [chain for chain in (future.result() for future in futures) if len(chain.x)]
    if not done:
        raise KeyboardInterrupt
    n = min(len(chain.x) for chain in done)
    return [Chain(c.x[:n], c.seed[:n], {k: x[:n] for k, x in c.stats.items()}) for c in done]

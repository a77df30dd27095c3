"""NUTS with a Gaussian series in standard units, after pilot runs that learn those units."""

import time
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._errors import Unsuited, listed
from ..._objective.transported import TransportedPosterior
from ..._ops.compiled_functions import whitened
from ..._runtime import interrupts
from . import nutpie_sampler
from .options import Options
from .starts import Start

#: Of each pilot run: the tuning steps, the draws and the depth of the trees. Together they cost
#: about a tenth of a usual run.
_PILOTS = ((50, 30, 6), (60, 80, 7))
#: nutpie refuses a start at which a slope is exactly 0, as it often is at the initial point.
_NUDGE = 0.01
#: Where standard units help, a draw takes about 15 steps. With this many the trouble lies
#: elsewhere, and PyTensor's code for the joint model takes each step several times as fast.
_MOST_STEPS = 64
#: The correlations of so many other hyperparameters are learnt too. With this many draws for each,
#: they get half the weight.
_MOST_WHITENED, _DRAWS_EACH = 20, 4


def _learn(
    posterior: TransportedPosterior, theta: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Fit the sites at a start, and then to one pilot chain after another.

    Return the draws of theta from the last, and its steps for a draw.
    """
    posterior.fit_at(theta, rng)
    thetas = theta + rng.uniform(-_NUDGE, _NUDGE, (1, theta.size))
    for tune, draws, depth in _PILOTS:
        pilot = Options(draws, 1, 1, tune, max_treedepth=depth, progressbar=False)
        start = partial(posterior.with_standard, thetas[-1])
        run = nutpie_sampler.sample([posterior.new_density()], posterior.size, [start], rng, pilot)
        interrupts.begin_anew()
        posterior.refit(run.vectors)
        thetas = run.vectors[:, : theta.size]
    # A divergence cuts a tree short, so the steps that would cross one sd count too.
    across = 1 / float(run.stats["step_size"].mean())
    return thetas, max(float(run.stats["n_steps"].mean()), across)


def _root(thetas: Array) -> Array:
    """Return the root of a covariance, shrunk towards its diagonal since the draws are few."""
    count, size = thetas.shape
    deviations = thetas - thetas.mean(axis=0)
    covariance = deviations.T @ deviations / count
    if not (covariance.diagonal() > 0).all():  # the pilot has not moved
        return np.eye(size)
    share = count / (count + _DRAWS_EACH * size)
    shrunk = share * covariance + (1 - share) * np.diag(covariance.diagonal())
    return np.asarray(np.linalg.cholesky(shrunk))


def run(
    posterior: TransportedPosterior,
    starts: list[Start],
    is_on_trial: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Return exact draws of all hyperparameters. They start with PyMC's jitter.

    If it `is_on_trial`, raise `Unsuited` unless the pilot's trees are short.
    """
    began = time.perf_counter()
    options.log(f"NUTS takes {listed(posterior.names)} in standard units, after a pilot run.")
    outer = posterior.outer
    first = outer.unconstrain(starts[0].point)
    thetas, steps = _learn(posterior, first, rng)
    if is_on_trial and steps > _MOST_STEPS:
        raise Unsuited("NUTS takes many steps in standard units too")
    whitens = first.size <= _MOST_WHITENED
    centre, root = (thetas.mean(axis=0), _root(thetas)) if whitens else (np.zeros(0), np.eye(0))
    own = slice(centre.size)

    def initial_point(start: Start, seed: int) -> Array:
        jitter = np.random.default_rng(seed).uniform(-1, 1, first.size)
        z = posterior.with_standard(start.put_into(first + jitter, outer), seed + 1)
        z[own] = np.linalg.solve(root, z[own] - centre)
        return z

    copies = [
        whitened(posterior.new_density(), posterior.size, centre, root)
        for _ in range(nutpie_sampler.threads(options))
    ]
    each = [partial(initial_point, x) for x in starts]
    found = nutpie_sampler.sample(copies, posterior.size, each, rng, options)
    vectors = found.vectors.copy()
    vectors[:, own] = centre + vectors[:, own] @ root.T
    posterior.check(vectors[0], vectors[-1])
    return found.as_chains(*posterior.draws(vectors), began, options)

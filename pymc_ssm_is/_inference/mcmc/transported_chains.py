"""NUTS with a Gaussian series in standard units, after pilot runs that learn those units."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Target
from ..._errors import Unsuited, listed
from ..._objective.transported import TransportedPosterior
from ..._ops.compiled_functions import whitened
from ..._recognition.model.snapshot import PRIVATE
from ..._results.derived import repeated
from ..._results.forward_sampling import BatchedFunction
from ..._runtime import interrupts
from ..._types import Point
from . import nutpie_sampler
from .options import Options
from .starts import Start

#: Of each pilot run: the tuning steps, the draws and the depth of the trees. Together they cost
#: about a tenth of a usual run.
_PILOTS = ((50, 30, 6), (60, 80, 7))
#: They are repeated at most so often to leave a wrong mode. Once is mostly enough.
_MOST_ESCAPES = 3
#: nutpie refuses a start at which a slope is exactly 0, as it often is at the initial point.
_NUDGE = 0.01
#: Where standard units help, a draw takes about 15 steps. With this many the trouble lies
#: elsewhere, and PyTensor's code for the joint model takes each step several times as fast.
_MOST_STEPS = 64
#: The correlations of so many other hyperparameters are learnt too. With this many draws for each,
#: they get half the weight.
_MOST_WHITENED, _DRAWS_EACH = 20, 4


class _Pilot(NamedTuple):
    """The last pilot run: its draws of theta, its steps for a draw, and any better point."""

    thetas: Array
    steps: float
    escaped: Point | None


def _pilots(
    posterior: TransportedPosterior, target: Target, theta: Array, rng: np.random.Generator
) -> _Pilot:
    """Fit the sites to one pilot chain after another."""
    thetas, escaped = theta + rng.uniform(-_NUDGE, _NUDGE, (1, theta.size)), None
    for i, (tune, draws, depth) in enumerate(_PILOTS, 1):
        pilot = Options(draws, 1, 1, tune, max_treedepth=depth, progressbar=False)
        start = partial(posterior.with_standard, thetas[-1])
        run = nutpie_sampler.sample([posterior.new_density()], posterior.size, [start], rng, pilot)
        interrupts.begin_anew()
        if target.escape and i == len(_PILOTS):
            escaped = target.escape(posterior.draws(run.vectors)[0], rng)
        posterior.refit(run.vectors)
        thetas = run.vectors[:, : theta.size]
    # A divergence cuts a tree short, so the steps that would cross one sd count too.
    across = 1 / float(run.stats["step_size"].mean())
    return _Pilot(thetas, max(float(run.stats["n_steps"].mean()), across), escaped)


def _learn(
    posterior: TransportedPosterior, target: Target, theta: Array, rng: np.random.Generator
) -> _Pilot:
    """Fit the sites at a start and then to pilot runs, and anew if those end in a wrong mode."""
    posterior.fit_at(theta, rng)
    pilot = _pilots(posterior, target, theta, rng)
    for _ in range(_MOST_ESCAPES):
        if pilot.escaped is None:
            break
        snapshot, better = target.form.snapshot, repeated(pilot.escaped, 1)
        (signals,) = BatchedFunction(snapshot, [posterior.signals])(snapshot, better)
        posterior.fit_at(pilot.thetas[-1], rng, near=signals[0])
        pilot = _pilots(posterior, target, pilot.thetas[-1], rng)
    return pilot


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
    target: Target,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Return exact draws of all hyperparameters. They start with PyMC's jitter.

    For the joint model, raise `Unsuited` unless the pilot's trees are short.
    """
    began = time.perf_counter()
    names = listed(x.removeprefix(PRIVATE) for x in posterior.names)
    options.log(f"NUTS takes {names} in standard units, after a pilot run.")
    outer = posterior.outer
    first = outer.unconstrain(starts[0].point)
    thetas, steps, _ = _learn(posterior, target, first, rng)
    is_joint = target.log_likelihood is None
    if is_joint and steps > _MOST_STEPS:
        raise Unsuited("NUTS takes many steps in standard units too")
    whitens = first.size <= _MOST_WHITENED
    centre, root = (thetas.mean(axis=0), _root(thetas)) if whitens else (np.zeros(0), np.eye(0))
    own = slice(centre.size)

    def initial_point(start: Start, seed: int) -> Array:
        own_rng = np.random.default_rng(seed)
        # From further out a series with many modes would not get back to that of the pilot.
        theta = (
            thetas[own_rng.integers(len(thetas))]
            if target.escape
            else first + own_rng.uniform(-1, 1, first.size)
        )
        z = posterior.with_standard(start.put_into(theta, outer), seed + 1)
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

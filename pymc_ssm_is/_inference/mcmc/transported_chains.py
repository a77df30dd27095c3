"""NUTS with a Gaussian series in standard units, after pilot runs that learn those units."""

import time
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._errors import listed
from ..._objective.transported import TransportedPosterior
from ..._runtime import interrupts
from . import nutpie_sampler
from .options import Options
from .starts import Start

#: Of each pilot run: the tuning steps, the draws and the depth of the trees. Together they cost
#: about a tenth of a usual run.
_PILOTS = ((50, 30, 6), (60, 80, 7))
#: A series and its sd still make a slight funnel.
_TARGET_ACCEPT = 0.9


def _learn(
    posterior: TransportedPosterior, theta: Array, rng: np.random.Generator, options: Options
) -> None:
    """Fit the sites at a start, and then to the draws of one pilot chain after another."""
    posterior.fit_at(theta, rng)
    for tune, draws, depth in _PILOTS:
        pilot = Options(draws, 1, 1, tune, max_treedepth=depth, progressbar=False)

        def start(seed: int, theta: Array = theta) -> Array:
            return posterior.with_standard(theta, np.random.default_rng(seed))

        run = nutpie_sampler.sample([posterior.new_density()], posterior.size, [start], rng, pilot)
        interrupts.begin_anew()
        posterior.refit(run.vectors)
        theta = run.vectors[-1, : theta.size]


def run(
    posterior: TransportedPosterior, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains:
    """Return exact draws of all hyperparameters. They start with PyMC's jitter."""
    began = time.perf_counter()
    options.log(f"NUTS takes {listed(posterior.names)} in standard units, after a pilot run.")
    outer = posterior.outer
    centre = outer.unconstrain(starts[0].point)
    _learn(posterior, centre, rng, options)

    def starting_at(start: Start) -> nutpie_sampler.InitialPoint:
        def initial_point(seed: int) -> Array:
            own = np.random.default_rng(seed)
            theta = start.put_into(centre + own.uniform(-1, 1, centre.size), outer)
            return posterior.with_standard(theta, own)

        return initial_point

    options = replace(options, target_accept=options.target_accept or _TARGET_ACCEPT)
    copies = [posterior.new_density() for _ in range(nutpie_sampler.threads(options))]
    found = nutpie_sampler.sample(copies, posterior.size, [*map(starting_at, starts)], rng, options)
    posterior.check(found.vectors[0], found.vectors[-1])
    return found.as_chains(*posterior.draws(found.vectors), began, options)

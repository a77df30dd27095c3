"""Look for a heavier mode without a gradient, as at a change point that the chains have missed.

The mean likelihood over the priors estimates the evidence. If the draws covered the posterior, that
could not exceed the highest likelihood among them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._errors import NUMERICAL_FAILURES, describe_point, listed, warn
from ..._recognition.partition import Partition
from ..._results.derived import take_draws
from ..._types import Point
from .prior_draws import natural_draws

#: Enough to meet a mode that two hyperparameters must each hit to within a twentieth of their
#: priors. The chains have taken more evaluations than they have draws, and so may this.
_TRIALS = 2000
#: A trial keeps the best draw but for about this many variables, or none would fit the data.
_REDRAWN = 2
#: The log of the factor by which the evidence may seem to exceed that highest likelihood.
_BY_CHANCE = math.log(20)


def _free_to_redraw(form: Partition, undrawn: list[str]) -> list[str]:
    """Return the hyperparameters whose own distributions are their whole priors."""
    snapshot = form.snapshot
    tied = snapshot.ancestors(form.potentials.values()).union(undrawn)
    free = {name: snapshot.free[name] for name in form.hyperparameters if name not in tied}
    return [k for k, x in free.items() if not x.is_constrained and not snapshot.reads(x.dist)]


@np.errstate(all="ignore")
def check_evidence(form: Partition, of_inputs: Callable[[Array], float], chains: Chains) -> None:
    """Warn if draws from the priors show more mass than the chains can have covered."""

    def log_likelihood(point: Point) -> float:
        try:
            value = of_inputs(form.inputs_at(point)) + form.other_observations(point)
        except NUMERICAL_FAILURES:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    count = min(_TRIALS, 2 * chains.layout.total)
    draws, undrawn = natural_draws(form, count)
    names = _free_to_redraw(form, undrawn)
    if not names or chains.sampled is None:
        return
    best = take_draws(chains.draws, int(np.argmax(chains.sampled)))
    is_redrawn = np.random.default_rng(0).random((count, len(names))) < _REDRAWN / len(names)
    changes = [
        {name: draws[name][i] for name, chosen in zip(names, row, strict=True) if chosen}
        for i, row in enumerate(is_redrawn)
    ]
    gains = np.array([log_likelihood(best | x) for x in changes]) - log_likelihood(best)
    if special.logsumexp(gains) - math.log(count) > _BY_CHANCE:
        found = changes[gains.argmax()]
        warn(
            f"The posterior of {listed(found)} has several modes, and the draws miss the heaviest. "
            f"At {describe_point(found)} the log-likelihood is {gains.max():.1f} higher than at "
            f"the best draw, {describe_point({x: best[x] for x in found})}. Start there with "
            "`initvals`."
        )

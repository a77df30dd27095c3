"""Efficient importance sampling (Richard and Zhang 2007): the rounds, for any regression.

The weights would be constant if every site's log-weight term f were (see `approximation`). So a
round regresses each log-weight term on a quadratic, and adds the fit to the site's own. A fixed
number of rounds is a smooth function of the system. With a tolerance the rounds end once one has
changed little.

With no draws the likelihood is still corrected, by each term's E exp(f) on its own marginal, as if
the terms were independent. With no rounds this is the Laplace method.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import calls
from ..dispatch.columns import LAST_CHANGE, ROUNDS_TAKEN
from ..dispatch.density_tasks import LOG_DENSITY
from ..dispatch.problem import Problem, Request
from ..system.statuses import OK, SINGULAR
from ..system.structures import Approximation, ApproximationBar, Values
from .approximation import base, new_approximation, new_bar, revise, revise_rev, summarise
from .laplace import find_mode, find_mode_rev

#: Leaves a site as it is when its weight falls on too few points to fit a quadratic.
RIDGE = 1e-6
#: A log-weight term this far below the largest has no weight, since its exponential would
#: underflow. One that is not a number has none either.
FLOOR = -700.0
#: A fitted quadratic this small beside l itself is rounding error.
NOISE = 1e-13

#: What a regression keeps of a round, to reverse it.
_Saved = TypeVar("_Saved")


@loop
def _largest_change(G: Approximation, new: Approximation) -> float:
    """Return the largest change in the law of a shock: of its mean in sds, or of its variance."""
    change = 0.0
    for j in range(G.mean.eta.size):
        shift = abs(new.mean.eta[j] - G.mean.eta[j]) / math.sqrt(new.F.variance[j])
        change = max(change, shift, abs(new.F.variance[j] / G.F.variance[j] - 1.0))
    return change


def driver(
    fit: Callable[[Problem, Request, Approximation], tuple[_Saved, Array, Array]],
    fit_rev: Callable[
        [Problem, Request, Approximation, _Saved, Array, Array, ApproximationBar, Values, Array],
        None,
    ],
    correct: Callable[[Problem, Request, Approximation, ApproximationBar, Values, Array], float],
) -> Callable[[Problem, Request, Values, Array], tuple[int, float]]:
    """Return the kernel that does EIS with one regression, given as three kernels.

    Parameters
    ----------
    fit
        Returns what it saved, and what to add to each site's slope and curvature.
    fit_rev
        Takes the adjoints of those two, and adds to G_bar, S_bar and p_bar.
    correct
        Returns the sum of log E exp(f) over the terms. If the request is for a gradient, it also
        adds that sum's derivative to the three adjoints.
    """

    def run(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
        """Return the status and the log-likelihood, and add its derivative to S_bar and p_bar."""
        S = problem.S
        status, G, expansion = find_mode(problem)
        if status != OK:
            return status, -math.inf

        rounds = []
        change = math.inf
        for _ in range(request.rounds):
            saved, slope, curvature = fit(problem, request, G)
            new = new_approximation(S, problem.m)
            share = revise(problem, G, slope, curvature, new)
            if math.isnan(share):
                return SINGULAR, -math.inf
            rounds.append((G, saved, share))
            change = _largest_change(G, new) if request.tolerance else math.inf
            G = new
            if change < request.tolerance:
                break
        request.report[ROUNDS_TAKEN] = len(rounds)
        request.report[LAST_CHANGE] = change
        summarise(problem, G, request.summary)

        G_bar = new_bar(S, problem.m)
        base_bar = 1.0
        density_bar = 0.0
        if request.log_w.size or request.x.size:
            value, base_bar = calls.sample(
                problem.table, problem, G, False, request, G_bar, S_bar, p_bar
            )
        elif rounds:
            value = base(S, G) + correct(problem, request, G, G_bar, S_bar, p_bar)
        else:  # Laplace's method takes each log-weight term to be its value at the mode
            value = base(S, G)
            for k in range(G.c.size):
                value += expansion[LOG_DENSITY, k]
            density_bar = 1.0
        if not request.gradient:
            return OK, value

        for i in range(len(rounds) - 1, -1, -1):
            old, saved, share = rounds[i]
            old_bar = revise_rev(problem, old, G, share, base_bar, G_bar, S_bar)
            fit_rev(problem, request, old, saved, G_bar.slope, G_bar.c, old_bar, S_bar, p_bar)
            G, G_bar = old, old_bar
            base_bar = 0.0  # only the last approximation's base is in the estimate
        find_mode_rev(problem, G, expansion, base_bar, density_bar, G_bar, S_bar, p_bar)
        return OK, value

    run.__qualname__ = fit.__module__.rpartition(".")[2]  # keeps the symbols apart
    return routine(run)

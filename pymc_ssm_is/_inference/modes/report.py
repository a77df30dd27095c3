"""Warn of the modes that a result does not show."""

from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._errors import describe_point, listed, warn
from ..._objective.unconstrained import Unconstrained
from .images import nearest_turn
from .search import Mode

#: A mode with less of the posterior than this changes no interval much.
_LEAST_MASS = 0.03
#: Laplace's masses are rough, so the draws may give a mode this factor more or less of the odds.
_MOST_FACTOR = 2.5
#: Within this of the highest log-likelihood, a rival is not rejected at 5% on two parameters.
_CLOSE = 3.0
#: A variable tells two modes apart if it differs by this many of their sds.
_APART = 2.0
#: A message lists no more modes than this.
_MOST_LISTED = 4


def differing(objective: Unconstrained[Any], modes: list[Mode]) -> list[str]:
    """Return the hyperparameters in which some modes differ the most."""
    sds = np.min([np.sqrt(x.covariance.diagonal()) for x in modes], axis=0)
    distance = np.ptp([x.top.x for x in modes], axis=0) / sds
    return list(dict.fromkeys(objective.owners[distance >= min(_APART, distance.max())]))


def _place(objective: Unconstrained[Any], mode: Mode, names: list[str]) -> str:
    point = objective.natural(mode.top.x)
    return describe_point({name: point[name] for name in names})


def _advice(modes: list[Mode], names: list[str]) -> str:
    symmetries = {x.symmetry for x in modes}
    if "signs" in symmetries:
        return (
            f"A change in the signs of {listed(names)} leaves the likelihood as it is. To fix the "
            "sign, give one value a positive prior, such as pm.HalfNormal."
        )
    if "labels" in symmetries:
        return (
            f"A swap of the labels in {listed(names)} leaves the likelihood as it is. To fix the "
            "labels, put the values in order, with priors that do not overlap or with "
            "transform=pm.distributions.transforms.ordered."
        )
    return "To get one of them, start there with `initvals`. To rule one out, narrow the prior."


def masses(modes: list[Mode]) -> Array:
    return np.asarray(special.softmax([x.log_mass for x in modes]))


def _shares(objective: Unconstrained[Any], modes: list[Mode], draws: Array) -> Array:
    """Return the share of some unconstrained draws that each mode explains best."""
    fits = []
    for mode in modes:
        gaps = nearest_turn(objective, draws, mode.top.x) - mode.top.x
        squares = (np.linalg.solve(mode.covariance, gaps.T).T * gaps).sum(axis=1)
        fits.append(mode.top.value - 0.5 * squares)
    return np.bincount(np.argmax(fits, axis=0), minlength=len(modes)) / len(draws)


def check_draws(objective: Unconstrained[Any], modes: list[Mode], draws: Array) -> None:
    """Warn unless some unconstrained draws, by chain, give each mode about its mass."""
    by_chain = np.array([_shares(objective, modes, x) for x in draws])
    mass, share = masses(modes), by_chain.mean(axis=0)
    matters = np.maximum(mass, share) > _LEAST_MASS
    too_few = _MOST_FACTOR * share * (1 - mass) < mass * (1 - share)
    is_off = matters & too_few & (mass - share > _LEAST_MASS)
    # Chains that each stay in one mode get the weights right only by luck.
    holds_a_chain = (by_chain.max(axis=0) > 0.5) & (by_chain.min(axis=0) == 0)
    if not is_off.any() and not holds_a_chain.any():
        return
    fault = "the draws do not give each its weight" if is_off.any() else "some chains stay in one"
    order = [i for i in np.argsort(-mass).tolist() if matters[i]][:_MOST_LISTED]
    shown = [modes[i] for i in order]
    names = differing(objective, shown)
    places = [
        f"{_place(objective, modes[i], names)} has about {mass[i]:.0%} of the mass and "
        f"{share[i]:.0%} of the draws"
        for i in order
    ]
    warn(
        f"The posterior of {listed(names)} has several modes, and {fault}: "
        f"{'; '.join(places)}. {_advice(shown, names)}"
    )


def check_estimate(objective: Unconstrained[Any], chosen: Mode, modes: list[Mode]) -> None:
    """Warn of the maxima that are higher than the chosen one, or nearly as high."""
    height = chosen.top.value
    rivals = [
        x
        for x in modes
        if x is not chosen and x.top.value > height - (_CLOSE if x.is_plausible else -_CLOSE)
    ]
    if not rivals:
        return
    rivals = sorted(rivals, key=lambda x: -x.top.value)[: _MOST_LISTED - 1]
    names = differing(objective, [chosen, *rivals])
    gains = [x.top.value - height for x in rivals]
    places = [
        f"{_place(objective, x, names)}, where the objective differs by {gain:+z.2f}"
        for x, gain in zip(rivals, gains, strict=True)
    ]
    warn(
        f"The estimate {_place(objective, chosen, names)} is one of several modes in "
        f"{listed(names)}, and its standard errors describe it alone. Another is at "
        f"{', and another at '.join(places)}. {_advice([chosen, *rivals], names)}"
    )

"""From a seed to the ingredients of a model.

Ingredients are dealt from shuffled decks, so that all of a deck come up before any comes twice.
Each model has one that bears on its latents, and two that bear on its hyperparameters.
"""

import functools
from typing import NamedTuple

import numpy as np

from . import distributions, operations
from .idioms import PROCESSES
from .transforms import TRANSFORMS


class Ingredient(NamedTuple):
    #: What it does in the model. `models.Builder` has a method of this name.
    role: str
    #: Which distribution, transform or operation it is.
    name: str


class Recipe(NamedTuple):
    seed: int
    on_latents: Ingredient
    on_hyperparameters: tuple[Ingredient, ...]

    @property
    def ingredients(self):
        return (self.on_latents, *self.on_hyperparameters)

    def __str__(self):
        return f"seed {self.seed}: " + "; ".join(f"{x.role} {x.name}" for x in self.ingredients)


def _deck(**names_by_role):
    return [Ingredient(role, name) for role, names in names_by_role.items() for name in names]


_OBSERVED = distributions.FAMILIES + distributions.ONLY_OBSERVED
#: How often each Gaussian process is in its deck. All engines take those.
_PROCESS_COPIES = 4
ON_LATENTS = _deck(
    observation=[x for x in _OBSERVED if distributions.count_parameters(x)],
    step=distributions.STEPS,
    start=distributions.STEPS,
    latent_transform=TRANSFORMS,
    latent_operation=operations.OPERATIONS,
    process=[str(i) for i in range(len(PROCESSES))] * _PROCESS_COPIES,
)
LAWS = _deck(
    prior=distributions.FAMILIES,
    other_data=_OBSERVED,
    transform=TRANSFORMS,
    unread_transform=TRANSFORMS,
)
FORMULAS = _deck(operation=operations.OPERATIONS)
_DECKS = (ON_LATENTS, LAWS, FORMULAS)


@functools.cache
def _shuffled(deck, round_number):
    return np.random.default_rng([deck, round_number]).permutation(len(_DECKS[deck]))


def _dealt(deck, seed):
    round_number, position = divmod(seed, len(_DECKS[deck]))
    return _DECKS[deck][_shuffled(deck, round_number)[position]]


def recipe(seed):
    first, *others = (_dealt(deck, seed) for deck in range(len(_DECKS)))
    return Recipe(seed, first, tuple(others))

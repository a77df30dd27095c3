"""Random number generators of our own, so that the user's global state is never touched."""

import numpy as np

from .._types import Seed


def generator(random_seed: Seed) -> np.random.Generator:
    """Return a generator for anything that PyMC takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    return np.random.default_rng(random_seed)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    """Return seeds for other generators, or keys for the kernels."""
    return rng.integers(2**63, size=count).tolist()


def short_seed(rng: np.random.Generator) -> int:
    """Return a seed that is small enough for PyMC and nutpie."""
    return int(rng.integers(2**30))

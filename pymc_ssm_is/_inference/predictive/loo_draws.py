"""Draws of each observation given all the others, from ordinary draws on many paths."""

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._recognition.partition import Partition
from ..._results.forward_sampling import ForwardSampler
from ..._types import Draws


def given_values(
    space: Partition, name: str, values: Draws, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ordinary draws of an observed variable, given all the variables that it reads."""
    snapshot = space.snapshot
    sampler = space.remembered(
        ("replicate", name), lambda: ForwardSampler(snapshot, name, snapshot.observed[name].dist)
    )
    return sampler(snapshot, {**values}, count, rng)


def from_paths(
    replicates: np.ndarray, log_densities: Array, rows: Ints, rng: np.random.Generator
) -> np.ndarray:
    """Choose each observation's draw among the paths, by the inverse of its density there.

    Both arrays start with the axes (draws, paths). The result has one draw for each of `rows`.
    """
    count, paths = log_densities.shape[:2]
    chances = special.softmax(-log_densities.reshape(count, paths, -1), axis=1)
    terms = chances.shape[-1]
    # Each draw and term gets a unit of one long scale, so that one search serves them all.
    units = np.arange(count * terms).reshape(count, terms)
    scale = (units[..., None] + np.minimum(chances.cumsum(axis=1), 1).swapaxes(1, 2)).ravel()
    found = np.searchsorted(scale, units[rows] + rng.random((rows.size, terms)))
    chosen = np.clip(found - paths * units[rows], 0, paths - 1)
    by_term = replicates.reshape(count, paths, terms, -1)
    picked = by_term[rows[:, None], chosen, np.arange(terms)]
    return np.asarray(picked.reshape(rows.size, *replicates.shape[2:]))

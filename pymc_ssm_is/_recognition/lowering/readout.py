"""From the rows and shocks that the kernel draws, to the user's latent variables."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..._types import Draws
from ..latents.affine_maps import AffineMap
from ..latents.network import FLAT, NODE, NORMAL, Network
from .variables import Variables


class _Copied(NamedTuple):
    """Values that the kernel gives: their numbers here, and their places there."""

    numbers: Ints
    places: Ints


class Readout:
    """Turns the kernel's paths into draws of the latents.

    What no observation depends on, such as the times after the last, is not in the system. It is
    drawn here, from its prior.
    """

    def __init__(
        self,
        network: Network,
        variables: Variables,
        place: Ints,
        latents: dict[str, AffineMap],
        nu: AffineMap,
    ) -> None:
        """Find what the latents need.

        `place` has each variable's row among the kernel's nodes or shocks, or -1. `nu` has the
        degrees of freedom of any Student-t shocks.
        """
        kind = variables.kind
        self.shapes = {name: affine.shape for name, affine in latents.items()}
        outputs = variables.resolve(AffineMap.joined(list(latents.values())))
        in_system = place[: kind.size] >= 0
        rest = variables.definitions.select(~in_system[variables.definitions.element])
        needed = variables.needed_for(outputs.variable, rest)
        fresh = needed & ~in_system
        is_student_t = np.isin(np.arange(kind.size), nu.element)
        unread = np.flatnonzero(fresh & ~is_student_t & (kind == FLAT))
        if unread.size:
            raise ModelError(
                f"'{network.owners[variables.chain[unread[0]]]}' has a diffuse start that no "
                "observation reads, so its posterior is improper. Give it a finite init_sigma, or "
                "drop the series that has no data."
            )

        # Only the variables in use get a number, with the constant first and the outputs last.
        needed[0] = True
        number = np.cumsum(needed) - 1
        self._first_output = int(needed.sum())
        rest = rest.select(needed[rest.element])
        placed = [
            replace(rest, element=number[rest.element]),
            replace(outputs, element=outputs.element + self._first_output),
        ]
        terms = AffineMap.total((self._first_output + outputs.size,), placed)
        self.terms = replace(terms, variable=number[terms.variable])

        rows = np.flatnonzero(needed & in_system & (kind == NODE))
        shocks = np.flatnonzero(needed & in_system & (kind > NODE))
        self._rows = _Copied(number[rows], place[rows])
        self._shocks = _Copied(number[shocks], place[shocks])
        self._normal = number[fresh & (kind == NORMAL)]
        self._nu = replace(nu, element=number[nu.element]).select(fresh[nu.element])

    def renumber(self, entries: Ints) -> None:
        """Follow a renumbering of the table of coefficients."""
        self.terms = replace(self.terms, entry=entries[self.terms.entry])
        self._nu = replace(self._nu, entry=entries[self._nu.entry])

    def __call__(
        self, coefficients: Array, x: Array, eta: Array, rng: np.random.Generator
    ) -> Draws:
        """Return each latent with the paths along a new first axis. They may share coefficients."""
        _, paths = x.shape
        values = np.zeros((self.terms.size, paths))
        values[0] = 1.0
        values[self._rows.numbers] = x[self._rows.places]
        values[self._shocks.numbers] = eta[self._shocks.places]
        values[self._normal] = rng.standard_normal((self._normal.size, paths))
        if self._nu.element.size:
            table = coefficients.reshape(len(coefficients), -1)
            nu = self._nu.weight[:, None] * table[self._nu.entry]
            values[self._nu.element] = rng.standard_t(nu, (len(nu), paths))
        self.terms.substitute(coefficients, values)
        return split_by_shape(values[self._first_output :], self.shapes)


class CoordinateReadout(Readout):
    """The same where the kernel's rows are coordinates, which determine all latents."""

    def __init__(self, outputs: AffineMap, n: int, shapes: dict[str, tuple[int, ...]]) -> None:
        """Take the latents as one affine map in n coordinates, after which comes the constant."""
        self.shapes = shapes
        self._n = n
        self.terms = replace(
            outputs, shape=(n + 1 + outputs.size,), element=outputs.element + n + 1
        )

    def __call__(
        self, coefficients: Array, x: Array, eta: Array, rng: np.random.Generator
    ) -> Draws:
        return self.at(coefficients, x)

    def at(self, coefficients: Array, x: Array) -> Draws:
        """Return the latents for coordinates (n, paths)."""
        values = np.zeros((self.terms.size, x.shape[1]))
        values[: self._n] = x[: self._n]
        values[self._n] = 1.0
        self.terms.substitute(coefficients, values)
        return split_by_shape(values[self._n + 1 :], self.shapes)


def split_by_shape(values: Array, shapes: dict[str, tuple[int, ...]]) -> Draws:
    """Cut values (elements, paths) into variables of these shapes, with the paths first."""
    parts = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name] = values[start:stop].T.reshape(values.shape[1], *shape)
        start = stop
    return parts

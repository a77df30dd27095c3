"""From the rows and shocks that the kernel draws, to the user's latent variables."""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..latents.network import FLAT, NODE, NORMAL, Form, Network
from .schedule import Schedule, Variables


class Readout:
    """What no observation depends on, such as the times after the last, is drawn from its prior."""

    def __init__(
        self,
        network: Network,
        variables: Variables,
        plan: Schedule,
        latents: dict[str, Form],
        nu: Form,
    ) -> None:
        """`nu` holds the degrees of freedom of each variable that is a Student-t shock."""
        count = variables.kind.size
        self.shapes = {name: form.shape for name, form in latents.items()}
        outputs = variables.resolve(Form.joined(list(latents.values())))
        drawn = plan.place[:count] >= 0
        rest = variables.definitions.select(~drawn[variables.definitions.element])
        needed = variables.needed_for(outputs.variable, rest)
        fresh, heavy = needed & ~drawn, np.isin(np.arange(count), nu.element)
        if (unseen := np.flatnonzero(fresh & ~heavy & (variables.kind == FLAT))).size:
            raise ModelError(
                f"'{network.owners[variables.chain[unseen[0]]]}' has a diffuse start that no "
                "observation reads, so its posterior is improper. Give it a finite init_sigma, or "
                "drop the series that has no data."
            )
        # Only the variables in use get a place, with the constant first and the outputs last.
        needed[0] = True
        number, self.size = np.cumsum(needed) - 1, int(needed.sum())
        rest = rest.select(needed[rest.element])
        placed = [replace(rest, element=number[rest.element])]
        placed.append(replace(outputs, element=outputs.element + self.size))
        terms = Form.total((self.size + outputs.size,), placed)
        self.terms = replace(terms, variable=number[terms.variable])
        rows = np.flatnonzero(needed & drawn & (variables.kind == NODE))
        shocks = np.flatnonzero(needed & drawn & (variables.kind > NODE))
        self._rows, self._shocks = ((number[x], plan.place[x]) for x in (rows, shocks))
        self._fresh = number[fresh & (variables.kind == NORMAL)]
        self.nu = replace(nu, element=number[nu.element]).select(fresh[nu.element])

    def renumber(self, entries: Ints) -> None:
        self.terms, self.nu = (replace(x, entry=entries[x.entry]) for x in (self.terms, self.nu))

    def __call__(
        self, coefficients: Array, x: Array, eta: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return each latent with the paths along a new first axis. They may share coefficients."""
        terms, paths = self.terms, x.shape[1]
        values = np.zeros((terms.size, paths))
        values[0] = 1.0
        values[self._rows[0]], values[self._shocks[0]] = x[self._rows[1]], eta[self._shocks[1]]
        values[self._fresh] = rng.standard_normal((self._fresh.size, paths))
        if self.nu.element.size:
            nu = (
                self.nu.weight[:, None] * coefficients.reshape(len(coefficients), -1)[self.nu.entry]
            )
            values[self.nu.element] = rng.standard_t(nu, (len(nu), paths))
        terms.substitute(coefficients, values)
        latents, start = {}, self.size
        for name, shape in self.shapes.items():
            stop = start + int(np.prod(shape))
            latents[name], start = values[start:stop].T.reshape(paths, *shape), stop
        return latents

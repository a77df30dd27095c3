"""The variables of a posterior that follow from the hyperparameters and the latents."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import vectorize_graph
from pytensor.tensor import TensorType

from .._errors import ModelError, listed
from .._recognition.evaluation import RANDOM, numpy_function
from .._recognition.state_space import StateSpace

Draws = dict[str, np.ndarray]


def kept_names(space: StateSpace, var_names: Iterable[str] | str | None) -> list[str]:
    """Return the latents, gaps and Deterministics that `var_names` keeps."""
    known = [*space.latents, *space.predictive, *space.snapshot.deterministics]
    if var_names is None:
        return known
    wanted = [
        getattr(x, "name", x) for x in ([var_names] if isinstance(var_names, str) else var_names)
    ]
    if unknown := [x for x in wanted if x not in known + space.hyperparameters]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(known)}.")
    return [x for x in known if x in wanted]


class Derived:
    """Works out the latents, gaps and Deterministics that `var_names` keeps, for many draws."""

    def __init__(self, space: StateSpace, var_names: Iterable[str] | str | None) -> None:
        self._snapshot = snapshot = space.snapshot
        self.names = kept_names(space, var_names)
        graphs = {x: snapshot.deterministics[x] for x in self.names if x in snapshot.deterministics}
        for name, graph in graphs.items():
            if RANDOM in snapshot.evaluator.roots(graph):
                raise ModelError(
                    f"The Deterministic '{name}' holds an unnamed random variable. Give that a "
                    "name in the model, or leave it out of `var_names`."
                )
        self.shapes = {
            x: snapshot.evaluator.shape(graphs[x]) if x in graphs else snapshot.shape(x)
            for x in self.names
        }
        kept = [snapshot.free[x].placeholder for x in self.names if x not in graphs]
        needed = snapshot.ancestors([*graphs.values(), *kept])
        self._predictive = [x for x in space.predictive if x in needed]
        self._samplers: dict[str, Any] = {}
        self._inputs = sorted(set().union(*map(snapshot.reads, graphs.values())))
        single = [snapshot.free[x].placeholder for x in self._inputs]
        batch = [TensorType(x.dtype, (None, *x.type.shape))() for x in single]
        outputs = vectorize_graph(list(graphs.values()), dict(zip(single, batch, strict=True)))
        self._deterministics, self._function = list(graphs), numpy_function(batch, outputs)

    @property
    def size(self) -> int:
        """The numbers in one draw."""
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def _predict(
        self, name: str, values: Draws, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        free = self._snapshot.free
        parents = sorted(self._snapshot.reads(free[name].dist))
        if name not in self._samplers:
            self._samplers[name] = pm.pytensorf.compile(
                [free[x].placeholder for x in parents],
                free[name].dist,
                random_seed=int(rng.integers(2**30)),
                mode="FAST_COMPILE",
                allow_input_downcast=True,
            )
        sampler = self._samplers[name]
        return np.stack([sampler(*(values[x][i] for x in parents)) for i in range(count)])

    def __call__(self, point: Mapping[str, Any], latents: Draws, rng: np.random.Generator) -> Draws:
        """Return the variables. All have the draws along the first axis; `point` may have one."""
        count = len(next(iter(latents.values())))
        values = {k: np.broadcast_to(x, (count, *x.shape[1:])) for k, x in point.items()} | latents
        for name in self._predictive:
            values[name] = self._predict(name, values, count, rng)
        results = self._function(*(values[x] for x in self._inputs))
        values |= dict(zip(self._deterministics, results, strict=True))
        return {x: np.broadcast_to(values[x], (count, *self.shapes[x])) for x in self.names}


def store(target: Draws, total: int, places: Any, chunk: Draws) -> None:
    """Copy a chunk of draws into arrays for all of them."""
    for name, values in chunk.items():
        if name not in target:
            target[name] = np.empty((total, *values.shape[1:]), dtype=values.dtype)
        target[name][places] = values

"""The variables of a posterior that follow from the hyperparameters and the latents."""

import contextlib
import math
from collections.abc import Callable, Iterable

import numpy as np
from pytensor.graph import Variable

from .._arrays import Ints
from .._errors import ModelError, listed, warn
from .._graph.evaluator import RANDOM
from .._graph.lock import LOCK
from .._recognition.model.gap_laws import law_given_data
from .._recognition.model.snapshot import PRIVATE, Snapshot
from .._recognition.partition import Partition
from .._runtime import memory
from .._types import Draws, Names, Point, Shape
from .forward_sampling import BatchedFunction, ForwardSampler

#: A chunk holds about this many arrays of the largest size at once.
_ARRAYS = 4


def names_in(var_names: Names) -> list[str]:
    """Return the names of what a user gives as `var_names`."""
    given = [var_names] if isinstance(var_names, str) else var_names
    return [getattr(x, "name", x) for x in given]


def kept_names(space: Partition, var_names: Names | None) -> list[str]:
    """Return the latents, gaps and Deterministics that `var_names` keeps."""
    known = [*space.latents, *space.predictive, *space.snapshot.deterministics]
    public = [x for x in known if not x.startswith(PRIVATE)]
    wanted = public if var_names is None else names_in(var_names)
    if unknown := [x for x in wanted if x not in known + space.hyperparameters]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(public)}.")
    return [x for x in known if x in wanted]


def check_not_random(snapshot: Snapshot, names: Iterable[str]) -> None:
    """Refuse Deterministics that do not follow from the named variables."""
    for name in names:
        if RANDOM in snapshot.evaluator.roots(snapshot.deterministics[name]):
            raise ModelError(
                f"The Deterministic '{name}' holds an unnamed random variable. Give that a name "
                "in the model, or leave it out of `var_names`."
            )


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def _holds_draws(values: np.ndarray, shape: Shape) -> bool:
    """Return whether an array has this shape, after any axis of draws."""
    return shape in (np.shape(values), np.shape(values)[1:])


def _initial_shape(snapshot: Snapshot, name: str, graph: Variable) -> Shape:
    """Return the shape of a Deterministic at the initial point, before any work is done."""
    try:
        return np.shape(snapshot.evaluator.value(graph))
    except (ValueError, IndexError) as error:
        raise ModelError(
            f"The Deterministic '{name}' cannot be worked out at the initial point "
            f"({_first_line(error)}). Correct it, or leave it out of `var_names`."
        ) from error


class DerivedVariables:
    """Works out the latents, gaps and Deterministics that `var_names` keeps, for many draws."""

    def __init__(self, space: Partition, var_names: Names | None) -> None:
        """Check the names. The functions are made once for each model and set of names."""
        self._snapshot = snapshot = space.snapshot
        self.names = names = kept_names(space, var_names)
        graphs = {x: snapshot.deterministics[x] for x in names if x in snapshot.deterministics}
        check_not_random(snapshot, graphs)
        self.shapes = {
            x: _initial_shape(snapshot, x, graphs[x]) if x in graphs else snapshot.shape(x)
            for x in names
        }

        def functions() -> tuple[dict[str, ForwardSampler], BatchedFunction]:
            kept = [snapshot.free[x].placeholder for x in names if x not in graphs]
            needed = snapshot.ancestors([*graphs.values(), *kept])
            drawn = [x for x in space.predictive if x in needed]
            samplers = {x: ForwardSampler(snapshot, x, law_given_data(snapshot, x)) for x in drawn}
            return samplers, BatchedFunction(snapshot, list(graphs.values()))

        self._graphs = graphs
        self._alone: dict[str, BatchedFunction] = {}
        #: The Deterministics that the user has been warned of.
        self._failed: set[str] = set()
        self._samplers, self._function = space.remembered(("derived", *names), functions)

    @property
    def size(self) -> int:
        """The numbers in one draw."""
        return sum(map(math.prod, self.shapes.values()))

    def require_memory(self, draws: int) -> None:
        memory.require(draws, {name: math.prod(x) for name, x in self.shapes.items()})

    def _draw_by_draw(self, name: str, values: Draws, count: int) -> np.ndarray:
        """Return one Deterministic, with NaN and a warning wherever it fails."""
        if name not in self._alone:
            with LOCK:
                self._alone[name] = BatchedFunction(self._snapshot, [self._graphs[name]])
        shape = self.shapes[name]

        def at(draws: slice, length: int) -> np.ndarray:
            (found,) = self._alone[name](self._snapshot, take_draws(values, draws))
            if not _holds_draws(found, shape):
                raise ValueError("its length varies")
            return np.broadcast_to(found, (length, *shape))

        def one(i: int) -> np.ndarray:
            try:
                return at(slice(i, i + 1), 1)
            except Exception as error:  # it may run any code of the user's
                if name not in self._failed:
                    self._failed.add(name)
                    warn(
                        f"The Deterministic '{name}' cannot be worked out at some draws "
                        f"({_first_line(error)}), and is NaN there. To keep a length fixed, use "
                        "pm.math.switch in place of x[x > 0]."
                    )
                return np.full((1, *shape), np.nan)

        with contextlib.suppress(Exception):
            return at(slice(None), count)
        return np.concatenate([one(i) for i in range(count)])

    def _deterministics(self, values: Draws, count: int) -> Draws:
        """Return all of them at once, or else each by itself. None may cost the draws."""
        with contextlib.suppress(Exception):
            found = dict(zip(self._graphs, self._function(self._snapshot, values), strict=True))
            if all(_holds_draws(x, self.shapes[name]) for name, x in found.items()):
                return found
        return {name: self._draw_by_draw(name, values, count) for name in self._graphs}

    def __call__(self, point: Draws, latents: Draws, rng: np.random.Generator) -> Draws:
        """Return the variables. All have the draws along the first axis; `point` may have one."""
        count = len(next(iter((latents or point).values())))
        values = {k: np.broadcast_to(x, (count, *x.shape[1:])) for k, x in point.items()} | latents
        for name, sampler in self._samplers.items():
            values[name] = sampler(self._snapshot, values, count, rng)
        values |= self._deterministics(values, count)
        return {x: np.broadcast_to(values[x], (count, *self.shapes[x])) for x in self.names}


class Reduction(DerivedVariables):
    """Any function of all free variables. Given to an engine, it spares keeping their paths."""

    def __init__(
        self,
        function: Callable[[Draws, int, np.random.Generator], Draws],
        sizes: dict[str, int],
        largest: int,
    ) -> None:
        """Take the numbers in one draw of each result, and of the largest array on the way."""
        self._reduce = function
        self._step = max(1, memory.CHUNK // (_ARRAYS * largest))
        self.names = list(sizes)
        self.shapes = {name: (size,) for name, size in sizes.items()}

    def of(self, draws: Draws, count: int, rng: np.random.Generator) -> Draws:
        """Return the results for so many draws, in chunks."""
        values: Draws = {}
        for start in range(0, count, self._step):
            part = slice(start, min(start + self._step, count))
            store(
                values, count, part, self._reduce(take_draws(draws, part), part.stop - start, rng)
            )
        return values

    def __call__(self, point: Draws, latents: Draws, rng: np.random.Generator) -> Draws:
        return self.of(point | latents, len(next(iter(latents.values()))), rng)


def take_draws(draws: Draws, index: int | slice | Ints) -> Draws:
    """Return some of the draws, or with a single index one point."""
    return {name: x[index] for name, x in draws.items()}


def store(target: Draws, total: int, places: slice | Ints, chunk: Draws) -> None:
    """Copy a chunk of draws into arrays for all of them."""
    for name, values in chunk.items():
        if name not in target:
            target[name] = np.empty((total, *values.shape[1:]), dtype=values.dtype)
        elif target[name].dtype != values.dtype:  # counts that overflowed are NaN
            target[name] = target[name].astype(np.result_type(target[name], values), copy=False)
        target[name][places] = values


def is_one_point(draws: Draws) -> bool:
    """Return whether all draws are equal, as those of a fit are."""
    return all((x == x[0]).all() for x in draws.values())


def evenly_spaced(size: int, count: int) -> Ints:
    """Return `count` positions that cover `size` draws evenly, repeating them if need be."""
    return np.arange(count) * size // count


def repeated(point: Point, count: int) -> Draws:
    """Return a point as so many equal draws."""
    return {name: np.repeat(x[None], count, axis=0) for name, x in point.items()}

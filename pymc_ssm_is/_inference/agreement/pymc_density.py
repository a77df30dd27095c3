"""The terms of the user's own `model.logp()`, as a function of values on the natural scale."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from ..._graph.codegen import numpy_function
from ..._graph.lock import LOCK
from ..._graph.numpy_ops import Function
from ..._recognition.model.gap_laws import is_joined
from ..._recognition.model.named_dims import in_tensors
from ..._recognition.model.noise_free import is_noise_free
from ..._recognition.model.snapshot import Snapshot
from ..._types import Point

#: PyMC derives all terms together, in a time that grows with the square of their number. Of the
#: very many that a Python loop makes, none is derived.
_MOST_TERMS = 150
#: PyTensor's own implementations, with the rewrites that PyMC counts on.
_IN_PYTHON = Mode("py", "fast_compile").including("stabilize")


def _terms(model: pm.Model, names: list[str]) -> dict[str, Variable]:
    """Return the log densities of these variables, or none if PyMC cannot derive one of them."""
    if not 0 < len(names) <= _MOST_TERMS:
        return {}
    try:
        graphs = model.logp([model[x] for x in names], jacobian=False, sum=False)
    except (NotImplementedError, RuntimeError, ValueError):
        return {}
    return dict(zip(names, graphs, strict=True))


class PymcDensity:
    """Works out sums of a model's terms, each named by its variable in a snapshot."""

    def __init__(self, model: pm.Model, snapshot: Snapshot) -> None:
        model = in_tensors(model)
        self._snapshot = snapshot
        self._inputs = [model.rvs_to_values[x] for x in model.free_RVs]
        names = [x.name for x in (*model.basic_RVs, *model.potentials)]
        observed = [x.name for x in model.observed_RVs]
        self._graphs = _terms(model, names) or _terms(model, observed)
        for name in snapshot.observed:
            self._match(name)
        self._run = numpy_function(self._inputs, list(self._graphs.values()))
        self._placeholders = {name: x.placeholder for name, x in snapshot.free.items()}
        values = [snapshot.free[x.name].unconstrained() for x in model.free_RVs]
        values = snapshot.evaluator.rebuild(values, {})
        self._unconstrain = numpy_function(list(self._placeholders.values()), values)

    def _match(self, name: str) -> None:
        """Give an observed variable the term that it has in the snapshot, or else none."""
        x, stem = self._snapshot.observed[name], name.removesuffix("_observed")
        if is_joined(x.dist) or is_noise_free(x.dist):  # PyMC's has the gaps in it, or is 0 or -inf
            self._graphs.pop(name, None)
        elif name not in self._graphs and stem in self._graphs:  # its gaps are NaN in a `pm.Data`
            seen, whole = ~self._snapshot.gaps(stem), self._graphs.pop(stem)
            is_read = f"{stem}_unobserved" in self._snapshot.ancestors(self._snapshot.conditions)
            if whole.ndim == seen.ndim and not is_read:
                self._graphs[name] = whole[seen]

    def has(self, names: Collection[str]) -> bool:
        return self._graphs.keys() >= {*names}

    @cached_property
    def has_loop(self) -> bool:
        """Whether it steps through time in Python, which is slow."""
        return any(isinstance(x.op, Scan) for x in toposort(self._graphs.values()))

    @cached_property
    def _by_pytensor(self) -> Function:
        graphs = list(self._graphs.values())
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        with LOCK:
            function: Function = pm.pytensorf.compile(
                self._inputs, graphs, mode=_IN_PYTHON, **options
            )
        return function

    def __call__(self, values: Point, by_pytensor: bool = False) -> dict[str, float]:
        """Return each term, with the variables that `values` lacks at their initial values.

        PyTensor takes far longer than our own NumPy code, but has the last word.
        """
        start = self._snapshot.evaluator.value
        natural = [values.get(name, start(x)) for name, x in self._placeholders.items()]
        run = self._by_pytensor if by_pytensor else self._run
        with np.errstate(all="ignore"):
            found = run(*self._unconstrain(*natural))
            return {name: float(np.sum(x)) for name, x in zip(self._graphs, found, strict=True)}

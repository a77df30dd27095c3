"""The exact laws of a model's variables, as far as each element reads one window."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Array, Ints
from ..._errors import ModelError, NotMarginalised
from ..._graph.evaluator import Evaluator
from ..._graph.lock import LOCK
from ..._recognition.latents.affine_maps import numbered
from ..._recognition.lowering.filter_probes import ProbeRequest, no_residuals
from ..._recognition.partition import concatenated
from ..._recognition.regime_space import RegimeSpace
from ..._recognition.regimes.order import Batch, batches_of
from ..._recognition.regimes.reader import DiscreteTracer, read_factors
from ..._types import Point, Shape
from ..interface.filters import OverTime
from .laws import Laws, by_window

_LEVELS = (0.05, 0.5, 0.95)
#: A law stands as so many equally likely values, which gives a probability to within 0.0005.
_EQUALLY_LIKELY = 1000


class Mixture(NamedTuple):
    """The law of a tensor: (elements, windows) values and probabilities, or NaN where unknown."""

    shape: Shape
    values: Array
    chances: Array

    def mean(self, function: Callable[[Array], Array] = np.asarray) -> Array:
        with np.errstate(invalid="ignore"):
            terms = np.where(self.chances == 0, 0.0, self.chances * function(self.values))
        return np.asarray(terms.sum(axis=1).reshape(self.shape))

    def moments(self) -> Array:
        """Return the mean and the sd."""
        mean = self.mean()
        return np.array([mean, np.sqrt(self.mean(lambda x: (x - mean.reshape(-1, 1)) ** 2))])

    def quantiles(self, levels: Iterable[float]) -> Array:
        """Return them as (levels, elements)."""
        order = np.argsort(self.values, axis=1)
        values = np.take_along_axis(self.values, order, axis=1)
        below = np.take_along_axis(self.chances, order, axis=1).cumsum(axis=1)
        rows = np.arange(len(values))
        return np.array([values[rows, (below >= x).argmax(axis=1)] for x in levels])


class _Probe(NamedTuple):
    """Some elements of a tensor, read as the factors are, with the pieces of their own inputs."""

    shape: Shape
    batches: list[Batch]
    pieces: list[Variable]

    def mixture(self, space: RegimeSpace, point: Point, law: Callable[[Batch], Array]) -> Mixture:
        """Return the tensor's law, given the log probabilities of each batch's windows."""
        known = {space.snapshot.free[name].placeholder: x for name, x in point.items()}
        inputs = concatenated(map(Evaluator(space.snapshot.given | known).value, self.pieces))
        values, chances = np.full((2, int(np.prod(self.shape)), space.windows), np.nan)
        for batch in self.batches:
            (values[batch.factors.at],) = by_window(space, batch, inputs[None], 0.0)
            chances[batch.factors.at] = np.exp(law(batch))
        return Mixture(self.shape, values, chances)


def _probe(space: RegimeSpace, name: str, var: Variable, steps: Ints | None = None) -> _Probe:
    """Read a tensor, or raise `NotMarginalised`. Any `steps` are by element, and -1 for none."""
    snapshot = space.snapshot
    if snapshot.reads(var) & {*space.predictive}:
        raise NotMarginalised("it holds gaps, or other variables that are drawn afterwards.")
    with LOCK:
        tracer = DiscreteTracer(snapshot, space.variables, space.windows)
        (var,) = snapshot.evaluator.rebuild([var], {})
        shape = snapshot.evaluator.shape(var)
        at = numbered(shape).ravel() if steps is None else np.flatnonzero(steps >= 0)
        found = read_factors(tracer, name, var, at)
    batches = [
        batch
        for x in found
        for batch in batches_of(x, space.order, None if steps is None else steps[x.at])
    ]
    if not all(0 <= lag < space.width for x in batches for lag in x.lags):
        raise NotMarginalised("it reads regimes that lie further apart than those of any density.")
    return _Probe(shape, batches, list(tracer.pieces))


def variable(space: RegimeSpace, name: str, point: Point, law: Callable[[Ints], Array]) -> Mixture:
    """Return the law of a latent or a Deterministic, given that of the windows at any steps."""
    snapshot = space.snapshot
    var = (
        snapshot.free[name].placeholder if name in snapshot.free else snapshot.deterministics[name]
    )
    probe = space.remembered(("probe", name), lambda: _probe(space, name, var))
    return probe.mixture(space, point, lambda batch: law(batch.steps)[0])


def probabilities(latent: Mixture, support: range) -> Array:
    """Return the probability of each value, along a last axis."""
    found = np.zeros((len(latent.values), len(support)))
    rows = np.arange(len(found))[:, None]
    np.add.at(
        found, (rows, np.maximum(latent.values.astype(int) - support.start, 0)), latent.chances
    )
    return found.reshape(*latent.shape, -1)


def _beside_observations(
    space: RegimeSpace, name: str, label: str, var: Variable, point: Point, laws: list[Array]
) -> Mixture:
    """Return the law of a tensor like an observed variable, given those of the data's windows."""
    size = int(np.prod(space.snapshot.evaluator.shape(var)))
    if size != space.snapshot.observed[name].data.size:
        raise no_residuals(name)
    steps, by_element = np.full(size, -1), np.zeros((size, space.windows))
    for batch, law in zip(space.data, laws, strict=True):
        if batch.factors.name == name:
            steps[batch.factors.at], by_element[batch.factors.at] = batch.steps, law[0]
    try:
        probe = _probe(space, label, var, steps)
    except NotMarginalised:
        raise no_residuals(name) from None
    return probe.mixture(space, point, lambda batch: by_element[batch.factors.at])


class RegimeReport:
    """The `Report` of the forward pass."""

    method, efficiency, is_exact = "exact", 1.0, False

    def __init__(
        self, space: RegimeSpace, wanted: ProbeRequest, point: Point, leaves_out: bool = False
    ) -> None:
        """What is ahead of an observation is given the earlier ones, unless it `leaves_out`."""
        self._space = space
        self._laws = laws = Laws(space, space.inputs_at(point)[None])
        self._mixtures: dict[str, Mixture] = {}
        for name in wanted.names:
            try:
                found = variable(space, name, point, lambda at: laws.filtered(at, wanted.lag))
            except NotMarginalised as error:
                if not wanted.strict:
                    continue
                raise ModelError(
                    f"'{name}' cannot be filtered. Leave it out of `var_names`: {error}"
                ) from None
            self._mixtures[name] = found
        for name, tensors in wanted.ahead.items():
            given = laws.cavities if leaves_out else laws.predicted
            for label, var in tensors.items():
                self._mixtures[label] = _beside_observations(space, name, label, var, point, given)

    def statistics(self) -> dict[str, Array]:
        return {
            name: np.concatenate([x.moments(), x.quantiles(_LEVELS).reshape(-1, *x.shape)])
            for name, x in self._mixtures.items()
        }

    def mean(self, name: str, function: Callable[[Array], Array]) -> Array:
        return self._mixtures[name].mean(function)

    def values(self, name: str) -> Array:
        return (
            self._mixtures[name].quantiles((np.arange(_EQUALLY_LIKELY) + 0.5) / _EQUALLY_LIKELY).T
        )

    def over_time(self) -> OverTime:
        log_predictive = np.bincount(self._space.order.time, self._laws.log_increments[0])
        count = log_predictive.size
        return OverTime(log_predictive.astype(float), np.ones(count), np.zeros(count, bool), {})

"""The density of each observation given all the others, and draws of it."""

import numpy as np

from ..._arrays import Array, Ints
from ..._graph.lock import LOCK
from ..._recognition.model.logp import by_observation
from ..._recognition.regime_space import RegimeSpace
from ..._recognition.regimes.order import Batch
from ..._results.derived import store, take_draws
from ..._results.forward_sampling import ForwardSampler
from ..._runtime import memory
from ..._types import Advance, Draws, Shape
from ..interface.protocol import LeftOut
from .laws import Laws, log_sum, ranks

#: About so many tables of the laws are held at once.
_TABLES = 10


def _replicates(
    space: RegimeSpace, batch: Batch, draws: Draws, laws: Array, rng: np.random.Generator
) -> np.ndarray:
    """Return draws (draws, factors, ...) of some observations, each from a window of its own."""
    name, regimes, count = batch.factors.name, space.variables.regimes, len(laws)
    snapshot = space.snapshot
    sampler = space.remembered(
        ("replicate", name), lambda: ForwardSampler(snapshot, name, snapshot.observed[name].dist)
    )
    windows = (laws + rng.gumbel(size=laws.shape)).argmax(axis=-1)
    # One path serves all factors that read different elements.
    span = 1 + max(batch.lags, default=0)
    turns = (ranks(batch.steps) if batch.lags else 0) * span + batch.steps % span
    terms = len(_shape_of_densities(space, name))
    found: Draws = {}
    for turn in np.unique(turns):
        own = np.flatnonzero(turns == turn)
        paths = np.zeros((count, space.variables.size), dtype=np.int64)
        for lag in batch.lags:
            paths[:, batch.steps[own] - lag] = windows[:, own] // regimes**lag % regimes
        values = draws | space.variables.draws(paths, space.order.step_of)
        drawn = sampler(snapshot, {**values}, count, rng)
        by_term = drawn.reshape(count, -1, *drawn.shape[1 + terms :]).swapaxes(0, 1)
        store(found, turns.size, own, {name: by_term[batch.factors.at[own]]})
    return found[name].swapaxes(0, 1)


def _shape_of_densities(space: RegimeSpace, name: str) -> Shape:
    def find() -> Shape:
        evaluator = space.snapshot.evaluator
        with LOCK:
            return evaluator.shape(
                *evaluator.rebuild([by_observation(space.snapshot.observed[name])], {})
            )

    return space.remembered(("densities", name), find)


def _in_chunk(
    space: RegimeSpace, draws: Draws, count: int, rows: Ints, rng: np.random.Generator
) -> LeftOut:
    """Return the densities at some draws, and replicates for these `rows` of them."""
    laws = Laws(space, space.inputs_for(draws, count))
    found = LeftOut({}, {})
    for name in space.observed:
        shape, data = _shape_of_densities(space, name), space.snapshot.observed[name].data
        densities = np.zeros((count, int(np.prod(shape))))
        replicates = np.zeros(
            (rows.size, densities.shape[1], *data.shape[len(shape) :]), data.dtype
        )
        for batch, logs, law in zip(space.data, laws.data, laws.cavities, strict=True):
            if batch.factors.name != name:
                continue
            densities[:, batch.factors.at] = log_sum(law + logs)
            if rows.size:
                drawn = _replicates(space, batch, take_draws(draws, rows), law[rows], rng)
                replicates = replicates.astype(np.result_type(replicates, drawn), copy=False)
                replicates[:, batch.factors.at] = drawn
        found.densities[name] = densities.reshape(count, *shape)
        if rows.size:
            found.replicates[name] = replicates.reshape(rows.size, *data.shape)
    return found


def left_out(
    space: RegimeSpace,
    draws: Draws,
    count: int,
    rows: Ints,
    rng: np.random.Generator,
    advance: Advance,
) -> LeftOut:
    """Do `Engine.left_out`, exactly."""
    factors = space.variables.size + sum(x.steps.size for x in space.data)
    step = max(1, memory.CHUNK // (_TABLES * factors * space.windows))
    whole = LeftOut({}, {})
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        places = np.flatnonzero((rows >= start) & (rows < part.stop))
        own = _in_chunk(
            space, take_draws(draws, part), part.stop - start, rows[places] - start, rng
        )
        store(whole.densities, count, part, own.densities)
        store(whole.replicates, rows.size, places, own.replicates)
        advance(part.stop - start)
    return whole

"""Split each observed variable into signals, which are affine in the latents, and densities."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..._arrays import Array, Ints
from ..._density.algebra import simplify
from ..._density.expression import ZERO, Expr, ordered, raw_parameter, signal, substitute
from ..._density.source import site_signals
from ..._errors import ModelError, NotMarginalised
from ..._kernels.dispatch.roles import OBSERVED
from ..._types import Shape
from ..latents.affine_maps import AffineMap, Coefficients, numbered
from ..latents.tracer import Tracer
from ..model.logp import has_own_formula, log_density
from ..model.missing import filled
from ..model.snapshot import Observed
from ..model.take_snapshot import fitting_shapes
from .read_density import Reader, Split

#: Signals in one term. The work grows as its fourth power.
MAX_SIGNALS = 12

#: A tensor, and the flat position in it that each term reads.
Origin = tuple[Variable, Ints]


class Source(NamedTuple):
    """A variable whose log density reads the latents, with any gaps put back."""

    name: str
    dist: Variable
    data: np.ndarray
    #: With one element per term, and the flat positions of the terms that count.
    logp: Variable
    seen: Ints
    #: The same by PyMC's own formula, to check against.
    reference: Variable

    @classmethod
    def of_tensor(cls, name: str, var: Variable, shape: Shape) -> "Source":
        """Return any tensor as a source, to read an expression for each of its elements."""
        return cls(name, var, np.zeros(shape), var, numbered(shape).ravel(), var)


class TermBatch(NamedTuple):
    """Terms that share one expression for their log density."""

    source: Source
    at: Ints  # their flat positions in the source's logp
    log_density: Expr  # of the signals and the raw parameters
    parameters: list[Coefficients]
    signals: list[AffineMap]
    #: For each signal, the tensor that holds it and its positions there.
    origins: list[Origin]
    role: int = OBSERVED
    #: For a nonlinear process: the random expression that gives these nodes.
    transition: Expr = ZERO
    nodes: Ints = np.zeros(0, dtype=np.int64)

    def parameters_at(self, table: Array, which: Ints | slice | int = slice(None)) -> list[Array]:
        """Return the raw parameters of these terms, given the table of coefficients.

        A table of shape (entries, draws) adds a last axis over the draws.
        """
        over_draws = (..., *[None] * (table.ndim - 1))
        return [x.weight[which][over_draws] * table[x.entry[which]] for x in self.parameters]

    def data(self) -> np.ndarray:
        """Return the observations, with the terms along the first axis."""
        data = self.source.data
        return data.reshape(-1, *data.shape[self.source.logp.ndim :])[self.at]


def _densities(tracer: Tracer, name: str, x: Observed) -> list[Variable]:
    """Return the log density of an observed variable, and the same by PyMC's own formula."""
    try:
        ours = log_density(x)
        reference = log_density(x, by_pymc=True) if has_own_formula(x.dist) else ours
    except NotImplementedError as error:
        raise ModelError(
            f"PyMC has no log density for '{name}' ({error}). Give its CustomDist a `logp`."
        ) from error
    return tracer.evaluator.rebuild([ours, reference], {})


def source_of(tracer: Tracer, name: str, x: Observed | None = None) -> Source:
    """Return an observed variable as a source, if it has a density for each observation."""
    x = x or tracer.snapshot.observed[name]
    if isinstance(x.dist.owner.op, PartialObservedRV):
        whole_dist, gaps, *_ = x.dist.owner.inputs
        seen = ~tracer.evaluator.value(gaps)
        x = x._replace(dist=whole_dist, data=filled(x.data, seen), seen=seen)
    dist, data, seen = x.dist, x.data, x.mask
    with fitting_shapes(name):
        logp, reference = _densities(tracer, name, x)
        shape = tracer.evaluator.shape(logp)

    core = tuple(range(len(shape), data.ndim))
    is_scalar = not getattr(dist.owner.op, "ndim_supp", 0)
    if is_scalar and len(shape) == data.ndim and shape != data.shape:
        raise ModelError(
            f"'{name}' has data of shape {data.shape}, but its parameters spread them to {shape}. "
            "Give both one shape, for instance a Series in place of a table with one column."
        )
    if shape != data.shape[: len(shape)] or len(core) > getattr(dist.owner.op, "ndim_supp", 0):
        raise tracer.refuse(
            dist, f"'{name}' has no separate density for each observation. Do not sum its logp."
        )
    allows_partial = x.joint and isinstance(dist.owner.op, pm.MvNormal)
    if not allows_partial and (seen.any(axis=core) != seen.all(axis=core)).any():
        raise NotMarginalised(
            f"'{name}' has vectors that are only partly missing. Make the whole of each a gap."
        )
    return Source(name, dist, data, logp, np.flatnonzero(seen.any(axis=core)), reference)


def student_t_source(
    tracer: Tracer, name: str, nu: Variable, shocks: AffineMap, seen: Ints
) -> Source:
    """Return the density of standard Student-t shocks, which the filter takes for flat."""
    value = tracer.stand_in(shocks, name)
    logp = pm.logp(pm.StudentT.dist(nu), value, warn_rvs=False)
    (logp,) = tracer.evaluator.rebuild([logp], {})
    return Source(name, value, np.zeros(shocks.shape), logp, seen, logp)


def _bottlenecks(root: Expr) -> dict[Expr, list[Expr]]:
    """Return for each node with latents below it the nodes that they all pass, from the top."""
    passes: dict[Expr, list[Expr]] = {}
    for node in ordered([root]):
        below = [passes[arg] for arg in node.args if arg in passes]
        if below or node.op == "latent":
            shared = below[0] if below else []
            passes[node] = [node, *(x for x in shared if all(x in other for other in below[1:]))]
    return passes


def _signals(reader: Reader, source: Source, root: Expr) -> dict[Expr, Origin]:
    """Choose the nodes of an expression that are its signals, as few as can be."""
    tracer = reader.tracer
    passes = _bottlenecks(root)
    written = set(ancestors([source.dist], blockers=tracer.settled))

    def affine(nodes: list[Expr], by_user: bool) -> dict[Expr, Origin]:
        """Return the first node that is affine, and written by the user if that is asked."""
        for node in nodes:
            for var, at in reader.origins.get(node, ()):
                if (var in written or not by_user) and tracer.is_affine(var):
                    return {node: (var, at)}
        return {}

    # The last affine tensor that the user wrote has all offsets in it, so its mode moves least with
    # the hyperparameters. PyMC's density may be affine a little further, as in (y - mu) / sigma.
    line = passes.get(root, [])
    if found := affine(line, by_user=True) or affine(line[::-1], by_user=False):
        return found

    # No one signal will do. Go down from the top, and stop at each affine tensor.
    waiting = line[:1]
    done = set()
    while waiting:
        node = waiting.pop()
        if node in done:
            continue
        done.add(node)
        if own := affine([node], by_user=node.op != "latent"):
            found |= own
        else:
            waiting += [arg for arg in node.args[::-1] if arg in passes]
    if len(found) > MAX_SIGNALS:
        raise tracer.refuse(
            source.dist,
            f"one observation of '{source.name}' reads {len(found)} signals, above the limit of "
            f"{MAX_SIGNALS}. Sum the latents before the link, or split the observation up.",
        )
    return found


def read_terms(tracer: Tracer, source: Source, at: Ints | None = None) -> list[TermBatch]:
    """Return the terms of a source, or those at some positions, in batches of one expression."""
    at = source.seen if at is None else at
    if not at.size:
        return []
    reader = Reader(tracer, at)
    try:
        root = reader.read(source.logp, at)
    except Split as split:
        parts = [at[split.labels == label] for label in np.unique(split.labels)]
        return [batch for part in parts for batch in read_terms(tracer, source, part)]
    found = _signals(reader, source, root)
    root = substitute(root, {node: signal(i) for i, node in enumerate(found)})
    root = simplify(root, reader.not_negative)
    leaves = [node for node in ordered([root]) if node.op == "raw"]
    root = substitute(root, {leaf: raw_parameter(i) for i, leaf in enumerate(leaves)})
    signals = [tracer.affine(var).take(positions) for var, positions in found.values()]
    return [
        TermBatch(source, at, root, [reader.columns[x] for x in leaves], signals, [*found.values()])
    ]


def site_maps(batches: list[TermBatch]) -> AffineMap:
    """Return the signals of all sites, as (terms, sites per term).

    Terms with fewer signals than the most are padded with zeros.
    """
    layout = site_signals(max(1, *(len(x.signals) for x in batches)))
    shape = (sum(x.at.size for x in batches), len(layout))
    parts = []
    start = 0
    for batch in batches:
        places = numbered((batch.at.size, len(layout)), start)
        start += places.size
        for site, members in enumerate(layout):
            own = [batch.signals[a] for a in members if a < len(batch.signals)]
            parts += [affine.into(places[:, site], shape) for affine in own]
    return AffineMap.total(shape, parts)

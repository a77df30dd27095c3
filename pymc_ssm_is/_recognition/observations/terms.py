"""Split each observed variable into signals, which are affine in the latents, and densities."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..._arrays import Array, Ints
from ..._density.algebra import simplify
from ..._density.expression import ZERO, Expr, ordered, signal, substitute
from ..._density.source import site_signals
from ..._errors import ModelError
from ..._kernels.dispatch.roles import OBSERVED
from ..latents.network import Coefficients, Form, numbered
from ..latents.tracer import Tracer
from ..model.logp import has_own_formula, log_density
from ..model.missing import filled
from ..model.snapshot import Observed, fitting_shapes
from .read_density import Reader, Split

#: Signals in one term. The work grows as its fourth power.
MAX_SIGNALS = 12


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


class TermBatch(NamedTuple):
    """Terms that share one expression for their log density."""

    source: Source
    at: Ints  # their flat positions in the source's logp
    log_density: Expr  # of the signals and the raw parameters
    parameters: list[Coefficients]
    signals: list[Form]
    #: For each signal, the tensor that holds it and its positions there.
    origins: list[tuple[Variable, Ints]]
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


def source_of(tracer: Tracer, name: str, x: Observed | None = None) -> Source:
    x = x or tracer.snapshot.observed[name]
    if isinstance(x.dist.owner.op, PartialObservedRV):
        seen = ~tracer.evaluator.value(x.dist.owner.inputs[1])
        x = x._replace(dist=x.dist.owner.inputs[0], data=filled(x.data, seen), seen=seen)
    dist, data, seen = x.dist, x.data, x.mask
    with fitting_shapes(name):
        try:
            densities = [log_density(x)]
            densities.append(
                log_density(x, by_pymc=True) if has_own_formula(dist) else densities[0]
            )
        except NotImplementedError as error:
            raise ModelError(
                f"PyMC has no log density for '{name}' ({error}). Give its CustomDist a `logp`."
            ) from error
        logp, reference = tracer.evaluator.rebuild(densities, {})
        shape = tracer.evaluator.shape(logp)
    core = tuple(range(len(shape), data.ndim))
    if len(shape) == data.ndim and shape != data.shape:
        raise ModelError(
            f"'{name}' has data of shape {data.shape}, but its parameters spread them to {shape}. "
            "Give both one shape, for instance a Series in place of a table with one column."
        )
    if shape != data.shape[: len(shape)] or len(core) > getattr(dist.owner.op, "ndim_supp", 0):
        raise tracer.decline(
            dist, f"'{name}' has no separate density for each observation. Do not sum its logp."
        )
    whole = x.joint and isinstance(dist.owner.op, pm.MvNormal)
    if not whole and (seen.any(axis=core) != seen.all(axis=core)).any():
        raise ModelError(
            f"'{name}' has vectors that are only partly missing. Make the whole of each a gap."
        )
    return Source(name, dist, data, logp, np.flatnonzero(seen.any(axis=core)), reference)


def student_t_source(tracer: Tracer, name: str, nu: Variable, shocks: Form, seen: Ints) -> Source:
    """Return the density of standard Student-t shocks, which the filter takes for flat."""
    value = pt.tensor(dtype="float64", shape=shocks.shape)
    tracer.evaluator.known[value] = np.zeros(shocks.shape)
    tracer.bind(value, shocks, name)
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


def _signals(reader: Reader, source: Source, root: Expr) -> dict[Expr, tuple[Variable, Ints]]:
    """Choose the nodes of an expression that are its signals, as few as can be."""
    tracer, passes, written = reader.tracer, _bottlenecks(root), set(ancestors([source.dist]))

    def affine(nodes: list[Expr], by_user: bool) -> dict[Expr, tuple[Variable, Ints]]:
        for node in nodes:
            for var, at in reader.origins.get(node, ()):
                if (var in written or not by_user) and tracer.is_affine(var):
                    return {node: (var, at)}
        return {}

    # The last affine tensor that the user wrote has all offsets in it, so its mode moves least with
    # the hyperparameters. PyMC's density may be affine a little further, as in (y - mu) / sigma.
    line = passes.get(root, [])
    if found := affine(line, True) or affine(line[::-1], False):
        return found
    waiting, done = line[:1], set()
    while waiting:
        if (node := waiting.pop()) not in done:
            done.add(node)
            found |= (own := affine([node], node.op != "latent"))
            waiting += [] if own else [arg for arg in node.args[::-1] if arg in passes]
    if len(found) > MAX_SIGNALS:
        raise tracer.decline(
            source.dist,
            f"one observation of '{source.name}' reads {len(found)} signals, above the limit of "
            f"{MAX_SIGNALS}. Sum the latents before the link, or split the observation up.",
        )
    return found


def read_terms(tracer: Tracer, source: Source, at: Ints | None = None) -> list[TermBatch]:
    at = source.seen if at is None else at
    if not at.size:
        return []
    reader = Reader(tracer, at)
    try:
        root = reader.read(source.logp, at)
    except Split as split:
        parts = [at[split.labels == label] for label in np.unique(split.labels)]
        return [sites for part in parts for sites in read_terms(tracer, source, part)]
    found = _signals(reader, source, root)
    root = simplify(substitute(root, {node: signal(i) for i, node in enumerate(found)}))
    leaves = [node for node in ordered([root]) if node.op == "raw"]
    root = substitute(root, {leaf: Expr("raw", value=i) for i, leaf in enumerate(leaves)})
    signals = [tracer.form(var).take(positions) for var, positions in found.values()]
    return [
        TermBatch(source, at, root, [reader.columns[x] for x in leaves], signals, [*found.values()])
    ]


def site_forms(all_sites: list[TermBatch]) -> Form:
    """Return the signals of all sites, as (terms, sites per term).

    Terms with fewer signals than the most are padded with zeros.
    """
    layout = site_signals(max(1, *(len(x.signals) for x in all_sites)))
    shape, parts, start = (sum(x.at.size for x in all_sites), len(layout)), [], 0
    for sites in all_sites:
        places, start = (
            numbered((sites.at.size, len(layout)), start * len(layout)),
            start + sites.at.size,
        )
        for site, members in enumerate(layout):
            own = [sites.signals[a] for a in members if a < len(sites.signals)]
            parts += [form.into(places[:, site], shape) for form in own]
    return Form.total(shape, [Form.of(np.zeros(0, dtype=np.int64)), *parts])

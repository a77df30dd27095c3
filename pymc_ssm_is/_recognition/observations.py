"""Split each observed variable into signals, which are affine in the latents, and densities."""

from typing import NamedTuple

import numpy as np
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from .._density.algebra import simplify
from .._density.expression import Expr, ordered, substitute
from .._density.source import SIGNAL
from .._errors import ModelError, listed
from .._kernels.jit import Ints
from .elementwise import Reader, Split
from .families import log_density
from .network import Coefficients, Declined, Form
from .tracer import Tracer


class Source(NamedTuple):
    """An observed variable with its gaps put back where PyMC kept them."""

    name: str
    dist: Variable
    data: np.ndarray
    seen: Ints  # flat positions


class Sites(NamedTuple):
    """Observations that share one expression for their log density."""

    source: Source
    at: Ints  # their flat positions in the source
    log_density: Expr  # of SIGNAL and the raw parameters
    columns: list[Coefficients]
    signal: Form
    #: The tensor that holds the signals, and their positions in it.
    origin: tuple[Variable, Ints] | None


def source_of(tracer: Tracer, name: str) -> Source:
    dist, data = tracer.snapshot.observed[name]
    if not isinstance(dist.owner.op, PartialObservedRV):
        return Source(name, dist, data, np.arange(data.size))
    dist, gaps = dist.owner.inputs[0], tracer.evaluator.value(dist.owner.inputs[1])
    whole = np.full(gaps.shape, data.flat[0] if data.size else 1, dtype=data.dtype)
    whole[~gaps] = data
    return Source(name, dist, whole, np.flatnonzero(~gaps))


def _bottlenecks(root: Expr) -> list[Expr] | None:
    """Return the nodes through which all latents pass, from the top, or None without latents."""
    passes: dict[Expr, list[Expr]] = {}
    for node in ordered([root]):
        below = [passes[arg] for arg in node.args if arg in passes]
        if below or node.op == "latent":
            shared = below[0] if below else []
            passes[node] = [node, *(x for x in shared if all(x in other for other in below[1:]))]
    return passes.get(root)


def _signal(reader: Reader, source: Source, root: Expr) -> tuple[Expr, Variable, Ints] | None:
    """Choose the node of an expression that is the signal."""
    tracer, bottlenecks = reader.tracer, _bottlenecks(root)
    if bottlenecks is None:
        return None
    places = [(node, *origin) for node in bottlenecks for origin in reader.origins.get(node, ())]
    # The last affine tensor that the user wrote has all offsets in it, so its mode moves least with
    # the hyperparameters. PyMC's density may be affine a little further, as in (y - mu) / sigma.
    written = set(ancestors([source.dist]))
    for node, var, at in [place for place in places if place[1] in written] + places[::-1]:
        if tracer.is_affine(var):
            return node, var, at
    names = tracer.latents_in(source.dist)
    raise Declined(
        f"Each element of '{source.name}' reads {listed(names)} in more than one place. It must "
        "read one signal: a sum of latents, to which the link is applied last.",
        names,
    )


def _sites(tracer: Tracer, source: Source, logp: Variable, at: Ints) -> list[Sites]:
    reader = Reader(tracer)
    try:
        root = reader.read(logp, at)
    except Split as split:
        parts = [at[split.labels == label] for label in np.unique(split.labels)]
        return [sites for part in parts for sites in _sites(tracer, source, logp, part)]
    signal, origin = Form.of(np.zeros(at.shape, dtype=np.int64), Coefficients.known(0.0)), None
    if (found := _signal(reader, source, root)) is not None:
        root, origin = substitute(root, {found[0]: SIGNAL}), found[1:]
        signal = tracer.form(origin[0]).take(origin[1])
    root = simplify(root)
    leaves = [node for node in ordered([root]) if node.op == "raw"]
    root = substitute(root, {leaf: Expr("raw", value=i) for i, leaf in enumerate(leaves)})
    return [Sites(source, at, root, [reader.columns[x] for x in leaves], signal, origin)]


def sites_of(tracer: Tracer, source: Source) -> list[Sites]:
    if not source.seen.size:
        return []
    try:
        (logp,) = tracer.evaluator.rebuild([log_density(source.dist, source.data)], {})
    except NotImplementedError as error:
        raise ModelError(
            f"PyMC has no log density for '{source.name}' ({error}). Give its CustomDist a `logp`."
        ) from error
    if tracer.evaluator.shape(logp) != source.data.shape:
        names = [name for name in tracer.latents_in(source.dist) if name]
        raise Declined(
            f"'{source.name}' has no separate density for each of its elements, so {listed(names)} "
            "cannot be integrated out. Use a univariate distribution, and do not sum its logp.",
            names,
        )
    return _sites(tracer, source, logp, source.seen)

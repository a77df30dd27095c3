"""Back from the internal form to a PyMC model over the hyperparameters."""

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from .model.gap_laws import data_log_density, is_joined
from .model.take_snapshot import own_generator
from .partition import Partition

POTENTIAL = "marginal_likelihood"


def marginal_model(space: Partition, likelihood: Variable) -> pm.Model:
    """Return a new model of the hyperparameters, with the graph of a likelihood as a Potential."""
    for part in (space.log_constant, space.log_prior_factor):
        if isinstance(part, Variable) or part:
            likelihood += part
    potentials = space.potentials | {POTENTIAL: likelihood}
    return _model(space, space.snapshot.deterministics, potentials)


def joint_model(joint: Partition) -> pm.Model:
    """Return a new model of all that the data depend on, without the Deterministics."""
    return _model(joint, {}, joint.snapshot.potentials)


def _model(
    space: Partition, deterministics: dict[str, Variable], potentials: dict[str, Variable]
) -> pm.Model:
    """Return a new model of the hyperparameters, and of the data that read no latent."""
    snapshot = space.snapshot
    new: dict[Variable | Apply | Op, Variable] = {}  # as PyTensor fills it, with its nodes too

    def clone(var: Variable) -> Variable:
        if var not in new:
            for x in graph_inputs([var]):
                is_generator = isinstance(x, SharedVariable) and isinstance(x.type, RandomType)
                if is_generator and x not in new:
                    new[x] = own_generator(x)
            inputs = [x for x in new if isinstance(x, Variable)]
            clone_get_equiv(inputs, [var], copy_inputs=False, copy_orphans=False, memo=new)
        return new[var]

    model = pm.Model(model=None)
    for dim, length in snapshot.lengths.items():
        model.add_coord(dim, snapshot.coords[dim], length=length)
    with model:
        for name in space.hyperparameters:
            x = snapshot.free[name]
            new[x.placeholder] = model.register_rv(
                clone(x.dist),
                name,
                dims=snapshot.dims.get(name),
                default_transform=x.transform,
                initval=clone(x.initval) if isinstance(x.initval, Variable) else x.initval,
            )
        for name, y in snapshot.observed.items():
            if name in space.observed:
                continue
            gaps = name.removesuffix("_observed") + "_unobserved"
            if not y.mask.all() or (is_joined(y.dist) and gaps not in space.hyperparameters):
                density = data_log_density(snapshot, name, space.hyperparameters)
                pm.Potential(name, clone(density))
            else:
                dims = snapshot.dims.get(name)
                model.register_rv(clone(y.dist), name, observed=y.data, dims=dims)
        for name, var in deterministics.items():
            if snapshot.reads(var) <= set(space.hyperparameters):
                pm.Deterministic(name, clone(var), dims=snapshot.dims.get(name))
        for name, var in potentials.items():
            pm.Potential(name, clone(var).copy(), dims=snapshot.dims.get(name))
    return model

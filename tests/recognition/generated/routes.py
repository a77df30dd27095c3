"""The package's density of a model, by each way that a verb may take to it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_ssm_is._engines.common.target import has_gradient
from pymc_ssm_is._engines.interface.protocol import Engine
from pymc_ssm_is._engines.kalman.engine import KalmanEngine
from pymc_ssm_is._engines.nonlinear.engine import NonlinearEngine
from pymc_ssm_is._engines.planning.regimes import planner_for
from pymc_ssm_is._engines.sparse.engine import SparseEngine
from pymc_ssm_is._errors import ModelError
from pymc_ssm_is._objective.unconstrained import Unconstrained
from pymc_ssm_is._recognition.general_space import GeneralSpace
from pymc_ssm_is._recognition.marginal_model import joint_model
from pymc_ssm_is._recognition.recognise import as_joint, internal_form

from .density import Density, Value
from .models import plain_models

ENGINES = ("kalman", "sparse", "nonlinear")
#: What PyMC's density of a field on a ring of four lacks to integrate to 1, as the sparse engine's
#: does. Each place has 2 neighbours, and the product of the Laplacian's positive eigenvalues is 16.
_CONSTANTS = {
    pm.CAR: np.log(2**4 / (2 * np.pi) ** 4) / 2,
    pm.ICAR: np.log(16 * 4 / (2 * np.pi) ** 3) / 2,
}
#: The step of a central difference, whose error is then below 1e-9.
_STEP = 1e-5


class Route(NamedTuple):
    #: The variables that it integrates out, and those that it leaves to be drawn afterwards.
    latents: list[str]
    predictive: list[str]
    #: By name, each way from the unconstrained values to a `Value`. The last function of a list
    #: has the last word, and any before it is only quicker.
    densities: dict[str, list[Callable]]
    engine: Engine | None = None

    @property
    def failure(self):
        """The error for which there is no likelihood at the initial point, if there is none."""
        return self.engine and self.engine.failure(self.engine.form.initial_point())


def _through_pymc(model, with_gradient):
    """Return the density of a model that the package has built."""
    density = Density(model)
    return [density.stabilised if with_gradient else density.value_only, density.compiled]


def _through_vector(objective, likelihood):
    names = objective.space.hyperparameters

    def density(point):
        x = np.zeros(objective.owners.size)
        for name in names:
            assert objective.positions(name).shape == point[name].shape, name
            x[objective.positions(name)] = point[name]
        value, gradient = objective.plus(likelihood, x)
        return Value(value, {name: gradient[objective.positions(name)] for name in names})

    return [density]


def _through_standard_units(own, standardised, likelihood):
    """Return the value of an objective that is not centred, as a density of PyMC's vector."""

    def standard(x):
        return standardised.unconstrain(own.natural(x))

    def density(point):
        x = np.concatenate([point[name] for name in own.space.hyperparameters], axis=None)
        slopes = [(standard(x + h) - standard(x - h)) / (2 * _STEP) for h in _STEP * np.eye(x.size)]
        value, _ = standardised.plus(likelihood, standard(x))
        return Value(value + np.linalg.slogdet(slopes)[1] if value > -np.inf else value, {})

    return [density]


def _less(constant, density):
    def shifted(point):
        found = density(point)
        return found._replace(value=found.value - constant)

    return shifted


@functools.cache
def _usual_densities():
    """Return the source of the densities that most models share, and that are compiled once."""
    return {internal_form(x, None).density.source for x in plain_models()}


def engines_for(model, may_compile):
    """Return the engines to try. Only the nonlinear one takes a new density without compiling."""
    try:
        is_cheap = may_compile or internal_form(model, None).density.source in _usual_densities()
    except Exception:  # which each route will meet again, and be judged on
        return ENGINES
    return ENGINES if is_cheap else ("nonlinear",)


def _engine(name, forms, effects):
    """Return an engine, or raise `ModelError` if it does not take the model."""
    if name == "nonlinear":
        return NonlinearEngine(forms.general(effects), "laplace")
    if isinstance(forms.space, GeneralSpace) or forms.space.particle_only:
        raise ModelError("The latents are not linear.")
    if name == "kalman":
        return KalmanEngine(forms.kalman(effects), "laplace")
    return SparseEngine(forms.sparse(effects), "laplace")


def marginal_route(name, model, with_effects, as_model):
    """Return the route by an engine, or raise `ModelError`.

    `with_effects` integrates out all Gaussian variables that the engine can take. `as_model` adds
    the model of `ssm.marginalize`, which is the only way if `pm.sample` has to run the chains.
    """
    forms = planner_for(model, None, warns=False).forms
    engine = _engine(name, forms, forms.space.hyperparameters if with_effects else ())
    form = engine.form
    densities = {}
    if form.is_smooth:
        objective = Unconstrained(form, with_priors=True, jacobian=True)
        likelihood = engine.laplace().function()
        densities["numpy"] = _through_vector(objective, likelihood)
        if objective.tape is not None:
            densities["tape"] = _through_vector(objective.taped(), likelihood)
        if (standardised := Unconstrained.for_sampling(form)).is_standardised:
            densities["standard units"] = _through_standard_units(
                objective, standardised.taped(), likelihood
            )
    if as_model or not has_gradient(form):
        densities["model"] = _through_pymc(engine.marginal_model(np.random.default_rng(0)), True)
    if name == "sparse":
        ops = [model[x].owner.op for x in form.latents]
        extra = sum(x for kind, x in _CONSTANTS.items() for op in ops if isinstance(op, kind))
        densities = {k: [_less(extra, f) for f in x] for k, x in densities.items()}
    return Route(form.latents, form.predictive, densities, engine)


def joint_route(model, with_gradient):
    """Return the route that integrates nothing out."""
    joint = as_joint(model)
    return Route([], joint.predictive, {"model": _through_pymc(joint_model(joint), with_gradient)})

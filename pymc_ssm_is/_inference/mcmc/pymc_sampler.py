"""Run `pm.sample` on the marginal model, in which the likelihood is a PyTensor Op."""

import numpy as np
import pymc as pm

from ..._compat import groups_of, nutpie_options
from ..._errors import ModelError
from ..._recognition.marginal_model import marginal_model
from ..._recognition.state_space import StateSpace
from ..._results.derived import take_draws
from ..._results.user_params import UserParams
from ..._runtime import threads
from ..._runtime.seeds import short_seed
from ..._types import Point
from ..likelihood.estimator import Estimator
from .chains import Chains, Options, whole_draws

#: Keywords that only PyMC's own sampler takes.
_NOT_FOR_NUTPIE = ("step", "init", "trace", "callback", "mp_ctx", "initvals")


def check_options(options: Options) -> None:
    """Refuse the keywords of `pm.sample` that cannot be honoured."""
    if options.get("nuts_sampler") in ("numpyro", "blackjax") or options.get("backend") == "jax":
        raise ModelError(
            "JAX samplers are unsupported: the likelihood has Numba kernels only. Use "
            "nuts_sampler='nutpie' or 'pymc'."
        )
    if not options.get("return_inferencedata", True):
        raise ValueError("ssm.sample always returns InferenceData: drop `return_inferencedata`.")


def _with_sampler(space: StateSpace, options: Options) -> Options:
    """Choose nutpie wherever it can serve."""
    if options.get("nuts_sampler") is None:
        suits = space.is_continuous and not any(key in options for key in _NOT_FOR_NUTPIE)
        options = options | {"nuts_sampler": "nutpie" if suits else "pymc"}
    return nutpie_options(options) if options["nuts_sampler"] == "nutpie" else options


def run(target: Estimator, initvals: Point, rng: np.random.Generator, options: Options) -> Chains:
    """Sample the target with `pm.sample`, with its random numbers fixed."""
    space = target.space
    job = target.job(rng)
    marginal = marginal_model(space, job)
    for name, value in initvals.items():
        marginal.set_initval(marginal[name], value)
    options = options | {"random_seed": short_seed(rng)}
    trace = pm.sample(model=marginal, **_with_sampler(space, options))
    groups = whole_draws(groups_of(trace) or {}, space.hyperparameters)
    draws, layout = UserParams(space).in_posterior(groups["posterior"])

    def log_likelihood(i: int) -> float:
        return target.run(space.inputs_at(take_draws(draws, i)), job).value

    sampled = threads.each(log_likelihood, range(layout.total), options.get("cores"))
    return Chains(target, draws, layout, groups, np.array(sampled))

"""The likelihood as a PyMC model."""

from dataclasses import replace

import pymc as pm

from .._inference.likelihood.estimator import Estimator
from .._inference.likelihood.normal_approximation import centred
from .._inference.smoothing.forms import for_method
from .._methods import Method
from .._recognition.marginal_model import marginal_model
from .._recognition.recognise import recognise
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Seed


@keeps_filters
def marginalize(
    model: pm.Model | None = None,
    *,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
) -> pm.Model:
    """Return a model over the hyperparameters alone, with the latents integrated out.

    Its log density is a smooth deterministic function with a gradient, since the random numbers are
    fixed. It is -inf where there is no valid likelihood. The data are those of the moment: call
    this again after `pm.set_data`.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    latents : list of str or variables, optional
        The variables to integrate out. By default, every time series that is recognised.
    method : str or method
        "auto", "laplace", "eis", "ce", "twisted", "bootstrap", "guided", "auxiliary", or an object
        such as `EIS(n_samples=1024)`. Particle methods have no gradient, and cannot serve here.
    random_seed
        Anything that PyMC takes as a seed.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     ssm.marginalize().free_RVs
    [sigma]
    """
    estimator = Estimator.of(for_method(recognise(model, latents), method), method)
    estimator.require_gradient("marginalize")
    space = centred(estimator.space)
    estimator = replace(estimator, space=space).tuned(space.inputs_at(space.initial_point()))
    return marginal_model(space, estimator.job(generator(random_seed)))

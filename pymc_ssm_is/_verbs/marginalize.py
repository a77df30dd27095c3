"""The likelihood as a PyMC model."""

import pymc as pm

from .._engines.interface.plan import Purpose, Task
from .._engines.interface.protocol import Engine
from .._engines.planning.regimes import planner_for
from .._methods import Method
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
    latents : list of str or variables, or "all", optional
        The variables to integrate out. By default, every time series that is recognised. "all" adds
        the random effects, as `fit` does by default.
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
    planner = planner_for(model, latents)
    task = Task(Purpose.LIKELIHOOD, method, planner.form.hyperparameters, needs_gradient=True)

    def marginal(engine: Engine) -> pm.Model:
        engine.check_method("marginalize")
        return engine.marginal_model(generator(random_seed))

    return planner.plan(task).run(marginal)

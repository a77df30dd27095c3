"""The latents given the data so far."""

import pymc as pm

from .._engines.planning.regimes import planner_for
from .._errors import check_whole
from .._inference.predictive.filter_reports import filter_groups
from .._methods import Method
from .._results import arviz_groups
from .._results.derived import names_in
from .._results.user_params import names_valued
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Result, Seed


@keeps_filters
def filter(
    params: Params = None,
    *,
    var_names: Names | None = None,
    lag: int = 0,
    learn: Names | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Summarise the latents and the Deterministics at each time t, given the data up to t + `lag`.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale. Of a posterior, the mean is taken.
    var_names : list of str, optional
        By default, every latent and every Deterministic that is a smooth elementwise function of
        them, unless it reads later times than its own.
    lag : int
        For fixed-lag smoothing. The cost grows in proportion.
    learn : list of str, optional
        Hyperparameters to learn on the way, starting from their priors (the Liu-West filter).
    model, latents, random_seed
        See `marginalize`.
    method : str or method
        "bootstrap", "guided", "auxiliary" or such an object; or "eis", for importance sampling
        that is refitted as the data arrive. "auto" is the exact Kalman filter for Gaussian
        observations. Otherwise it is the guided filter with 10,000 particles for a scalar state.
        A larger one gets assumed-density filtering, or "eis" if it is skewed and no panel.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        Its group `filtered` has each variable over `statistic`, and `log_predictive` over time: the
        log density of that time's observations given all earlier ones. Its group `importance` has
        over time the `efficiency` of the weights, and whether they were then `resampled`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     filtered = ssm.filter(progressbar=False).filtered
    >>> round(float(filtered["log_predictive"].sum()), 2)
    -632.55
    """
    check_whole("lag", lag)
    learned = names_in(learn or ())
    held = {*names_valued(params), *learned}
    engine = planner_for(model, latents).filter("filter", method, held, learns=bool(learned))
    groups = filter_groups(
        engine, params, var_names, lag, learned, generator(random_seed), progressbar
    )
    return arviz_groups.assemble(engine.form.snapshot, groups)

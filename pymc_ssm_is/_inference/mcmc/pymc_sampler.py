"""Run `pm.sample` on a model of the hyperparameters: the marginal one, or the joint one."""

from typing import Any

import numpy as np
import pymc as pm

from ..._compat import PYMC6, groups_of, nutpie_options
from ..._engines.interface.chains import Chains, whole_draws
from ..._errors import listed
from ..._recognition.partition import Partition
from ..._results.user_params import UserParams
from ..._runtime.progress import THEME
from ..._runtime.seeds import short_seed
from ..._types import Groups
from .options import NUTS_SETTINGS, Options
from .starts import Start

#: The keywords that `pm.sample` acts on when it runs nutpie. Any other needs PyMC's own sampler.
_FOR_NUTPIE = {"nuts_sampler", "nuts", "discard_tuned_samples"} | (
    {"backend", "compile_kwargs"} if PYMC6 else set()
)


def _sampler(space: Partition, starts: list[Start], options: Options) -> str:
    """Choose nutpie wherever it can do all that was asked."""
    keywords = options.for_pymc
    beyond_nutpie = [x for x in keywords if x not in _FOR_NUTPIE]
    beyond_nutpie += sorted(NUTS_SETTINGS & keywords.get("nuts", {}).keys())
    if keywords.get("backend") not in (None, "numba") or "mode" in keywords.get(
        "compile_kwargs", ()
    ):
        beyond_nutpie.append("backend")
    if len(starts) > 1:
        if keywords.get("nuts_sampler") == "nutpie":
            raise ValueError(
                "In pm.sample, nutpie takes one dict of `initvals` for all chains. Give it one, "
                "or use nuts_sampler='pymc'."
            )
        beyond_nutpie.append("initvals")
    if "nuts_sampler" in keywords:
        return str(keywords["nuts_sampler"])
    sampler = "nutpie" if space.is_smooth and not beyond_nutpie else "pymc"
    if keywords and space.latents:
        options.log(
            f"For {listed(keywords)}, pm.sample runs on the marginal model with "
            f"nuts_sampler='{sampler}'. That is slower, and the posterior is the same."
        )
    return sampler


def _keywords(sampler: str, options: Options) -> dict[str, Any]:
    """Return the options as `pm.sample` takes them for this sampler."""
    keywords: dict[str, Any] = options.for_pymc | {
        "nuts_sampler": sampler,
        "draws": options.draws,
        "chains": options.chains,
        "cores": options.cores,
        "progressbar": options.progressbar,
        "quiet": options.quiet,
        "compute_convergence_checks": options.compute_convergence_checks,
    }
    if THEME.get() is not None:
        keywords["progressbar_theme"] = THEME.get()
    if options.tune is not None:
        keywords["tune"] = options.tune
    settings = {"target_accept": options.target_accept, "max_treedepth": options.max_treedepth}
    nuts = keywords.pop("nuts", {}) | {k: x for k, x in settings.items() if x is not None}
    if nuts:
        keywords["nuts"] = nuts
    return nutpie_options(keywords) if sampler == "nutpie" else keywords


def run(
    space: Partition,
    model: pm.Model,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample a model whose free variables are the hyperparameters of `space`."""
    keywords = _keywords(_sampler(space, starts, options), options)
    initvals = [{name: x.point[name] for name in x.named} for x in starts]
    if len(starts) > 1:
        keywords["initvals"] = initvals
    else:  # PyMC 5 does not hand `initvals` on to nutpie
        for name, value in initvals[0].items():
            model.set_initval(model[name], value)
    if space.stepwise:
        options.log(
            f"The likelihood has no gradient in {listed(space.stepwise)}, as where it changes in "
            "jumps. A slice sampler takes that part."
        )
        keywords["step"] = pm.Slice([model[x] for x in space.stepwise], model=model)
        if len(space.stepwise) == len(space.hyperparameters):
            keywords.pop("nuts", None)

    trace = pm.sample(model=model, random_seed=short_seed(rng), **keywords)
    groups = whole_draws(groups_of(trace) or {}, space.hyperparameters)
    draws, layout = UserParams(space).in_posterior(groups["posterior"])
    return Chains(draws, layout, groups)


def run_as_written(
    model: pm.Model, var_names: list[str] | None, rng: np.random.Generator, options: Options
) -> Groups:
    """Return all the groups of `pm.sample` on the user's own model."""
    keywords = _keywords(options.for_pymc.get("nuts_sampler", "pymc"), options)
    if var_names is not None:
        var_names = list(dict.fromkeys([*(x.name for x in model.free_RVs), *var_names]))
    keywords |= {"var_names": var_names, "initvals": options.initvals}
    keywords["idata_kwargs"] = dict(options.idata_kwargs)
    return groups_of(pm.sample(model=model, random_seed=short_seed(rng), **keywords)) or {}

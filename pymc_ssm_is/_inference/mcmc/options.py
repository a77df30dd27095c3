"""Check the keywords of `pm.sample`, and sort them by who acts on them."""

import difflib
import inspect
import logging
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pymc as pm
from pymc.backends.base import BaseTrace
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC

from ..._errors import ModelError, check_whole, listed
from ..._runtime import threads
from ..._types import Params

#: One start for all chains, or one for each.
Initvals: TypeAlias = Params | Sequence[Params]

#: Below PyMC's logger, so that it is shown and silenced along with that.
_LOG = logging.getLogger("pymc.ssm_is")
#: The chains of a model without hyperparameters, whose draws are independent in any case.
_CHAINS_AT_A_POINT = 2
_SAMPLERS = ("nutpie", "pymc", "numpyro", "blackjax")
_GROUPS = ("log_likelihood", "log_prior", "include_transformed")


def _defaults(function: Callable[..., object]) -> dict[str, object]:
    """Return the default of each parameter that has one."""
    parameters = inspect.signature(function).parameters.values()
    return {x.name: x.default for x in parameters if x.default is not x.empty}


_SAMPLE_DEFAULTS = _defaults(pm.sample)
#: The settings of PyMC's own NUTS, which `pm.sample` takes in `nuts={...}` or as keywords.
NUTS_SETTINGS = (_defaults(pm.NUTS.__init__) | _defaults(BaseHMC.__init__)).keys() - {
    *_SAMPLE_DEFAULTS,
    "vars",
}
#: Each of these keywords takes a dict of settings for one step method.
_STEP_NAMES = {x.name for x in STEP_METHODS}


@dataclass(frozen=True)
class Options:
    """How `sample` is to run. None leaves the choice to the sampler."""

    draws: int
    chains: int
    cores: int
    tune: int | None = None
    target_accept: float | None = None
    max_treedepth: int | None = None
    initvals: Initvals = None
    #: A bool, or one of PyMC's names for a style.
    progressbar: bool | str = True
    quiet: bool = False
    compute_convergence_checks: bool = True
    #: Which of the optional groups the result is to have.
    idata_kwargs: dict[str, Any] = field(default_factory=dict)
    #: The keywords that only `pm.sample` can act on.
    for_pymc: dict[str, Any] = field(default_factory=dict)

    @property
    def suit_nutpie(self) -> bool:
        """Whether nutpie can do all that is asked without `pm.sample`."""
        return self.for_pymc in ({}, {"nuts_sampler": "nutpie"})

    def log(self, message: str) -> None:
        """Tell the user of a choice that was made for them."""
        if not self.quiet:
            _LOG.info(message)


def _check_names(keywords: Mapping[str, object]) -> None:
    """Refuse a keyword that `pm.sample` does not have, and suggest the nearest."""
    known = {*_SAMPLE_DEFAULTS, *NUTS_SETTINGS, *_STEP_NAMES, "correct", "latents", "method"}
    for name in keywords:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            guess = f"Did you mean '{close[0]}'?" if close else "Nor has pm.sample."
            raise TypeError(f"ssm.sample has no argument '{name}'. {guess}")


def _without_defaults(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the keywords that ask for what would happen anyway."""

    def is_default(name: str, value: object) -> bool:
        if name == "nuts_sampler" or not isinstance(value, str | int):
            return value is None or (isinstance(value, dict) and not value)
        return value == _SAMPLE_DEFAULTS.get(name)

    return {name: x for name, x in keywords.items() if not is_default(name, x)}


def _check_supported(keywords: Mapping[str, Any]) -> None:
    """Refuse what cannot be done once the latents are integrated out."""
    sampler = keywords.get("nuts_sampler")
    mode = keywords.get("backend") or keywords.get("compile_kwargs", {}).get("mode")
    if str(mode).lower() in ("mlx", "pytorch"):
        raise ModelError(f"The likelihood has no {mode} backend. Use the default one, or 'jax'.")
    if sampler not in (None, *_SAMPLERS):
        raise ValueError(f"`nuts_sampler` must be one of {listed(_SAMPLERS)}, not {sampler!r}.")
    if "return_inferencedata" in keywords:
        raise ValueError("ssm.sample always returns InferenceData: drop `return_inferencedata`.")
    if "step" in keywords:
        raise ModelError(
            "`step` was built for the joint model, but the chains run on the marginal one. Drop "
            "it. Or build it and call pm.sample within `with ssm.marginalize():`, and then pass "
            "the result to ssm.smooth for the latents."
        )
    if isinstance(keywords.get("trace"), BaseTrace):
        raise ModelError(
            "`trace` was built for the joint model, but the chains run on the marginal one. Drop "
            "it, and choose what to keep with `var_names`."
        )
    if others := [x for x in keywords.get("idata_kwargs", {}) if x not in _GROUPS]:
        raise ValueError(
            f"`idata_kwargs` takes {listed(_GROUPS)}, but not {listed(others)}. Give coords and "
            "dims to the model, and keep the warm-up with discard_tuned_samples=False."
        )


def _nuts_settings(keywords: dict[str, Any]) -> dict[str, Any]:
    """Take the settings of NUTS out of the keywords, in whichever of three places they are."""
    places = [keywords.pop("nuts", {}), keywords.pop("nuts_sampler_kwargs", {})]
    places.append({name: keywords.pop(name) for name in NUTS_SETTINGS & keywords.keys()})
    settings: dict[str, Any] = {}
    for place in places:
        for name, value in place.items():
            name = "max_treedepth" if name == "maxdepth" else name  # as nutpie calls it
            if name in settings:
                raise ValueError(f"`{name}` was given twice. Give it once.")
            settings[name] = value
    return settings


def _check_values(options: Options) -> None:
    """Refuse a number that is out of its range."""
    check_whole("draws", options.draws, 1)
    check_whole("chains", options.chains, 1)
    if options.tune is not None:
        check_whole("tune", options.tune)
    if options.max_treedepth is not None:
        check_whole("max_treedepth", options.max_treedepth, 1)
    accept = options.target_accept
    if accept is not None and not (isinstance(accept, numbers.Real) and 0 < float(accept) < 1):
        raise ValueError(f"`target_accept` must lie between 0 and 1, as 0.95 does, not {accept!r}.")
    starts = options.initvals
    if isinstance(starts, list | tuple) and len(starts) != options.chains:
        raise ValueError(
            f"`initvals` has {len(starts)} starts for {options.chains} chains. Give one dict for "
            "all, or set `chains` to their number."
        )


def read_options(
    draws: int, progressbar: bool | str, given: Mapping[str, Any], has_chains: bool
) -> Options:
    """Return the options for these keywords of `pm.sample`, or raise at the first bad one."""
    _check_names(given)
    keywords = _without_defaults({name: x for name, x in given.items() if name != "tune"})
    _check_supported(keywords)
    nuts = _nuts_settings(keywords)

    cores = keywords.pop("cores", threads.default_count())
    check_whole("cores", cores, 1)
    default_chains = threads.default_chains(cores) if has_chains else _CHAINS_AT_A_POINT
    starts = keywords.pop("initvals", None)
    count = len(starts) if isinstance(starts, list | tuple) else default_chains
    quiet = bool(keywords.pop("quiet", False))
    options = Options(
        draws=draws,
        chains=keywords.pop("chains", count),
        cores=cores,
        tune=given.get("tune"),
        target_accept=nuts.pop("target_accept", None),
        max_treedepth=nuts.pop("max_treedepth", None),
        initvals=starts,
        progressbar=False if quiet else progressbar,
        quiet=quiet,
        compute_convergence_checks=bool(keywords.pop("compute_convergence_checks", True)),
        idata_kwargs=dict(keywords.pop("idata_kwargs", {})),
        for_pymc=keywords | ({"nuts": nuts} if nuts else {}),
    )
    _check_values(options)
    return options

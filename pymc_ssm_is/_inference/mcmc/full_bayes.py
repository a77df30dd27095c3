"""Full Bayes: chains over the hyperparameters, then the latents and the correction."""

import time

import numpy as np

from ..._methods import Method
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, take_draws
from ..._runtime import threads
from ..._types import Groups, Layout
from ..diagnostics.multimodality import check_modes
from ..diagnostics.prior_conflict import check_starts
from ..smoothing.at_point import smooth_at
from . import correction
from .chains import Options
from .choose_sampler import run_chains

#: The chains of a model without hyperparameters, whose draws are independent in any case.
_CHAINS_AT_A_POINT = 2


def sample_posterior(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    derived: DerivedVariables,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return the groups of `sample`, but for the data."""
    draws, progressbar, cores = options["draws"], options["progressbar"], options.get("cores")
    if not space.hyperparameters:
        check_starts(space, {})
        layout = Layout(options.get("chains") or _CHAINS_AT_A_POINT, draws)
        return smooth_at(space, method, {}, layout, derived, rng, progressbar)

    began = time.perf_counter()
    derived.require_memory(draws * (options.get("chains") or threads.default_chains(cores)))
    chains = run_chains(space, method, correct, rng, options)

    chains.check()
    last = take_draws(chains.draws, -1)
    check_starts(chains.target.space, last)
    if not chains.target.is_plain_filter:
        check_modes(chains.target.space, space.inputs_at(last))

    joint, importance = correction.with_paths(chains, derived, correct, rng, cores, progressbar)
    attrs = chains.groups["posterior"].attrs | {"sampling_time": time.perf_counter() - began}
    posterior = arviz_groups.posterior(space, joint, chains.layout, **attrs)
    others = {
        k: x for k, x in chains.groups.items() if k != "posterior" and not k.endswith("_data")
    }
    return {"posterior": posterior, "importance": importance} | others

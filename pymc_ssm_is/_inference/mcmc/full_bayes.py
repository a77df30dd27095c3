"""Full Bayes: chains over the hyperparameters, then the latents and the correction."""

import time

import numpy as np

from ..._errors import listed, warn
from ..._methods import Method
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, take_draws
from ..._types import Groups, Layout
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import lack_of_precision
from ..diagnostics.prior_conflict import check_starts
from ..smoothing.at_point import smooth_at
from . import correction
from .choose_sampler import run_chains
from .optional_groups import check_request, with_optional_groups
from .options import Options
from .starts import read_starts


def sample_posterior(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    derived: DerivedVariables,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return the groups of `sample`, but for the data."""
    starts = read_starts(space, options.initvals)
    check_request(space, options)
    progressbar = bool(options.progressbar)
    if not space.hyperparameters:
        if options.for_pymc:
            options.log(
                f"There are no hyperparameters, so no chain runs that {listed(options.for_pymc)} "
                "could act on. The draws are independent."
            )
        check_starts(space, {})
        layout = Layout(options.chains, options.draws)
        groups = smooth_at(space, method, {}, layout, derived, rng, progressbar)
        return with_optional_groups(space, groups, rng, options)

    began = time.perf_counter()
    derived.require_memory(options.draws * options.chains)
    chains = run_chains(space, method, correct, starts, rng, options)

    last = take_draws(chains.draws, -1)
    if message := lack_of_precision(space, last):
        warn(f"{message} These chains were kept from part of the posterior.")
    if options.compute_convergence_checks and not options.quiet:
        chains.check()
    check_starts(chains.target.space, last)
    if not chains.target.is_plain_filter:
        check_modes(chains.target.space, space.inputs_at(last))

    joint, importance = correction.with_paths(
        chains, derived, correct, rng, options.cores, progressbar
    )
    attrs = chains.groups["posterior"].attrs | {"sampling_time": time.perf_counter() - began}
    posterior = arviz_groups.posterior(space, joint, chains.layout, **attrs)
    # The sampler's other groups of draws are from before the correction, and would not match.
    as_run = {k: x for k, x in chains.groups.items() if k.startswith(("sample_stats", "warmup_"))}
    groups = {"posterior": posterior, "importance": importance} | as_run
    return with_optional_groups(space, groups, rng, options)

"""Full Bayes: take the cheapest engine that serves, and lay its draws out as a result."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pymc as pm

from ..._engines.interface.chains import Chains, of_chains
from ..._engines.interface.plan import Plan, Purpose, Task
from ..._engines.interface.protocol import STATISTICS, Engine
from ..._engines.planning.planner import Planner, joint_plan
from ..._errors import listed
from ..._methods import Method, is_auto
from ..._ops.compiling import announcing
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, names_in
from ..._runtime import interrupts
from ..._types import Groups, Layout, Names
from ..agreement.compare import comparison_for
from ..mcmc import correction, pymc_sampler
from ..mcmc.options import Options
from ..mcmc.starts import read_starts
from ..smoothing.paths import smooth_at
from .optional_groups import check_names, check_pointwise, with_optional_groups
from .posterior import Sampled, allows_surrogate, sample_with


class SamplingOptions(NamedTuple):
    """The arguments of `sample` that are not for the sampler itself."""

    #: The draws are checked against its density. It is None if other data have taken its place.
    model: pm.Model | None
    method: Method | str
    correct: bool
    var_names: Names | None


def _with_route(groups: Groups, engine: str, latents: list[str]) -> Groups:
    route = "marginal" if latents else "joint"
    groups["importance"].attrs |= {"route": route, "latents": ",".join(latents), "engine": engine}
    return groups


def _laid_out(
    space: Partition,
    form: Partition,
    names: list[str],
    sampled: Sampled,
    began: float,
    options: Options,
) -> Groups:
    """Return the groups for the draws on a form, with these names after the hyperparameters."""
    chains, (draws, importance) = sampled
    if chains.layout.total < options.chains * options.draws:
        options.log(
            f"The run was interrupted. The result has {chains.layout.total:,} of "
            f"{options.chains * options.draws:,} draws, in {chains.layout.chains} of "
            f"{options.chains} chains."
        )
    if options.compute_convergence_checks and not options.quiet:
        chains.check(form.snapshot)
    draws = {name: draws[name] for name in (*space.hyperparameters, *names)}
    attrs = chains.groups["posterior"].attrs | {"sampling_time": time.perf_counter() - began}
    posterior = arviz_groups.posterior(space, draws, chains.layout, **attrs)
    groups = {"posterior": posterior, "importance": importance}
    if not space.hyperparameters:
        statistics = {name: of_chains(posterior[name].to_numpy()) for name in names}
        groups["smoothed"] = arviz_groups.dataset(
            space.snapshot, statistics, {"statistic": STATISTICS}, None, **arviz_groups.times(space)
        )
    else:
        # The sampler's other groups of draws are from before the correction, and would not match.
        as_run = ("sample_stats", "warmup_")
        groups |= {k: x for k, x in chains.groups.items() if k.startswith(as_run)}
    return groups


def _at_the_point(
    engine: Engine, names: list[str], rng: np.random.Generator, options: Options
) -> Groups:
    """Return the groups for a model without hyperparameters."""
    if options.for_pymc:
        options.log(
            f"There are no hyperparameters, so no chain runs that {listed(options.for_pymc)} "
            "could act on. The draws are independent."
        )
    engine.check_starts({})
    return smooth_at(
        engine, {}, Layout(options.chains, options.draws), names, rng, bool(options.progressbar)
    )


def _by_first_engine(
    space: Partition,
    plan: Callable[[Task], Plan],
    request: SamplingOptions,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return the groups from the first engine that serves, given the plan for a task."""
    began = time.perf_counter()
    derived = DerivedVariables(space, request.var_names)
    derived.require_memory(options.draws * options.chains)
    starts = read_starts(space, options.initvals)
    wanted = [*space.hyperparameters, *derived.names]
    comparison = None if request.model is None else comparison_for(request.model, space)

    def work(engine: Engine) -> Groups:
        interrupts.begin_anew()
        if space.hyperparameters or engine.form.hyperparameters:
            how = (request.correct, is_auto(request.method), rng, options)
            sampled = sample_with(engine, comparison, wanted, starts, *how)
            groups = _laid_out(space, engine.form, derived.names, sampled, began, options)
        else:
            if comparison is not None:
                comparison.check_draws(engine.densities, [{}])
            groups = _at_the_point(engine, wanted, rng, options)
        return _with_route(groups, engine.name, engine.form.latents)

    task = Task(
        Purpose.SAMPLING,
        request.method,
        held={name for x in starts for name in x.named},
        correct=request.correct,
        allows_surrogate=allows_surrogate(starts, options),
        log=options.log,
    )
    with nullcontext() if options.quiet else announcing():
        return plan(task).run(work)


def sample_posterior(
    planner: Planner, request: SamplingOptions, rng: np.random.Generator, options: Options
) -> Groups:
    """Return the groups of `sample`, but for the data."""

    check_names(planner.form, options)
    groups = _by_first_engine(planner.form, planner.plan, request, rng, options)
    return with_optional_groups(planner.form, planner, groups, rng, options)


def sample_joint_posterior(
    joint: Partition,
    request: SamplingOptions,
    reason: str,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Do the same for a model that has nothing to integrate out, for this reason."""
    check_pointwise(joint, options)

    def plan(task: Task) -> Plan:
        found = joint_plan(joint, task)
        if not found.first.form.latents:
            options.log(f"Sampling the joint model, as pm.sample does. {reason}")
        return found

    groups = _by_first_engine(joint, plan, request, rng, options)
    return with_optional_groups(joint, None, groups, rng, options)


def sample_as_written(
    model: pm.Model,
    var_names: Names | None,
    reason: str,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return all the groups for a model that cannot even be copied, for this reason."""
    interrupts.begin_anew()
    options.log(f"Sampling the joint model, as pm.sample does. {reason}")
    names = None if var_names is None else names_in(var_names)
    groups = pymc_sampler.run_as_written(model, names, rng, options)
    layout = Layout(*(groups["posterior"].sizes[x] for x in ("chain", "draw")))
    equal = correction.weighted(Chains({}, layout, {}), {}, np.zeros(layout), "none", None, rng)
    return _with_route(groups | {"importance": equal.importance}, "joint", [])

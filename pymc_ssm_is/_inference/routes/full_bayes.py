"""Full Bayes: take the cheapest route that works, and lay its draws out as a result."""

import time
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from ..._errors import Declined, listed, warn
from ..._methods import Method, is_auto
from ..._ops.compiling import announcing
from ..._recognition.general_space import GeneralSpace
from ..._recognition.partition import Partition, joint_partition
from ..._recognition.precision_form import PrecisionForm
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, names_in
from ..._types import Groups, Layout, Names
from ..diagnostics.prior_conflict import check_starts
from ..diagnostics.soundness import MANY_MODES
from ..mcmc import correction, pymc_sampler
from ..mcmc.chains import Chains
from ..mcmc.options import Options
from ..mcmc.starts import Start, read_starts
from ..precision.parabolic import Unsuited
from ..smoothing.at_point import smooth_at
from ..smoothing.forms import for_params
from ..smoothing.moments import STATISTICS, of_chains
from .by_route import Sampled, by_general, by_joint_model, by_kalman, by_precision
from .choose_route import Plan, Route, plan
from .optional_groups import check_request, with_optional_groups
from .precision_route import POOR_WEIGHTS


class Request(NamedTuple):
    """The arguments of `sample` that `pm.sample` does not have, and `var_names`."""

    method: Method | str
    correct: bool
    latents_are_named: bool
    var_names: Names | None


def _plan(space: StateSpace, request: Request, starts: list[Start], options: Options) -> Plan:
    """Return the routes that can honour all that the user has asked for."""
    if not is_auto(request.method) or not request.correct:
        return Plan(None, Route.KALMAN)
    found = plan(space, {name for x in starts for name in x.named}, request.latents_are_named)
    # The parabolas describe one mode, and chains with a start each are looking for others.
    if isinstance(found.form, PrecisionForm) and (len(starts) > 1 or not options.suit_nutpie):
        return Plan(None, found.otherwise, "these arguments rule the sparse precision out")
    return found


def _with_route(groups: Groups, latents: list[str]) -> Groups:
    route = "marginal" if latents else "joint"
    groups["importance"].attrs |= {"route": route, "latents": ",".join(latents)}
    return groups


def _laid_out(
    space: Partition, names: list[str], sampled: Sampled, began: float, options: Options
) -> Groups:
    """Return the groups for a route's draws, with these variables after the hyperparameters."""
    chains, (draws, importance), latents = sampled
    if options.compute_convergence_checks and not options.quiet:
        chains.check(space.snapshot)
    draws = {name: draws[name] for name in (*space.hyperparameters, *names)}
    attrs = chains.groups["posterior"].attrs | {"sampling_time": time.perf_counter() - began}
    posterior = arviz_groups.posterior(space, draws, chains.layout, **attrs)
    groups = {"posterior": posterior, "importance": importance}
    if isinstance(space, StateSpace) and not space.hyperparameters:
        statistics = {name: of_chains(posterior[name].to_numpy()) for name in names}
        groups["smoothed"] = arviz_groups.dataset(
            space.snapshot, statistics, {"statistic": STATISTICS}, None, **arviz_groups.times(space)
        )
    else:
        # The sampler's other groups of draws are from before the correction, and would not match.
        as_run = ("sample_stats", "warmup_")
        groups |= {k: x for k, x in chains.groups.items() if k.startswith(as_run)}
    return _with_route(groups, latents)


def _at_the_point(
    space: StateSpace,
    request: Request,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return the groups for a model without hyperparameters."""
    if options.for_pymc:
        options.log(
            f"There are no hyperparameters, so no chain runs that {listed(options.for_pymc)} "
            "could act on. The draws are independent."
        )
    check_starts(space, {})
    layout = Layout(options.chains, options.draws)
    derived = DerivedVariables(space, request.var_names)
    groups = smooth_at(space, request.method, {}, layout, derived, rng, bool(options.progressbar))
    return _with_route(groups, space.latents)


def _why_not(space: StateSpace, form: Partition, reason: str) -> str:
    """Return why the latents of a form are not integrated out, as a sentence."""
    if isinstance(form, GeneralSpace):
        return f"{listed(form.latents)} cannot be integrated out, since {reason}."
    return f"{listed(space.latents)} need too large a state, and {reason}."


def _report_fallback(
    space: StateSpace, form: Partition, otherwise: Route, reason: str, options: Options
) -> None:
    """Say what takes the place of the general route, and warn if that may miss a mode too."""
    if isinstance(form, GeneralSpace) and otherwise is Route.KALMAN and not space.is_general:
        heir = f"NUTS takes {listed(space.declined)}." if space.declined else "Particles take over."
        options.log(f"{_why_not(space, form, reason)} {heir}")
    if reason == MANY_MODES and not space.particle_only:
        warn(
            f"The posterior of {listed(form.latents)} has a second mode, and a chain of NUTS may "
            "stay in one. Compare many chains. If the data do not tell the sign of a latent, write "
            "the model in terms of its size."
        )


def _by_form(
    space: StateSpace,
    form: PrecisionForm | GeneralSpace,
    wanted: list[str],
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Take the precision route or the general one, or raise `Unsuited`."""
    derived = DerivedVariables(form, wanted)
    if isinstance(form, GeneralSpace):
        return by_general(space, form, derived, starts, rng, options)
    try:
        with nullcontext() if options.quiet else announcing():
            return by_precision(space, form, derived, starts[0], rng, options)
    except Unsuited as error:
        raise Unsuited(f"the sparse precision did not serve, since {error}") from None


def _by_best_route(
    space: StateSpace, request: Request, rng: np.random.Generator, options: Options
) -> Groups:
    """Return the groups from the first route that works."""
    began = time.perf_counter()
    derived = DerivedVariables(space, request.var_names)
    derived.require_memory(options.draws * options.chains)
    starts = read_starts(space, options.initvals)
    form, otherwise, reason = _plan(space, request, starts, options)
    wanted = [*space.hyperparameters, *derived.names]
    lay_out = partial(_laid_out, space, derived.names, began=began, options=options)
    if form is not None:
        try:
            return lay_out(_by_form(space, form, wanted, starts, rng, options))
        except Unsuited as error:
            reason = str(error)
    # Around one smooth mode NUTS does well on the joint model, and far better than PMMH.
    if space.particle_only and reason == POOR_WEIGHTS and not request.latents_are_named:
        otherwise = Route.JOINT
    why_joint = _why_not(space, form or space, reason)
    _report_fallback(space, form or space, otherwise, reason, options)

    if otherwise is Route.KALMAN:
        method, correct = request.method, request.correct
        try:
            if not space.hyperparameters:
                return _at_the_point(for_params(space, method, {}), request, rng, options)
            return lay_out(by_kalman(space, method, correct, derived, starts, rng, options))
        except Declined as error:
            if request.latents_are_named or not is_auto(method):
                raise
            why_joint = str(error)
    options.log(f"Sampling the joint model: {why_joint}")
    joint = joint_partition(space.snapshot, space.predictive)
    return lay_out(by_joint_model(joint, DerivedVariables(joint, wanted), starts, rng, options))


def sample_posterior(
    space: StateSpace, request: Request, rng: np.random.Generator, options: Options
) -> Groups:
    """Return the groups of `sample`, but for the data."""
    check_request(space, options)
    return with_optional_groups(space, _by_best_route(space, request, rng, options), rng, options)


def sample_joint_posterior(
    joint: Partition,
    var_names: Names | None,
    reason: str,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Do the same for a model that has nothing to integrate out, for this reason."""
    began = time.perf_counter()
    check_request(joint, options)
    derived = DerivedVariables(joint, var_names)
    starts = read_starts(joint, options.initvals)
    options.log(f"Sampling the joint model, as pm.sample does. {reason}")
    sampled = by_joint_model(joint, derived, starts, rng, options)
    groups = _laid_out(joint, derived.names, sampled, began, options)
    return with_optional_groups(joint, groups, rng, options)


def sample_as_written(
    model: pm.Model,
    var_names: Names | None,
    reason: str,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return all the groups for a model that cannot even be copied, for this reason."""
    options.log(f"Sampling the joint model, as pm.sample does. {reason}")
    names = None if var_names is None else names_in(var_names)
    groups = pymc_sampler.run_as_written(model, names, rng, options)
    layout = Layout(*(groups["posterior"].sizes[x] for x in ("chain", "draw")))
    equal = correction.weighted(Chains({}, layout, {}), {}, np.zeros(layout), "none", None, rng)
    return _with_route(groups | {"importance": equal.importance}, [])

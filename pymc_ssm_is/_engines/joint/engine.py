"""The engine that approximates nothing."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from ..._compat import groups_of, nutpie_options
from ..._graph.lock import LOCK
from ..._ops.compiled_functions import zero
from ..._recognition.marginal_model import joint_model
from ..._recognition.model.conditioning import conditioned
from ..._recognition.partition import Partition, joint_partition
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, evenly_spaced, repeated, take_draws
from ..._results.user_params import UserParams
from ..._results.weights import Weights
from ..._runtime.seeds import short_seed
from ..._types import Advance, Draws, Point
from ..interface.chains import Chains, of_chains, whole_draws
from ..interface.protocol import Engine, Smoothed, Target, UnbiasedLikelihood, Weighted, Wishes
from ..smoothing.weighted_paths import EFFECTIVE

#: Enough chains for R-hat to tell whether they agree.
_CHAINS = 2
#: Latents make funnels with each other, in which a chain can get stuck.
_TARGET_ACCEPT = 0.9


class JointEngine(Engine):
    """Its work is the size of the model, times very many gradients."""

    name = "joint"

    def __init__(self, form: Partition, has_series: bool = False) -> None:
        """Take the roles of the variables. The latents are those that `smooth` is to draw."""
        self.form = form
        self._has_series = has_series

    def target(self, wishes: Wishes, rng: np.random.Generator) -> Target:
        def weigh(
            chains: Chains, derived: DerivedVariables, rng: np.random.Generator, *_: object
        ) -> Weighted:
            return Weighted(derived(chains.draws, {}, rng), None, "")

        model = partial(joint_model, self.form)
        return Target(
            form=self.form,
            method="none",
            start=wishes.start,
            model=model,
            weigh=weigh,
            densities=self.densities,
            new_likelihood=None if self.form.stepwise else zero,
            has_series=self._has_series,
        )

    def unbiased(self, draws: Draws, count: int, rng: np.random.Generator) -> UnbiasedLikelihood:
        return super().unbiased(draws, count, rng) if self.form.latents else UnbiasedLikelihood()

    def _chains(self, point: Point, count: int, rng: np.random.Generator) -> Chains:
        """Return at least so many draws of the latents, given the hyperparameters."""
        with LOCK:
            joint = joint_partition(conditioned(self.form.snapshot, point), self.form.predictive)
            model = joint_model(joint)
        keywords: dict[str, Any] = {"cores": 1}
        if joint.is_smooth:
            settings = {"nuts_sampler": "nutpie", "nuts": {"target_accept": _TARGET_ACCEPT}}
            keywords = nutpie_options(keywords | settings)
        trace = pm.sample(
            math.ceil(count / _CHAINS),
            chains=_CHAINS,
            model=model,
            random_seed=short_seed(rng),
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,
            **keywords,
        )
        groups = whole_draws(groups_of(trace) or {}, joint.hyperparameters)
        chains = Chains(*UserParams(joint).in_posterior(groups["posterior"]), groups)
        chains.check(joint.snapshot)
        return chains

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        chains = self._chains(point, max(count, EFFECTIVE), rng)
        size = chains.layout.total
        values = derived({name: x[None] for name, x in point.items()}, chains.draws, rng)
        by_chain = arviz_groups.by_chain(values, chains.layout)
        statistics = {name: of_chains(x) for name, x in by_chain.items()}
        draws = repeated(point, count) | take_draws(values, evenly_spaced(size, count))
        importance = arviz_groups.importance(Weights(np.zeros((1, size))), "none")
        return Smoothed(statistics, draws, importance)

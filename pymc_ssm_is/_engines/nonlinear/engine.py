"""The engine for the general form."""

from functools import partial
from typing import cast

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._errors import ModelError, Unsuited, collecting
from ..._methods import EIS, FixedSites, Laplace, Method, Twisted
from ..._objective.normal_approximation import NormalApproximation
from ..._recognition.general_space import GeneralSpace
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..._types import Advance, Draws, Point
from ..common.engine import KernelEngine
from ..diagnostics.densities import general_densities
from ..interface.chains import Chains
from ..interface.densities import Densities
from ..interface.protocol import POOR_WEIGHTS, Weighted, Wishes
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..smoothing import cavities, outliers
from . import sites
from .soundness import check_recomputable, doubt

#: EIS costs ten times as much as Laplace here, which is then worth a third of the draws.
_REPAIRABLE = 0.45
#: One round of EIS costs as much as this many particles.
_ROUND = 140
#: The cavities come from Laplace's Gaussian sites, whose mean may be off by this many sds. A log
#: density is then off by as much for each sd by which its term moves the signals.
_MEAN_ERROR = 0.05
#: Their curvature is off too, which shows from a move of this many sds on.
_OUTLYING = 0.7


class NonlinearEngine(KernelEngine):
    """Its work grows with the square of the frontier."""

    name = "nonlinear"
    form: GeneralSpace
    _survey_method = Laplace()
    # Joint NUTS on a recursion can be far slower than even EIS at each step.
    _cheap_methods = (FixedSites(), Laplace(), EIS(0))
    _repairable = _REPAIRABLE

    def _cheapest_target(
        self,
        space: StateSpace,
        found: NormalApproximation | None,
        interpolated: bool,
        rng: np.random.Generator,
    ) -> Method:
        candidates: list[Method] = [Laplace(), EIS(0), EIS(64)]
        return auto_method.target_for_sampling(space, found, candidates, _REPAIRABLE, rng)

    def _for_correction(
        self, space: StateSpace, inputs: list[Array], rng: np.random.Generator
    ) -> Estimator:
        plain, refitted = auto_method.for_correction(space, inputs, rng, Twisted(n_rounds=1))
        return refitted if refitted.size + _ROUND < plain.size else plain

    def _densities(self, space: StateSpace, point: Point) -> Densities:
        return general_densities(cast(GeneralSpace, space), point)

    def check(self, point: Point) -> None:
        super().check(point)
        check_recomputable(self.form, point)

    def _by_term(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> cavities.ByTerm:
        summarise = partial(sites.summaries_at, self.form)
        return cavities.from_summaries(self.form, summarise, draws, count, rows, rng, advance)

    def _suspects(self, found: cavities.ByTerm, draws: Draws, row: Ints) -> Mask:
        """Mark improper cavities too. Terms that are not concave can leave those."""
        is_improper = np.isnan(found.densities).any(axis=0) & (not self.form.diffuse)
        found.densities[:, is_improper] = found.pull[is_improper] = 0.0
        errors = _MEAN_ERROR * np.sqrt(abs(found.pull))
        return np.asarray(outliers.suspects(self.form, found, row, errors, _OUTLYING) | is_improper)


class NonlinearOnTrial(NonlinearEngine):
    """The same for `sample`, where another engine takes over at the first doubt."""

    _has_spikes = True  # where a mode is about to split

    def __init__(self, form: GeneralSpace, other_form: StateSpace) -> None:
        """`other_form` is the one that the model has by default."""
        super().__init__(form, "auto", is_on_trial=True)
        self._other_form = other_form

    def _require_sound(self, space: StateSpace, point: Point) -> None:
        if reason := doubt(space, point, self._other_form):
            raise Unsuited(reason)

    def _surveyed(self, wishes: Wishes) -> tuple[Point, StateSpace, NormalApproximation | None]:
        start, space, found = super()._surveyed(wishes)
        self._require_sound(
            space, start if found is None else found.objective.natural(found.centre)
        )
        return start, space, found

    def _check_chains(self, target: Estimator, last: Point) -> None:
        self._require_sound(target.space, last)

    def _weigh(
        self,
        target: Estimator,
        chains: Chains,
        derived: DerivedVariables,
        rng: np.random.Generator,
        cores: int,
        progressbar: bool,
    ) -> Weighted:
        """Take a warning, or a draw without a mode, for weights that are poor."""
        try:
            with collecting() as warnings:
                weighted = super()._weigh(target, chains, derived, rng, cores, progressbar)
        except Unsuited:
            raise
        except ModelError:
            warnings = [POOR_WEIGHTS]
        if warnings:
            return Weighted({}, np.full(chains.layout.total, np.nan), "")
        check_recomputable(cast(GeneralSpace, target.space), take_draws(chains.draws, -1))
        return weighted

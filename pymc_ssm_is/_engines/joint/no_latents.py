"""The engine for a model that has no latents, whose likelihood is the density of its data."""

import numpy as np

from ..._arrays import Array
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, repeated
from ..._results.weights import Weights
from ..._types import Advance, Draws, Function, Point
from ..interface.chains import of_chains
from ..interface.protocol import Evaluation, Likelihood, Paths, Smoothed
from .engine import JointEngine


class _NoLikelihood:
    """The `Likelihood` of a form in which all data are `other_observations`."""

    name, is_laplace, is_random = "exact", True, False

    def reseeded(self, rng: np.random.Generator) -> "_NoLikelihood":
        return self

    def function(self, warm: bool = False) -> Function:
        return lambda inputs: (0.0, np.zeros(0))

    def evaluation(self, inputs: Array) -> Evaluation:
        return Evaluation(0.0, lambda point: (0, True))


class NoLatentsEngine(JointEngine):
    """All that it has to draw are the Deterministics and the gaps."""

    @property
    def work(self) -> float:
        return sum(x.data.size for x in self.form.snapshot.observed.values())

    def laplace(self) -> Likelihood:
        return _NoLikelihood()

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        draws = repeated(point, max(count, 1))
        values = derived(draws, {}, rng) if draws else {}
        statistics = {name: of_chains(x[None]) for name, x in values.items()}
        importance = arviz_groups.importance(Weights(np.zeros((1, max(count, 1)))), "none")
        return Smoothed(
            statistics, {k: np.array(x) for k, x in (draws | values).items()}, importance
        )

    def paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Paths:
        return Paths(derived(draws, {}, rng), "none", 1.0, 1 / count)

"""Unbiased estimates of the likelihood at many points, each from one run of an estimator."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._kernels.system import statuses
from ..._methods import Laplace
from ..._ops.compiled_functions import CompiledFunction
from ..._runtime import threads
from ..._runtime.seeds import seeds
from ..interface.protocol import UnbiasedLikelihood
from .estimator import Estimator
from .fixed_seed import FixedSeedLikelihood

#: The runs whose paths are held at once.
_CHUNK = 250


class ByEstimator(UnbiasedLikelihood):
    """The mean weight of some paths, or the estimate of a particle filter."""

    def __init__(self, estimator: Estimator, rng: np.random.Generator) -> None:
        self._estimator = estimator
        self._rng = rng
        self.method = estimator.method
        self.is_random = estimator.has_particles or not estimator.space.gaussian

    def new_exact(self) -> Callable[[], CompiledFunction] | None:
        exact = FixedSeedLikelihood(Estimator(self._estimator.space, Laplace()), 0)
        return None if self.is_random else exact.compiled

    def _chunk(self, inputs: Array) -> Array:
        estimator, keys = self._estimator, seeds(self._rng, len(inputs))
        outcomes = threads.each(
            lambda i: estimator.run(inputs[i], estimator.with_seed(keys[i])), range(len(keys)), None
        )
        status = np.array([x.status for x in outcomes])
        # Any other failure says that the data are impossible there.
        values = np.where(status == statuses.NO_MODE, np.nan, -np.inf)
        if sound := [x for x in outcomes if not x.status]:
            by_group = estimator.weights(*sound).log_means.reshape(len(sound), -1)
            values[status == statuses.OK] = by_group.sum(axis=1)
        return values

    def __call__(self, inputs: Array) -> Array:
        return np.concatenate(
            [self._chunk(inputs[i : i + _CHUNK]) for i in range(0, len(inputs), _CHUNK)]
        )

"""The engine for the Kalman and particle filters."""

import numpy as np

from ..._arrays import Array
from ..._methods import PLAIN_FILTERS, Method, is_auto, resolve
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.state_space import StateSpace
from ..._types import Advance, Point
from ..common.engine import KernelEngine
from ..filtering.choose_filter import run_filter
from ..filtering.smoothed_probes import SmoothedProbes
from ..filtering.summaries import FilterReport
from ..interface.filters import Report


class KalmanEngine(KernelEngine):
    """Its work grows with the square of the state. It has every method, and is a `Filter`."""

    def __init__(self, form: StateSpace, method: Method | str, is_on_trial: bool = False) -> None:
        super().__init__(form, method, is_on_trial)
        is_plain = not is_auto(method) and isinstance(resolve(method, False), PLAIN_FILTERS)
        #: Whether its filter does without the mode of the latents.
        self._is_plain = is_plain or bool(form.particle_only)
        self.name = "particles" if self._is_plain else "kalman"

    def check_modes(self, point: Point) -> None:
        if not self._is_plain:
            super().check_modes(point)

    def filter(
        self,
        whole: Snapshot,
        wanted: ProbeRequest,
        point: Point,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Report:
        return FilterReport(run_filter(self.form, whole, wanted, point, self.method, rng, advance))

    def given_the_others(self, whole: Snapshot, wanted: ProbeRequest, point: Point) -> Report:
        return FilterReport(SmoothedProbes(self.form, whole, wanted, point).left_out())

    def standardised(
        self, whole: Snapshot, wanted: ProbeRequest, point: Point, prior_variance: float | None
    ) -> dict[str, Array]:
        return SmoothedProbes(self.form, whole, wanted, point).standardised(prior_variance)

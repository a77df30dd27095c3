"""What an engine that takes the data in turn is asked, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._arrays import Array, Mask
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._types import Advance, Point

#: What `Report.statistics` holds along its first axis.
FILTERED_STATISTICS = ["mean", "sd", "q05", "q50", "q95"]


class OverTime(NamedTuple):
    """How a filter fared at each time."""

    #: The log density of that time's data, given all earlier ones.
    log_predictive: Array
    #: How even the weights were after them in the worst group, and whether they were made equal.
    efficiency: Array
    resampled: Mask
    #: The statistics of the hyperparameters that were learned by then.
    learned: dict[str, Array]


class Report(Protocol):
    """What a filter has found of the variables that it was asked for."""

    @property
    def method(self) -> str: ...

    @property
    def efficiency(self) -> float:
        """The lowest at any time."""

    @property
    def is_exact(self) -> bool:
        """Whether the observations are Gaussian, so that the statistics have no error."""

    def statistics(self) -> dict[str, Array]:
        """Return those of each variable, with NaN where the filter had nothing to report."""

    def mean(self, name: str, function: Callable[[Array], Array]) -> Array:
        """Return the mean of a probability, which is a function of each element of a variable."""

    def values(self, name: str) -> Array:
        """Return equally likely values (elements, values) of a variable."""

    def over_time(self) -> OverTime: ...


class Filter(Protocol):
    """An engine that can take the data in turn. `whole` is its model with the gaps restored."""

    name: str
    has_cavities: bool
    is_exact: bool

    @property
    def form(self) -> Partition: ...

    def check_modes(self, point: Point) -> None: ...

    def filter(
        self,
        whole: Snapshot,
        wanted: ProbeRequest,
        point: Point,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Report:
        """Report given the data so far. The hyperparameters that `point` lacks are learned."""

    def given_the_others(self, whole: Snapshot, wanted: ProbeRequest, point: Point) -> Report:
        """Report what is ahead of each observation, given all other data."""

    def standardised(
        self, whole: Snapshot, wanted: ProbeRequest, point: Point, prior_variance: float | None
    ) -> dict[str, Array]:
        """Return the smoothed means of some disturbances, each over its own sd.

        Without a `prior_variance` they are sums of shocks.
        """

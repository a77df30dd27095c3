"""The peaks of a function along one hyperparameter, with the others at a mode.

A few points show whether the function only falls away from the mode. Where it does not, intervals
are halved, the most promising first.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._arrays import Array
from ..._types import Function

#: The points lie at the prior's quantiles for normal scores up to this.
_FURTHEST_SCORE = 2.5
#: A rise in the log density below this may be an error in the mode, or rounding.
_RISE = 0.1
#: A sample this far above its neighbour's tangent is on a shoulder, as on a slab beside a spike.
#: That may hold mass unless its own tangent stays further below the mode than the second number.
_SHOULDER, _LOWEST_SHOULDER = 3.0, 8.0
#: An interval is resolved once its slopes promise a change below this.
_RESOLVED = 1.0
#: An interval is left alone if it cannot come within this of the highest point so far.
_HOPELESS = 10.0
#: A scan of this many points for each width of a peak has two on it, where they are sparsest.
_ON_A_PEAK = 4
#: A dip is measured from the median of so many samples around it.
_NEIGHBOURS = 15


class Sample(NamedTuple):
    """The function and its slope at one position on the line."""

    position: float
    value: float
    slope: float


class Line:
    """The samples so far along one element, in order."""

    def __init__(self, f: Function, mode: Array, height: float, element: int) -> None:
        self._f, self._mode, self.element = f, mode, element
        self._origin = Sample(float(mode[element]), height, 0.0)
        self._samples = [self._origin]

    def point(self, sample: Sample) -> Array:
        x = self._mode.copy()
        x[self.element] = sample.position
        return x

    def _add(self, position: float) -> Sample:
        value, gradient = self._f(self.point(Sample(position, 0.0, 0.0)))
        self._samples.append(Sample(position, value, float(gradient[self.element])))
        return self._samples[-1]

    def scan(self, prior: Array, count: int) -> None:
        """Add so many points, spread over some draws from the prior."""
        shares = special.ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, count))
        known = {x.position for x in self._samples}
        for position in sorted(set(np.quantile(prior, shares).tolist()) - known):
            self._add(position)
        self._samples.sort()

    def _rising(self) -> list[Sample]:
        """Return the samples near which the function rises or levels off, away from the mode."""
        at = self._samples.index(self._origin)
        found = []
        for side in (self._samples[at:], self._samples[at::-1]):
            for inner, outer in itertools.pairwise(side):
                promised = outer.slope * (outer.position - self._origin.position)
                rises = promised > _RISE or outer.value > inner.value + _RISE
                gap = outer.position - inner.position
                is_shoulder = outer.value > inner.value + inner.slope * gap + _SHOULDER
                may_reach = max(outer.value, outer.value - outer.slope * gap)
                if rises or (is_shoulder and may_reach > self._origin.value - _LOWEST_SHOULDER):
                    found.append(outer)
        return found

    @property
    def is_rough(self) -> bool:
        return bool(self._rising())

    def points_for(self, prior: Array, sd: float) -> float:
        """Return how many points a scan needs, to meet any peak as narrow as the mode."""
        depth = self._origin.value - np.median([x.value for x in self._samples])
        foot = sd * np.sqrt(2 * max(depth, 1.0))  # where its quadratic has fallen that far
        share = max(np.mean(abs(prior - self._origin.position) < foot), 1 / prior.size)
        return float(_ON_A_PEAK / share)

    def refine(self, count: int) -> None:
        """Halve up to so many intervals."""
        best = max(x.value for x in self._samples)
        waiting: list[tuple[float, Sample, Sample]] = []

        def consider(left: Sample, right: Sample) -> None:
            change = (right.position - left.position) * max(abs(left.slope), abs(right.slope))
            if change > _RESOLVED:
                heapq.heappush(waiting, (-max(left.value, right.value) - change / 2, left, right))

        for pair in itertools.pairwise(self._samples):
            consider(*pair)
        for _ in range(count):
            if not waiting or -waiting[0][0] < best - _HOPELESS:
                break
            _, left, right = heapq.heappop(waiting)
            middle = self._add((left.position + right.position) / 2)
            best = max(best, middle.value)
            consider(left, middle)
            consider(middle, right)
        self._samples.sort()

    def trough(self) -> Sample:
        """Return the deepest dip. A wave may have the right period there, and the wrong sign."""
        values = np.array([x.value for x in self._samples])
        around = ndimage.median_filter(values, _NEIGHBOURS, mode="mirror")
        return self._samples[np.argmin(np.nan_to_num(values - around, nan=0.0, neginf=0.0))]

    def peaks(self) -> list[Sample]:
        """Return the starts for other modes: the local maxima, or else where a rise was seen."""
        values = [-np.inf, *(x.value for x in self._samples), -np.inf]
        rising = self._rising()
        local = [
            x
            for i, x in enumerate(self._samples)
            if x is not self._origin and values[i] < x.value >= values[i + 2]
        ]
        if not rising:
            return []
        return local or [max(rising, key=lambda x: x.value)]

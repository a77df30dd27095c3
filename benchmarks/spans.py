"""One model on more or fewer of its times, for forecasts."""

from typing import NamedTuple

import numpy as np


class Span(NamedTuple):
    """The last `dropped` times are left out, and the `unknown` ones before those are NaN."""

    dropped: int = 0
    unknown: int = 0

    def cut(self, x, axis=0):
        return np.take(x, range(np.shape(x)[axis] - self.dropped), axis)

    def data(self, y, axis=0):
        y = self.cut(y, axis)
        times = np.indices(y.shape)[axis]
        return self.hidden(y, times)

    def hidden(self, y, times):
        return np.where(times > times.max() - self.unknown, np.nan, y) if self.unknown else y


WHOLE = Span()

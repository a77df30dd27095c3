"""An engine's own joint log density on a few paths, by which it is checked against the model."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._recognition.partition import Partition
from ..._types import Point


class PathDensity(NamedTuple):
    """One path of the latents. If the engine finds the data impossible, there may be none."""

    latents: Point
    #: The sum of the terms `Densities.observed`.
    data: float
    #: That of `Densities.in_shocks`, up to a constant for each point, if it is known.
    prior: float | None = None


class Densities(NamedTuple):
    """The paths near the mode of the latents at one point. There are none if it has no mode."""

    form: Partition
    #: Of all that form's hyperparameters.
    point: Point
    paths: Sequence[PathDensity] = ()
    #: The variables and Potentials whose densities read latents, and are worked out as they are.
    observed: Sequence[str] = ()
    #: The latents that are written in terms of standard Normal shocks.
    in_shocks: Sequence[str] = ()

"""The non-centred form of a hierarchy, as a transform.

Members that are drawn around a common location with a common scale have a density without bound as
that scale shrinks. Their joint mode lies in the neck of that funnel, where there is no mass, and
NUTS diverges on the way there. In standard units they have neither fault.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from .._recognition.model.snapshot import Free, Snapshot

#: From a family's parameters, to a location and a scale for its transformed value.
_Moments: TypeAlias = Callable[..., tuple[Variable, Variable]]

#: Any location and scale give the same posterior. The last three have those of Laplace's method.
_MOMENTS: dict[type, _Moments] = {
    pm.Normal: lambda mu, sigma: (mu, sigma),
    pm.LogNormal: lambda mu, sigma: (mu, sigma),
    pm.Laplace: lambda mu, b: (mu, b),
    pm.Logistic: lambda mu, s: (mu, s),
    pm.Cauchy: lambda alpha, beta: (alpha, beta),
    pm.StudentT: lambda nu, mu, sigma: (mu, sigma),
    pm.Gamma: lambda shape, scale: (pt.log(shape * scale), 1 / pt.sqrt(shape)),
    pm.InverseGamma: lambda shape, scale: (pt.log(scale / shape), 1 / pt.sqrt(shape)),
    pm.Beta: lambda a, b: (pt.log(a / b), pt.sqrt(1 / a + 1 / b)),
}
#: The names of the transforms that those assume.
_TRANSFORMS = {pm.LogNormal: "log", pm.Gamma: "log", pm.InverseGamma: "log", pm.Beta: "logodds"}


class NonCentred(Transform):
    """A variable's own transform, if it has one, and then standardisation."""

    name = "standard"

    def __init__(self, own: Transform | None, moments: _Moments, first: int) -> None:
        """`first` is the place of the first parameter among the inputs of the variable's node."""
        self._own = own
        self._moments = moments
        self._first = first

    def _location_and_scale(self, inputs: tuple[Variable, ...]) -> tuple[Variable, Variable]:
        return self._moments(*inputs[self._first :])

    def _unstandardised(self, value: Variable, inputs: tuple[Variable, ...]) -> Variable:
        location, scale = self._location_and_scale(inputs)
        return location + scale * value

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        location, scale = self._location_and_scale(inputs)
        own = value if self._own is None else self._own.forward(value, *inputs)
        return (own - location) / scale

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        own = self._unstandardised(value, inputs)
        return own if self._own is None else self._own.backward(own, *inputs)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        _, scale = self._location_and_scale(inputs)
        total = pt.log(scale) + pt.zeros_like(value)
        if self._own is None:
            return total
        return total + self._own.log_jac_det(self._unstandardised(value, inputs), *inputs)


def non_centred(snapshot: Snapshot, name: str) -> Free:
    """Return a variable with that transform, if it has several members and a scale that varies."""
    x = snapshot.free[name]
    node = x.dist.owner
    family = next((kind for kind in _MOMENTS if isinstance(node.op, kind)), None)
    if family is None or x.is_constrained or math.prod(snapshot.shape(name)) < 2:
        return x
    if getattr(x.transform, "name", None) != _TRANSFORMS.get(family):
        return x
    parameters = node.op.dist_params(node)
    _, scale = _MOMENTS[family](*parameters)
    if not snapshot.reads(scale):
        return x
    first = len(node.inputs) - len(parameters)
    return x._replace(transform=NonCentred(x.transform, _MOMENTS[family], first))

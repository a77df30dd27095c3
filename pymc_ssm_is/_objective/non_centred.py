"""The non-centred form of a hierarchy, as a transform.

Members that are drawn around a common location with a common scale have a density without bound as
that scale shrinks. Their joint mode lies in the neck of that funnel, where there is no mass, and
NUTS diverges on the way there. In standard units they have neither fault.
"""

import math

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from .._recognition.model.snapshot import Free, Snapshot

#: The families with a location and a scale, and where those are among the parameters.
_LOCATION_SCALE = {
    pm.Normal: (0, 1),
    pm.LogNormal: (0, 1),  # on the scale of its own transform
    pm.Laplace: (0, 1),
    pm.Logistic: (0, 1),
    pm.Cauchy: (0, 1),
    pm.StudentT: (1, 2),
}


class NonCentred(Transform):
    """A variable's own transform, if it has one, and then standardisation."""

    name = "standard"

    def __init__(self, own: Transform | None, places: tuple[int, int]) -> None:
        """Take the places of the location and the scale among the inputs of the variable's node."""
        self._own = own
        self._places = places

    def _location_and_scale(self, inputs: tuple[Variable, ...]) -> list[Variable]:
        return [inputs[i] for i in self._places]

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
    places = next((at for kind, at in _LOCATION_SCALE.items() if isinstance(node.op, kind)), None)
    has_own_range = x.is_constrained or (x.transform is None) == isinstance(node.op, pm.LogNormal)
    if places is None or has_own_range or math.prod(snapshot.shape(name)) < 2:
        return x
    first = len(node.inputs) - len(node.op.dist_params(node))
    location, scale = (first + i for i in places)
    if not snapshot.reads(node.inputs[scale]):
        return x
    return x._replace(transform=NonCentred(x.transform, (location, scale)))

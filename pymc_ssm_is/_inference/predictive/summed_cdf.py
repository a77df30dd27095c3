"""The distribution function of a discrete family that has no formula for it, as a sum.

The filter reports the family's parameters at each particle, and the sum is done afterwards.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._arrays import Array
from ..._graph.codegen import numpy_function
from ..._recognition.model.snapshot import Observed, Snapshot

#: PyMC's families that count from 0, and whose `logcdf` is missing or takes one value at a time.
_FAMILIES = (pm.BetaBinomial, pm.HyperGeometric, pm.Categorical)


def suits(x: Observed) -> bool:
    return isinstance(x.dist.owner.op, _FAMILIES)


class SummedCdf:
    """The randomised distribution function of one observed variable."""

    def __init__(self, snapshot: Snapshot, name: str) -> None:
        """List the parameters. A vector, as of a Categorical, is reported element by element."""
        self._observed = x = snapshot.observed[name]
        op = x.dist.owner.op
        given = op.dist_params(x.dist.owner)
        self._is_vector = any(op.ndims_params)
        if self._is_vector:
            (vector,) = given
            given = [vector[..., i] for i in range(snapshot.evaluator.shape(vector)[-1])]
        #: By label, the tensors for the filter to report.
        self.parameters: dict[str, Variable] = {
            f"{name}[{i}]": pt.broadcast_to(value, x.data.shape) for i, value in enumerate(given)
        }

    def __call__(self, reported: dict[str, Array], uniforms: Array) -> Array:
        """Return the mean over the particles, given each parameter (observations, particles)."""
        x = self._observed
        parameters = np.broadcast_arrays(*(reported[label] for label in self.parameters))
        value, inputs = pt.lcol(), [pt.dvector() for _ in parameters]
        if not self._is_vector:
            logp = pm.logp(x.dist.owner.op(*inputs), value, warn_rvs=False)
            masses = numpy_function([value, *inputs], [pt.exp(logp)])

        found = np.full(x.data.size, np.nan)
        for i in np.flatnonzero(x.mask):
            own = [column[i] for column in parameters]
            if np.isnan(own).any():  # the state is still diffuse
                continue
            up_to = np.arange(x.data.flat[i] + 1)
            (mass,) = [np.array(own)[up_to]] if self._is_vector else masses(up_to[:, None], *own)
            *below, at = mass.mean(axis=1)
            found[i] = sum(below) + uniforms.flat[i] * at
        return found.reshape(x.data.shape)

"""Pickle a model so that its own distributions work in another process.

PyMC makes a class for each `CustomDist`, and keeps its density in a table outside that class, which
a plain pickle leaves behind. Here every class that is pickled by value takes its entries along. So
it does not matter where in the model the class is: within a `Truncated`, a scan or a closure.
"""

import io
from collections.abc import Callable
from typing import Any

import cloudpickle
from pymc.distributions import distribution, shape_utils, transforms
from pymc.logprob import abstract

#: PyMC's tables from the class of an Op to a function. Older releases lack `_logccdf`.
_DISPATCHERS = {
    name: getattr(module, name)
    for module, names in [
        (abstract, ("_logprob", "_logcdf", "_logccdf", "_icdf")),
        (distribution, ("_support_point",)),
        (shape_utils, ("_change_dist_size",)),
        (transforms, ("_default_transform",)),
    ]
    for name in names
    if hasattr(module, name)
}

#: By dispatcher, the function that it has for one class.
_Rules = dict[str, Callable[..., object]]


def _restore(kind: type, saved: tuple[Callable[[type, object], None], object, _Rules]) -> None:
    """Give a class that is being unpickled its attributes, and then its rules."""
    set_state, state, rules = saved
    set_state(kind, state)
    for name, rule in rules.items():
        _DISPATCHERS[name].register(kind, rule)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: object) -> Any:
        """Add the rules of a class to its state, which is the third item of pickle's six."""
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not isinstance(obj, type):
            return reduced
        rules = {name: f.registry[obj] for name, f in _DISPATCHERS.items() if obj in f.registry}
        if not rules:
            return reduced
        make, arguments, state, _, _, set_state = reduced
        return make, arguments, (set_state, state, rules), None, None, _restore


def dumps(value: object) -> bytes:
    """Return a pickle that `pickle.loads` reads."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()

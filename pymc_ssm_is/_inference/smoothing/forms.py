"""Choose between the two forms of a model of which the Kalman filter can take only a part.

A `Markov` process can go to the plain particle filters or to the general form. A declined series
can stay among the hyperparameters, or be integrated out with the rest in the general form.
"""

import copy
import logging
import math

from ..._compat import groups_of
from ..._errors import ModelError, listed
from ..._methods import Auxiliary, Bootstrap, Guided, Method, is_auto, resolve
from ..._recognition.recognise import general_form
from ..._recognition.state_space import StateSpace
from ..._results.user_params import UserParams
from ..._types import Params, Point
from ..diagnostics.soundness import doubt
from ..likelihood import nested

_log = logging.getLogger("pymc.ssm_is")

#: At one point a bootstrap filter is cheap, and safer than a twisted one with less efficiency.
_LEAST_EFFICIENCY = 0.15


def for_method(space: StateSpace, method: Method | str) -> StateSpace:
    """Return the form that a method needs, with the same latents."""
    if not space.particle_only:
        return space
    if isinstance(resolve(method, gaussian=False), Bootstrap | Guided | Auxiliary):
        return space
    general = general_form(space)
    return general if isinstance(general, StateSpace) else space


def _whole(
    space: StateSpace, general: StateSpace, method: Method | str, point: Point
) -> StateSpace:
    """Return the general form for declined series, with an inner one if its own mode misleads."""
    if not is_auto(method) or not (reason := doubt(general, point)):
        return general
    outer = sum(
        math.prod(space.snapshot.shape(x)) for x in general.latents if x not in space.latents
    )
    if outer > nested.MOST_VALUES or not space.is_smooth:
        raise ModelError(
            f"{listed(general.latents)} cannot be integrated out together, since {reason}. "
            "ssm.sample can treat the model as it stands."
        )
    _log.info(
        f"{listed(general.latents)} cannot be integrated out at once, since {reason}. So "
        f"{listed(space.latents)} goes first, and Laplace's method takes the rest."
    )
    whole = copy.copy(general)
    whole.inner = space
    return whole


def for_fitting(space: StateSpace, method: Method | str) -> StateSpace:
    """Return the form in which no series is taken for parameters."""
    if not space.declined:
        return for_method(space, method)
    general = general_form(space)
    if not isinstance(general, StateSpace):
        raise ModelError(
            f"ssm.fit would take the whole series {listed(space.declined)} for parameters, because "
            f"{general} ssm.sample can treat it as it stands."
        )
    return _whole(space, general, method, general.initial_point())


def _has_declined(space: StateSpace, params: Params) -> bool:
    """Return whether `params` holds values for the declined series."""
    groups = groups_of(params)
    given = (params or {}) if groups is None else groups.get("posterior", {})
    return space.declined.keys() <= {
        getattr(key, "name", key) for key in getattr(given, "keys", list)()
    }


def for_params(
    space: StateSpace, method: Method | str, params: Params, goes_on: bool = False
) -> StateSpace:
    """Return the form that takes these hyperparameters, and serves best at them.

    With `goes_on` the paths in a result are to be continued, and so count as latents.
    """
    if space.declined:
        is_given = _has_declined(space, params)
        general = space if is_given and not (goes_on and groups_of(params)) else general_form(space)
        if general is space or not isinstance(general, StateSpace):
            return space
        point = UserParams(general).typical(params)
        return _whole(space, general, method, point)
    general = for_method(space, method)
    if general is space or not is_auto(method):
        return general
    if reason := doubt(general, UserParams(space).typical(params), space, _LEAST_EFFICIENCY):
        _log.info(f"A bootstrap filter takes {listed(space.latents)}, since {reason}.")
        return space
    return general

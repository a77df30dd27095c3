"""Compare the package's density of a generated model with PyMC's, route by route."""

import contextlib
import functools
import gc
import itertools
import traceback
import warnings
from typing import NamedTuple

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors

import pymc_ssm_is as ssm

from . import routes
from .density import Density, draw, natural
from .laplace import laplace

#: A route agrees with PyMC, is declined with a `ModelError`, or fails. It is not judged if PyMC
#: has no density, a NaN, or no smooth mode at all the points.
AGREED, DECLINED, FAILED, NOT_JUDGED = "agreed", "declined", "failed", "not judged"
#: The sds of the points around the initial one, on the unconstrained scale.
_SPREADS = (0.4, 1.2)
#: About ten times the oracle's own errors, each relative to 1 plus the size of the number.
_VALUE_ERROR, _GRADIENT_ERROR = 1e-7, 1e-5
#: The sds of the starts of the searches for a mode. All are tried before a disagreement counts,
#: since the package may have found another mode.
_START_SPREADS = (0.05, *[0.5, 1.0, 3.0] * 8)
#: Over so short a step, only a curvature of 1e9 could change a smooth gradient by so much.
_ASIDE, _JUMP = 1e-12, 1e-3
#: The share of models whose Gaussian hyperparameters are integrated out too, as in `fit`.
_WITH_EFFECTS = 0.3


class Verdict(NamedTuple):
    kind: str
    detail: str = ""


def _points(model, rng):
    """Return PyMC's initial point and the points to compare at, by the names of the variables."""
    start = model.initial_point(random_seed=0)
    start = {x.name: start[model.rvs_to_values[x].name] for x in model.free_RVs}
    points = [_moved(start, start, spread, rng) for spread in _SPREADS]
    # One path stays near the initial one, and so within the support of any bounded steps.
    points[0] |= {k: x for k, x in _moved(start, start, _START_SPREADS[0], rng).items() if k == "x"}
    for x in model.free_RVs:
        if x.name == "k":
            points[0]["k"], points[1]["k"] = rng.permutation([1, 3])
        elif not x.dtype.startswith("float"):
            for point in points:
                point[x.name] = draw(x, rng)
    return start, [{k: np.asarray(x) for k, x in point.items()} for point in points]


def _moved(point, names, spread, rng):
    real = [x for x in names if point[x].dtype.kind == "f"]
    return point | {x: point[x] + spread * rng.standard_normal(point[x].shape) for x in real}


def _is_finite(found):
    return np.isfinite(found.value) and all(np.isfinite(x).all() for x in found.gradient.values())


def _is_at_a_kink(density, point, latents):
    """Return whether the gradient by the latents jumps there, as at a tie within a maximum."""
    sides = [_moved(point, latents, x, np.random.default_rng(0)) for x in (_ASIDE, -_ASIDE)]
    ahead, behind = (density(x).gradient for x in sides)
    return any((abs(ahead[x] - behind[x]) > _JUMP).any() for x in latents if x in ahead)


def _difference(ours, theirs):
    """Return in words how two values differ, if they do."""
    if theirs.value == -np.inf:
        return f"{ours.value} where PyMC has -inf" if ours.value > -np.inf else ""
    if not abs(ours.value - theirs.value) <= _VALUE_ERROR * (1 + abs(theirs.value)):
        return f"the value {ours.value!r} where PyMC has {theirs.value!r}"
    for name, found in ours.gradient.items():
        right = theirs.gradient.get(name, found)
        allowed = _GRADIENT_ERROR * (1 + abs(right)) + (theirs.errors or {}).get(name, 0)
        if not (abs(found - right) <= allowed).all():
            return f"the gradient {found} in '{name}' where PyMC has {right}"
    return ""


class _Judge:
    """Holds PyMC's answers for one model, which several routes share."""

    def __init__(self, case, rng):
        self.case = case
        self.density = functools.cache(functools.partial(Density, case.model))
        self.start, self.points = _points(case.model, rng)
        self.answer = functools.cache(self._answer)

    def _start(self, number, latents, attempt):
        """Return the start of a search: around the initial path, or every other time around 0."""
        centre = {x: self.start[x] * (1 - attempt % 2) for x in latents}
        start = self.points[number] | centre
        return _moved(start, latents, _START_SPREADS[attempt], np.random.default_rng(attempt))

    def _answer(self, number, latents, without, way, attempt=0):
        """Return PyMC's answer at a point, if it has one. Each attempt has another start."""
        density, point = getattr(self.density(without), way), self.points[number]
        if latents:
            start = self._start(number, latents, attempt)
            if density(start).value == -np.inf:
                return self._outside(start, latents)
            found = laplace(density, start, latents, measures_errors=way.startswith("compiled"))
        else:
            found = density(point)
        return found if found and (_is_finite(found) or found.value == -np.inf) else None

    def _outside(self, point, latents):
        """Return -inf if the terms that read no latent are, so that no path could help."""
        model = self.case.model
        hidden = {model[x] for x in latents}
        terms = model.basic_RVs + model.potentials
        without = tuple(x.name for x in terms if hidden.intersection(ancestors([x])))
        found = self.density(without).value_only(point)
        return found if found.value == -np.inf else None

    def _judged(self, route, number, tries):
        """Return our value at a point, with its difference from PyMC's or None if that has none."""
        point = self.points[number]
        answer = functools.partial(self.answer, number, (*route.latents,), (*route.predictive,))
        try:
            ours = tries[0](point)
        except ValueError as error:  # as PyTensor 2 does for the gradient of some loops
            if str(error) and self.density(()).error(point).startswith(str(error)):
                return None, None
            raise
        quick = answer("stabilised" if ours.gradient or route.latents else "value_only")
        if quick and not _difference(ours, quick):
            return ours, ""
        if not quick and route.latents:
            start = self._start(number, route.latents, 0)
            if _is_finite(self.density((*route.predictive,)).stabilised(start)):
                return ours, None  # the mode is not smooth, which no rewrite would change
        ours, first = tries[-1](point), answer("compiled")
        if first is None:
            return ours, None
        difference = _difference(ours, first)
        if difference and (in_double := answer("compiled_in_double")):
            difference = difference if _difference(ours, in_double) else ""
        if difference and route.latents:
            way = "stabilised" if quick else "compiled"
            return ours, self._at_other_modes(route, number, way, ours, difference)
        return ours, difference

    def _at_other_modes(self, route, number, way, ours, difference):
        """Return what is left of a difference once PyMC's search has had other starts.

        That is "" if some mode agrees, and None if our own search has ended at a kink.
        """
        point = self.points[number]
        answer = functools.partial(self.answer, number, (*route.latents,), (*route.predictive,))
        others = (answer(way, i) for i in range(1, len(_START_SPREADS)))
        values = natural(self.case.model, point)
        ours_at = {x: values[x] for x in route.engine.form.hyperparameters}
        if ours.value == -np.inf:
            # Our search may stop at a kink, if we say so, and if PyMC's does from some start.
            is_declined = route.engine.failure(ours_at) is not None and None in others
            return None if is_declined else difference

        # Random starts may miss a narrow mode, so one search starts at ours.
        density = getattr(self.density((*route.predictive,)), way)
        start = point | self._our_mode(route, ours_at)
        if _is_at_a_kink(density, start, route.latents):
            return None
        from_ours = laplace(density, start, route.latents, measures_errors=way == "compiled")
        agrees = any(x and not _difference(ours, x) for x in itertools.chain([from_ours], others))
        return "" if agrees else difference

    def _our_mode(self, route, ours_at):
        """Return the latents at our mode, but for those that have a transform."""
        model = self.case.model
        paths = route.engine.densities(ours_at).paths
        latents = paths[0].latents if paths else {}
        return {
            k: np.asarray(x) for k, x in latents.items() if not model.rvs_to_transforms[model[k]]
        }

    def verdict(self, route):
        """Judge a route. One that has no likelihood anywhere, and says why, has declined."""
        if bounded := {*route.predictive} - self.case.optional:
            return Verdict(FAILED, f"{bounded} is left out, though a transform bounds it")
        ways = route.densities.items()
        if route.failure and all(f[0](x).value == -np.inf for _, f in ways for x in self.points):
            raise route.failure
        kind = NOT_JUDGED
        for number, (way, tries) in itertools.product(range(len(self.points)), ways):
            ours, difference = self._judged(route, number, tries)
            if difference:
                return Verdict(FAILED, f"by {way}, at point {number}: {difference}")
            if difference is not None and np.isfinite(ours.value):
                kind = AGREED
        return Verdict(kind)


@contextlib.contextmanager
def _quickly():
    """Compile no inner graph, and seldom collect garbage, which takes a quarter of the time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", traceback__limit=0),
        ):
            yield
    finally:
        gc.set_threshold(*thresholds)


def _verdict(judge, make_route):
    try:
        return judge.verdict(make_route())
    except ssm.ModelError as error:
        return Verdict(DECLINED, str(error))
    except Exception:
        return Verdict(FAILED, traceback.format_exc())


def compare(make_case, seed=0, is_thorough=True, may_compile=True):
    """Return the verdict on each engine, and on the joint route.

    Unless it `is_thorough`, no model that the package builds is differentiated without need.
    Unless it `may_compile`, the engines that would compile a new density are skipped.
    """
    rng = np.random.default_rng([1, seed])
    with _quickly():
        case = make_case()
        try:
            judge = _Judge(case, rng)
            judge.density(())
        except (ValueError, NotImplementedError) as error:
            return {"PyMC": Verdict(NOT_JUDGED, str(error))}
        with_effects = rng.random() < _WITH_EFFECTS
        engines = routes.engines_for(case.model, may_compile)
        makers = {
            x: functools.partial(routes.marginal_route, x, case.model, with_effects, is_thorough)
            for x in engines
        }
        makers["joint"] = functools.partial(routes.joint_route, case.model, is_thorough)
        return {name: _verdict(judge, make) for name, make in makers.items()}

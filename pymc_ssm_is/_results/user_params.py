"""Check the hyperparameter values that a user gives, as a dict or as a result."""

import difflib
from collections.abc import Collection, Container, Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._compat import groups_of
from .._errors import ModelError, listed
from .._recognition.model.labels import aligned, in_order, labelled
from .._recognition.partition import Partition
from .._types import Draws, Layout, Params, Point
from .arviz_groups import EFFECTS, check_format, storable


def names_valued(params: Params) -> set[str]:
    """Return the variables to which a dict or a result gives values."""
    groups = groups_of(params)
    if groups is None:
        return {getattr(key, "name", key) for key in getattr(params, "keys", list)()}
    return {*map(str, groups.get("posterior", groups.get("fit", ())))}


def names_held(params: Params) -> set[str]:
    """Return those but for the random effects of a fit, which has integrated them out."""
    fit = (groups_of(params) or {}).get("fit", xr.Dataset())
    return names_valued(params) - {*fit.attrs.get(EFFECTS, "").split(",")}


class UserParams:
    """Reads hyperparameters for one model, in its order of dims and labels."""

    def __init__(self, space: Partition) -> None:
        self.space = space
        snapshot = space.snapshot
        self.shapes = {name: snapshot.shape(name) for name in space.hyperparameters}
        free = {name: snapshot.free[name] for name in self.shapes}
        self._bounded = [name for name, x in free.items() if x.transform is not None]
        #: Values for what a builder has added to its model since some results were made.
        self._defaults = {
            k: x.hints.default for k, x in free.items() if x.hints.default is not None
        }

    def _check_names(self, given: Iterable[str], argument: str) -> None:
        """Refuse a name that is no hyperparameter, and suggest the nearest."""
        snapshot = self.space.snapshot
        for name in given:
            # What pm.find_MAP returns also holds Deterministics and transformed values.
            if name in self.shapes or name in snapshot.deterministics or str(name).endswith("__"):
                continue
            if name in self.space.effects:  # as among the starting values of a fit
                continue
            close = difflib.get_close_matches(str(name), list(self.shapes), 1)
            guess = f"Did you mean '{close[0]}'? " if close else ""
            problem = (
                "is integrated out" if name in self.space.latents else "is not a hyperparameter"
            )
            raise ModelError(
                f"`{argument}` names {name!r}, which {problem}. {guess}"
                f"The hyperparameters are: {listed(self.shapes) or 'none'}."
            )

    def _by_label(self, name: str, table: pd.Series | pd.DataFrame | xr.DataArray) -> np.ndarray:
        """Return labelled values in the model's order. They may lack its first dims."""
        snapshot = self.space.snapshot
        dims = snapshot.dims.get(name, ())
        array, labels = labelled(name, table, dims)
        for axis, dim in enumerate(dims[-array.ndim :] if 0 < array.ndim <= len(dims) else ()):
            if dim is not None:
                wanted = snapshot.labels(dim)
                if in_order(array, axis, labels[axis], wanted) is None:  # as a result has them
                    wanted = pd.Index(storable(wanted))
                subject = f"'{name}' is labelled along '{dim}'"
                array = aligned(array, axis, labels[axis], wanted, subject)
        return np.asarray(array)

    def _array(self, name: str, value: ArrayLike) -> np.ndarray:
        """Return one value with the shape and the dtype of its variable, or refuse it."""
        if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
            value = self._by_label(name, value)
        try:
            array = np.asarray(value, dtype=float)
            if array.shape != self.shapes[name]:
                array = np.broadcast_to(array, self.shapes[name])
        except (TypeError, ValueError):
            raise ModelError(
                f"'{name}' takes numbers of shape {self.shapes[name]}, not {value!r}."
            ) from None
        dtype = self.space.snapshot.free[name].placeholder.dtype
        whole = not dtype.startswith("float")
        if not np.isfinite(array).all() or (whole and (array % 1).any()):
            kind = "finite whole numbers" if whole else "finite numbers"
            raise ModelError(f"'{name}' takes {kind}, not {value!r}.")
        return array.astype(dtype) if whole else array

    def point(
        self, params: Params, defaults: Point | None = None, argument: str = "params"
    ) -> Point:
        """Return a full, valid set of values."""
        if params is not None and not hasattr(params, "items"):
            raise TypeError(
                f"`{argument}` must be a dict of values by name, not {type(params).__name__}."
            )
        given = {
            getattr(key, "name", key): x for key, x in ({} if params is None else params).items()
        }
        self._check_names(given, argument)
        given = self._defaults | (defaults or {}) | given
        self._require(given, argument)
        point = {name: self._array(name, given[name]) for name in self.shapes}
        free = self.space.snapshot.free
        values = self.space.evaluate(
            "bounded", lambda: [free[x].unconstrained() for x in self._bounded], point
        )
        for name, value in zip(self._bounded, values, strict=True):
            if np.isnan(value).any():
                raise ModelError(
                    f"'{name}' = {point[name]} lies outside the support of its prior. Give "
                    "hyperparameters on their natural scale."
                )
        return point

    def _require(self, given: Container[Hashable], argument: str) -> None:
        if missing := [name for name in self.shapes if name not in given]:
            raise ModelError(
                f"`{argument}` has no value for {listed(missing)}. Add what is missing."
            )

    def draws(self, params: Params) -> tuple[Draws, Layout] | None:
        """Return the draws in a result, chain after chain, and their numbers. None for a point."""
        check_format(params)
        groups = groups_of(params)
        if not groups and {"draw", "sample"} & {*getattr(params, "dims", ())}:
            raise TypeError("`params` is one group of a result. Pass the whole result.")
        if groups is None or "posterior" not in groups:
            return None
        return self.in_posterior(groups["posterior"])

    def draws_or_point(self, params: Params) -> tuple[Draws, Layout]:
        """Like `draws`, with a point as one draw."""
        found = self.draws(params)
        return found or ({name: x[None] for name, x in self.single(params).items()}, Layout(1, 1))

    def typical(self, params: Params) -> Point:
        """Return the given point, or the last draw of a posterior."""
        draws, _ = self.draws_or_point(params)
        return {name: x[-1] for name, x in draws.items()}

    def mean(self, params: Params) -> Point:
        """Return the given point, or the mean of a posterior."""
        draws, _ = self.draws_or_point(params)
        # The mean of equal values can differ from them by rounding.
        same = {name: x[0] for name, x in draws.items() if (x == x[0]).all()}
        whole = {
            name: np.round(x.mean(axis=0)) for name, x in draws.items() if x.dtype.kind in "iu"
        }
        return self.point({name: x.mean(axis=0) for name, x in draws.items()} | whole | same)

    def in_posterior(
        self, posterior: xr.Dataset, latents: Collection[str] = ()
    ) -> tuple[Draws, Layout]:
        """Return the draws of the hyperparameters and of these latents, and their numbers."""
        posterior = posterior.expand_dims([x for x in ("chain", "draw") if x not in posterior.dims])
        layout = Layout(posterior.sizes["chain"], posterior.sizes["draw"])
        for name in self._defaults.keys() - posterior.keys():
            posterior = posterior.assign(
                {name: (("chain", "draw"), np.full(layout, self._defaults[name]))}
            )
        self._require(posterior, "params")
        draws = {}
        for name in (*self.shapes, *latents):
            shape = self.space.snapshot.shape(name)
            values = self._aligned(name, posterior[name], "chain", "draw")
            if values.shape[2:] != shape:
                raise ModelError(
                    f"'{name}' has the shape {values.shape[2:]} in `params` and {shape} in the "
                    "model."
                )
            draws[name] = values.reshape(layout.total, *shape)
        return draws, layout

    def _aligned(self, name: str, values: xr.DataArray, *leading: str) -> np.ndarray:
        """Return labelled values with the model's order of dims and of labels."""
        snapshot = self.space.snapshot
        dims = [dim for dim in snapshot.dims.get(name, ()) if dim and dim in values.dims]
        for dim in dims:
            labels = storable(snapshot.labels(dim))
            held = values.indexes.get(dim)
            if held is not None and held.is_unique and set(held) == set(labels):
                values = values.sel({dim: labels})
        whole = len(dims) == len(snapshot.shape(name))
        return values.transpose(*leading, *(dims if whole else [...])).to_numpy()

    def single(self, params: Params) -> Point:
        """Return the point in a dict, or the estimate in a result of `fit`."""
        groups = groups_of(params)
        if groups is None:
            return self.point(params)
        if "fit" not in groups:
            raise ModelError("`params` has neither a posterior nor a fit group. Pass one that has.")
        estimate = groups["fit"].sel(statistic="estimate")
        return self.point({x: self._aligned(x, estimate[x]) for x in self.shapes if x in estimate})

"""One model fitted to many data sets."""

import contextlib
import hashlib
from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

from .._errors import ModelError, check_whole, warn
from .._inference.likelihood.estimator import generator, seeds
from .._inference.predictive.future_draws import predict
from .._methods import Method
from .._recognition.build import build
from .._recognition.model.missing import restored
from .._recognition.model.time_checks import check_time
from .._recognition.recognise import internal_form
from .._recognition.state_space import LOCK, StateSpace
from .._resizing.future_model import extend
from .._resizing.other_data import DataSet, read, refilled, with_data
from .._results import arviz_groups
from .._results.derived import names_in
from .._runtime.executors import run_all
from .fit import Fit
from .forecast import starting_draws

#: Recognised models that are kept, one for each shape of the data.
_TEMPLATES = 16


class _Fitter:
    def __init__(self, model: pm.Model, latents: list[str], fit: Fit, steps: int) -> None:
        self.arguments, self._fit, self._steps = (model, latents, fit, steps), fit, steps
        self._latents, self._snapshot = latents, restored(internal_form(model, latents).snapshot)
        #: With the data as inputs, or None where they cannot be, as an index cannot.
        self._templates: dict[Any, StateSpace | None] = {}

    def _build(self, data: DataSet, as_inputs: bool) -> StateSpace:
        with LOCK:
            return build(
                with_data(self._snapshot, self._latents, data, as_inputs), self._latents, ()
            )

    def _space(self, data: DataSet) -> StateSpace:
        with LOCK:
            if (shapes := data.shapes) not in self._templates:
                if len(self._templates) == _TEMPLATES:
                    del self._templates[next(iter(self._templates))]
                try:
                    self._templates[shapes] = self._build(data, True)
                except ModelError:
                    space = self._build(data, False)  # raises if the data were at fault
                    self._templates[shapes] = None
                    return space
            template = self._templates[shapes]
        if template is None:
            return self._build(data, False)
        return template.on(refilled(template.snapshot, self._snapshot, data))

    def _forecast(
        self, space: StateSpace, data: DataSet, groups: Any, rng: Any
    ) -> dict[str, xr.Dataset]:
        fit = self._fit
        given, layout = starting_draws(space, arviz_groups.stamped(groups), None)
        with LOCK:
            snapshot = with_data(self._snapshot, self._latents, data, False)
            names = None if fit.var_names is None else names_in(fit.var_names)
            extension = extend(space, snapshot, self._steps, {}, data.future, names)
        return predict(space, extension, fit.method, given, layout, rng)

    def __call__(self, item: tuple[Any, int]) -> Any:
        data, rng = read(self._snapshot, item[0], self._steps), generator(item[1])
        space = self._space(data)
        check_time(space.snapshot, space.time_axes)
        try:
            groups = self._fit(space, rng)
        except ModelError:
            self._build(data, False)  # whose checks name a value that is at fault
            raise
        if self._steps:
            groups |= self._forecast(space, data, groups, rng)
        return arviz_groups.assemble(space.snapshot, groups)


def _seed_for(seed: int, key: Any) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {key}".encode()).digest()[:8])


def _sizes(values: Any) -> list[int]:
    with contextlib.suppress(TypeError, AttributeError):
        return [len(x) for _, x in values.items()]
    return []


def fit_many(
    datasets: Mapping[Any, Mapping[str, Any]],
    *,
    steps: int = 0,
    executor: Any = None,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
    **fit_kwargs: Any,
) -> dict[Any, Any]:
    """Fit one model to each of many data sets, which may differ in length and in gaps.

    Parameters
    ----------
    datasets : dict
        From a key to `{name: values}`, for observed variables and `pm.Data`. NaN is a gap, and the
        index of a pandas object gives the coords. What is left out stays as in the model.
    steps : int
        Also forecast this far. A `pm.Data` along time then holds that many more values.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the fits run in this process. Seeds follow the keys, so the results are the same
        on any executor, and whatever other data sets there are.
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool
    **fit_kwargs
        `objective`, `draws`, `initvals` and `var_names`, as in `fit`.

    Returns
    -------
    dict
        From each key to its result, or to its exception. The warnings of a result are in its
        attribute `warnings`, one per line.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     datasets = {"a": {"y": np.arange(30)}, "b": {"y": [1, -1]}}
    ...     fits = ssm.fit_many(datasets, random_seed=1, progressbar=False)
    >>> fits["a"].posterior["level"].shape, type(fits["b"]).__name__
    ((1, 1000, 30), 'ModelError')
    """
    check_whole("steps", steps)
    if not hasattr(datasets, "items"):
        raise TypeError(
            f"`datasets` must be a dict of data sets by key, not {type(datasets).__name__}."
        )
    model, (seed,) = pm.modelcontext(model), seeds(generator(random_seed), 1)
    if fit_kwargs.get("var_names") is not None:
        fit_kwargs["var_names"] = names_in(fit_kwargs["var_names"])
    space, fit = internal_form(model, latents), Fit(method=method, **fit_kwargs)
    fit.check(space)
    ordered = sorted(datasets.items(), key=lambda item: _sizes(item[1]))  # to reuse the templates
    items = [(x, _seed_for(seed, key)) for key, x in ordered]
    done = run_all(
        _Fitter(model, space.latents, fit, steps), items, executor, "Fitting", progressbar
    )
    found, doubts = {}, []
    for (key, _), (result, messages) in zip(ordered, done, strict=True):
        found[key] = result
        if not isinstance(result, Exception):
            result.attrs["warnings"] = "\n".join(messages)
            doubts += [(key, message) for message in messages[:1]]
    if doubts:
        warn(
            f"{len(doubts)} of {len(done)} fits gave a warning, which is in their attribute "
            f"`warnings`. For {doubts[0][0]!r}: {doubts[0][1]}"
        )
    return {key: found[key] for key, _ in datasets.items()}

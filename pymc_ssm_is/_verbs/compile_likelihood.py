"""The likelihood as a function."""

from collections.abc import Callable, Collection

import pymc as pm

from .._engines.interface.estimate import Estimate
from .._engines.interface.plan import Purpose, Task
from .._engines.planning.regimes import planner_for
from .._methods import Method
from .._results.user_params import UserParams, names_held
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Seed


class _Likelihood:
    """The function that `compile_likelihood` returns. It pickles as its arguments."""

    def __init__(
        self, model: pm.Model, latents: Names | None, method: Method | str, seed: Seed
    ) -> None:
        self._model = model
        self._latents = latents
        self._method = method
        self._seed = seed
        self._recognise()

    def _recognise(self) -> None:
        self._planner = planner = planner_for(self._model, self._latents)
        engine = planner.plan(self._task(planner.form.hyperparameters, None)).first
        engine.check_method()  # refuses now what cannot work
        engine.failure(engine.form.initial_point())  # and compiles now, not in the first call

    def _task(self, held: Collection[str], params: Params) -> Task:
        return Task(Purpose.LIKELIHOOD, self._method, {*held, *self._planner.effects}, params)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _Likelihood, (self._model, self._latents, self._method, self._seed)

    def __call__(self, params: Params = None, random_seed: Seed = None) -> Estimate:
        if not self._planner.form.snapshot.is_current():
            self._recognise()
        rng = generator(self._seed if random_seed is None else random_seed)
        plan = self._planner.plan(self._task(names_held(params), params))
        return plan.run(lambda engine: engine.estimate(UserParams(engine.form).single(params), rng))


@keeps_filters
def compile_likelihood(
    model: pm.Model | None = None,
    *,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
) -> Callable[..., Estimate]:
    """Return the log-likelihood as a function of the hyperparameters.

    Parameters
    ----------
    model, latents, method
        See `marginalize`.
    random_seed
        Serves the calls that give none. With an integer, those all use the same random numbers.

    Returns
    -------
    callable
        `(params: dict, random_seed=None) -> Estimate`, with `params` on their natural scale. It
        follows `pm.set_data`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=192)
    ...     counts = ssm.datasets.seatbelts()["van_killed"]
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=counts)
    ...     likelihood = ssm.compile_likelihood()
    >>> likelihood({"sigma": 0.03}, random_seed=1).efficiency > 0.9
    True
    """
    return _Likelihood(pm.modelcontext(model), latents, method, random_seed)

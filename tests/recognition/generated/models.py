"""From a recipe to a PyMC model.

The plain model is a walk of four values under Poisson or Normal data. Each ingredient replaces a
part of that, or adds one. The seed settles the details, such as which parameter reads what.
"""

import functools
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import log, logodds
from pytensor.graph.traversal import ancestors

from . import distributions
from .density import PLAIN, draw
from .idioms import PROCESSES
from .operations import EDGES, OPERATIONS
from .transforms import OF_VECTORS, TRANSFORMS

#: The length of the series. The dense oracle's work grows with it.
N = 4
#: The share of distributions with an extreme parameter, of operations with extreme operands, and
#: of data with a gap.
_EXTREME, _GAPS = 0.3, 0.15
_WITH_ZEROS = np.array([1.0, 0.0, -2.0, 0.0])
_FAR = np.array([-30.0, 0.0, 6.0, 45.0])
#: As latents these are integrated on such scales, so PyMC needs the same coordinates.
_AS_LATENTS = {"HurdleGamma": log, "HurdleLogNormal": log, "LogitNormal": logodds}


class Case(NamedTuple):
    model: pm.Model
    #: The variables that a route may leave out, as nothing reads them and they integrate to 1.
    optional: set[str]


_PLAIN_DATA = [
    lambda signal, rng: pm.Poisson("y", pt.exp(signal), observed=rng.poisson(1.5, N)),
    lambda signal, rng: pm.Normal("y", signal, 0.7, observed=rng.normal(size=N)),
]


def plain_models():
    """Yield a model with each kind of data that is observed if no ingredient says otherwise."""
    for observe in _PLAIN_DATA:
        with pm.Model() as model:
            walk = pm.Normal("x", 0, pm.HalfNormal("sd"), shape=N).cumsum()
            observe(walk + pm.Logistic("offset"), np.random.default_rng(0))
        yield model


class Builder:
    """Collects the parts of a model, within its context."""

    def __init__(self, rng):
        self.rng = rng
        self.optional = set()
        #: The transform of a variable that no data depend on, which is added last.
        self._unread = None
        #: What the ingredients add to the signal, and to the log of the sd of the steps.
        self.offsets, self.log_scales = [], []

    def _chance(self, share):
        return self.rng.random() < share

    def _pick(self, options):
        return options[self.rng.integers(len(options))]

    # Hyperparameters, which are made when they are first read.

    @functools.cached_property
    def a(self):
        return pm.Normal("a", 0.3, 1)

    @functools.cached_property
    def sd(self):
        return 0.3 * pt.exp(0.5 * self.a + sum(self.log_scales))

    def _shifts(self, family, signal=None):
        """Return the shifts of a family's parameters, and those of them that are numbers."""
        is_extreme = self._chance(_EXTREME)
        numbers = distributions.extreme_shifts(family, self.rng) if is_extreme else {}
        count = distributions.count_parameters(family)
        variables = {i: 0.4 * self.a for i in range(count) if self._chance(0.5)}
        if signal is not None:
            for i in self.rng.integers(count, size=self._pick([1, 1, 1, 2])):
                variables[int(i)] = signal
        numbers = {i: x for i, x in numbers.items() if x is not None or i not in variables}
        moved = {i: x + numbers[i] if i in numbers else x for i, x in variables.items()}
        return numbers | moved, numbers

    def _observe(self, name, family, signal=None):
        """Add data that are drawn where all variables are 0."""
        is_batched = family not in distributions.UNBATCHED
        if signal is not None and not is_batched:
            signal = signal[-1]
        shifts, numbers = self._shifts(family, signal)
        data = draw(
            distributions.unnamed(family, numbers, size=N if is_batched else None), self.rng
        )
        if is_batched and data.ndim == 1 and self._chance(_GAPS):
            data = np.ma.array(data, mask=np.arange(N) == self.rng.integers(N))
            self.optional.add(f"{name}_unobserved")
        distributions.named(family, name, shifts, observed=data)

    def _read(self, value):
        """Let the data depend on a hyperparameter's graph, of one number or four."""
        way = self._pick(["offset", "offset", "scale", "data", "potential"])
        if way == "offset":
            self.offsets.append(0.3 * pt.arcsinh(value))
        elif way == "scale":
            self.log_scales.append(0.2 * pt.arcsinh(value.sum()))
        else:
            name = f"{way}{len(pm.modelcontext(None).named_vars)}"
            if way == "data":
                pm.Normal(name, value, 1.5, observed=self.rng.normal(size=N))
            else:
                pm.Potential(name, 0.5 * value)

    def _read_all(self, variable):
        flat = variable.ravel()
        self._read((flat / (1 + pt.arange(flat.size))).sum())

    def _apply(self, name, x):
        """Return an operation's result, for operands that may be far out or hold exact zeros."""
        if name not in EDGES and self._chance(_EXTREME):
            x = x * _WITH_ZEROS if self._chance(0.5) else x + _FAR
            return pt.arcsinh(self._call(OPERATIONS[name], x))
        return self._call(OPERATIONS[name], x)

    def _call(self, operation, x):
        """Return an operation's result. A discrete `k` is added only if that reads it."""
        model = pm.modelcontext(None)
        k = model["k"] if "k" in model else pm.DiscreteUniform.dist(1, 3)
        result = operation(x, self.a, k)
        if "k" not in model and k in ancestors([result]):
            model.register_rv(k, "k")
        return result

    def _transformed(self, name, key, families):
        transform, values = TRANSFORMS[key]
        family = self._pick(families)
        options = {self._pick(["transform", "default_transform"]): transform, "initval": values}
        if family == "walk":
            start = pm.Normal.dist(0.2, 0.7)
            return pm.GaussianRandomWalk(name, 0, self.sd, init_dist=start, shape=N, **options)
        return getattr(pm, family)(name, 0.2 * self.a, 0.7, shape=N, **options)

    # The roles that bear on hyperparameters.

    def prior(self, family):
        shifts, _ = self._shifts(family)
        size = None if family in distributions.UNBATCHED else self._pick([None, 2])
        options = {"default_transform": _AS_LATENTS[family]} if family in _AS_LATENTS else {}
        self._read_all(distributions.named(family, "effect", shifts, size=size, **options))

    def other_data(self, family):
        self._observe("z", family)

    def transform(self, key):
        self._read_all(self._transformed("effect", key, ["Normal", "Logistic"]))

    def unread_transform(self, key):
        """Add a variable that no data depend on. Its transform still bounds it."""
        self._unread = key

    def operation(self, name):
        self._read(self._apply(name, pm.Logistic("v", np.linspace(-0.4, 0.5, N), 0.5)))

    # The roles that bear on latents. Each returns the signal, unless it has observed that itself.

    def _walk(self):
        """Return a Gaussian walk, mostly in the form whose density PyMC derives the fastest."""
        if self._chance(0.2):
            start = pm.Normal.dist(0.2, 0.5)
            self.x = pm.GaussianRandomWalk("x", 0, self.sd, init_dist=start, shape=N)
        else:
            self.x = pm.Normal("x", 0.05, self.sd, shape=N).cumsum()
        return self.x

    def observation(self, family):
        self._observe("y", family, 0.5 * (self._walk() + sum(self.offsets)))

    def _walk_of(self, start, step):
        self.x = pm.RandomWalk("x", init_dist=start, innovation_dist=step, steps=N - 1)
        return 0.3 * (self.x if self.x.ndim == 1 else self.x[:, 0] - 0.5 * self.x[:, -1])

    def _normal_like(self, dist):
        """Return the other law of a walk. PyMC lets no variable be read by both."""
        self.offsets += self.log_scales
        sd = 0.3 * pt.sqrt(pm.Gamma("variance", 8, 8))
        if not dist.ndim:
            return pm.Normal.dist(0.1, sd)
        size = int(dist.shape[0].eval(mode=PLAIN))
        return pm.MvNormal.dist(np.zeros(size), sd**2 * np.eye(size))

    def step(self, family):
        step = distributions.unnamed(family, self._shifts(family)[0])
        return self._walk_of(self._normal_like(step), step)

    def start(self, family):
        start = distributions.unnamed(family, self._shifts(family)[0])
        return self._walk_of(start, self._normal_like(start))

    def latent_transform(self, key):
        if key in OF_VECTORS and self._chance(0.7):
            self.x = self._transformed("x", key, ["walk"])
            return 0.5 * self.x
        self.offsets += self.log_scales  # which no sd reads here
        self.x = self._transformed("x", key, ["Normal"])
        return 0.3 * self.x.cumsum()

    def latent_operation(self, name):
        x = self._walk()
        return 0.3 * self._apply(name, x) + (0.5 * x if self._chance(0.5) else np.zeros(N))

    def process(self, number):
        self.x = PROCESSES[int(number)]("x", N, self.sd, self.rng)
        return self.x

    def finish(self, signal):
        if signal is not None:
            self._pick(_PLAIN_DATA)(signal + sum(self.offsets), self.rng)
        if self._unread:
            transform, values = TRANSFORMS[self._unread]
            mean = self._pick([0.0, 0.2 * self.a, 0.2 * self.x.ravel()[0]])
            pm.Normal("unread", mean, 0.7, shape=N, transform=transform, initval=values)


def build(recipe):
    builder = Builder(np.random.default_rng(recipe.seed))
    with pm.Model() as model:
        for role, name in recipe.on_hyperparameters:
            getattr(builder, role)(name)
        role, name = recipe.on_latents
        builder.finish(getattr(builder, role)(name))
    return Case(model, builder.optional)

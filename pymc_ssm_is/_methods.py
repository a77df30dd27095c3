"""The ways to estimate the likelihood."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, get_args

from ._errors import check_whole

Antithetic = Literal["none", "location", "both"]
#: The paths in one antithetic set.
COPIES = {"none": 1, "location": 2, "both": 4}


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _check_counts(method: object, **least: int) -> None:
    """Refuse a method whose named counts are below these bounds, or with unknown antithetics."""
    _check_choice("antithetic", getattr(method, "antithetic", "none"), COPIES)
    for name, bound in least.items():
        check_whole(name, getattr(method, name), bound)


@dataclass(frozen=True)
class Laplace:
    """The Laplace approximation, or importance sampling from it.

    Parameters
    ----------
    n_samples : int
        Paths to draw, antithetics included, rounded up to whole antithetic sets. With 0 the
        likelihood is the approximation itself, which is exact for Gaussian observations.
    antithetic : {"none", "location", "both"}
        "location" pairs each path with its mirror image. "both" adds a rescaled pair.

    Examples
    --------
    >>> ssm.Laplace(n_samples=256)
    Laplace(n_samples=256, antithetic='location')
    """

    n_samples: int = 0
    antithetic: Antithetic = "location"

    def __post_init__(self) -> None:
        _check_counts(self, n_samples=0)


@dataclass(frozen=True, repr=False)
class FixedSites(Laplace):
    """Laplace's Gaussian sites at one point, kept for all points nearby. It is for our own use."""

    def __repr__(self) -> str:
        return "parabolas"


@dataclass(frozen=True)
class EIS:
    """Efficient importance sampling: the proposal is fitted to where the posterior has its mass.

    Parameters
    ----------
    n_samples : int
        As in `Laplace`. With 0 the likelihood is a deterministic approximation.
    antithetic : {"none", "location", "both"}
        As in `Laplace`.
    regression : {"quadrature", "simulation"}
        Whether the proposal is fitted on quadrature nodes, or on `n_fit` paths of its own.
    n_fit : int
    n_rounds : int
        How often it is refitted, from the Laplace approximation on.
    tolerance : float, optional
        In place of `n_rounds`, refit until a round moves no shock's mean by this many sds, nor its
        variance by this share; 1e-3 to 1e-5 is usual. Results hold the count as `n_rounds`. No end
        in 50 rounds gives a warning.

    Examples
    --------
    >>> ssm.EIS(n_samples=512).antithetic
    'location'
    """

    n_samples: int = 256
    antithetic: Antithetic = "location"
    regression: Literal["quadrature", "simulation"] = "quadrature"
    n_fit: int = field(default=256, kw_only=True)
    n_rounds: int = field(default=2, kw_only=True)
    tolerance: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_counts(self, n_samples=0, n_fit=8, n_rounds=1)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise ValueError(f"`tolerance` must lie between 0 and 1, not {self.tolerance!r}.")
        _check_choice("regression", self.regression, ("quadrature", "simulation"))


@dataclass(frozen=True)
class CrossEntropy:
    """Importance sampling from a Gaussian Markov chain that is fitted to weighted paths.

    It needs no derivatives after its start, the Laplace approximation, but far more paths than
    `EIS`.

    Parameters
    ----------
    n_samples : int
        As in `Laplace`, but at least 1.
    n_fit : int
        Paths for each round of fitting. It should be many times the length times the state size.
        With too few, the proposal stays near the Laplace approximation.
    antithetic : {"none", "location", "both"}
        As in `Laplace`.
    n_rounds : int

    Examples
    --------
    >>> ssm.CrossEntropy(n_fit=20_000).n_samples
    256
    """

    n_samples: int = 256
    n_fit: int = 4096
    antithetic: Antithetic = field(default="location", kw_only=True)
    n_rounds: int = field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        _check_counts(self, n_samples=1, n_fit=8, n_rounds=1)


Resampling = Literal["multinomial", "systematic", "stratified", "residual"]


@dataclass(frozen=True)
class ParticleMethod:
    """What all particle filters have in common; see `Bootstrap`."""

    n_particles: int = 1000
    resampling: Resampling = "systematic"
    threshold: float = 0.5

    def __post_init__(self) -> None:
        _check_counts(self, n_particles=8)
        _check_choice("resampling", self.resampling, get_args(Resampling))
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"`threshold` must be between 0 and 1, not {self.threshold!r}.")


@dataclass(frozen=True)
class Bootstrap(ParticleMethod):
    """The bootstrap particle filter, which proposes from the transition. It serves any process.

    Parameters
    ----------
    n_particles : int
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    threshold : float
        Resample when the effective size falls below this share of the particles. With 0 this is
        sequential importance sampling, and with 1 it resamples at every step.

    Examples
    --------
    >>> ssm.Bootstrap(500, threshold=1)
    Bootstrap(n_particles=500, resampling='systematic', threshold=1)
    """


@dataclass(frozen=True)
class Guided(ParticleMethod):
    """A particle filter that proposes from the transition times a Gaussian fit to the observation.

    For Gaussian observations that is the locally optimal proposal. The parameters are those of
    `Bootstrap`.

    Examples
    --------
    >>> ssm.Guided().n_particles
    1000
    """


@dataclass(frozen=True)
class Auxiliary(ParticleMethod):
    """A particle filter that resamples in the light of the next observation, before it moves.

    The parameters are those of `Bootstrap`.

    Examples
    --------
    >>> ssm.Auxiliary(resampling="stratified").threshold
    0.5
    """


@dataclass(frozen=True)
class Twisted(ParticleMethod):
    """A particle filter whose proposal has seen all the data. It suits long or sparse series.

    Parameters
    ----------
    n_particles, resampling, threshold
        As in `Bootstrap`.
    twisting : {"eis", "grid", "iterated", "mixture"}
        "eis" takes the twisting functions from the proposal of `EIS`. The others are for a scalar
        state, and fit them backwards in time: one Gaussian on a grid, that refitted on the
        particles, or two Gaussians on the grid.
    n_rounds : int
        As in `EIS`. With 0 the Laplace approximation serves as it is.

    Examples
    --------
    >>> ssm.Twisted(125, twisting="mixture").n_particles
    125
    """

    n_particles: int = 1024
    twisting: Literal["eis", "grid", "iterated", "mixture"] = field(default="eis", kw_only=True)
    n_rounds: int = field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_counts(self, n_rounds=0)
        _check_choice("twisting", self.twisting, ("eis", "grid", "iterated", "mixture"))


Method = Laplace | EIS | CrossEntropy | ParticleMethod
#: The filters that do without the mode of the latents.
PLAIN_FILTERS = (Bootstrap, Guided, Auxiliary)
_BY_NAME: dict[str, type[Method]] = {"laplace": Laplace, "eis": EIS, "ce": CrossEntropy}
_BY_NAME |= {x.__name__.lower(): x for x in (Twisted, Bootstrap, Guided, Auxiliary)}


def is_auto(method: object) -> bool:
    return isinstance(method, str) and method == "auto"


def resolve(method: Method | str, gaussian: bool) -> Method:
    """Return the method that a name stands for."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"`method` must be a name or an object such as ssm.EIS(), not {method!r}.")
    _check_choice("method", method, ("auto", *_BY_NAME))
    if is_auto(method):
        return Laplace() if gaussian else EIS()
    return _BY_NAME[method]()

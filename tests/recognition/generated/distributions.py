"""Each of PyMC's distributions, with parameters that any variable may move."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...priors import COV, NAMES, RING, P

_CUTS = np.array([-1.0, 1.0])
#: What an extreme parameter may be: by how much it is moved on the real line, or else its bound.
#: At e^9 either way PyMC's own formulas still keep the digits that are compared.
_FAR = (-9.0, -4.0, 4.0, 9.0, None)


class Parameters:
    """Makes a distribution's parameters in turn. Each is moved on the real line by its own shift.

    `shifts` maps the position of a parameter to a number or a variable. None puts it on its bound.
    """

    def __init__(self, shifts=()):
        self.shifts = dict(shifts)
        self.count = 0

    def _next(self, usual, at_bound, moved):
        shift = self.shifts.get(self.count, 0.0)
        self.count += 1
        if shift is None:
            return at_bound
        if isinstance(shift, float):
            return moved(shift, np) if shift else usual
        return moved(shift, pt)

    def real(self, usual):
        return self._next(usual, 0.0, lambda x, _: usual + x)

    def positive(self, usual):
        """Return a scale or a shape, for which 0 is not valid."""
        return self._next(usual, usual, lambda x, xp: usual * xp.exp(x))

    def rate(self, usual):
        return self._next(usual, 0.0, lambda x, xp: usual * xp.exp(x))

    def share(self, usual):
        def moved(x, xp):
            odds = x + np.log(usual / (1 - usual))
            return pt.sigmoid(odds) if xp is pt else 1 / (1 + np.exp(-odds))

        return self._next(usual, float(usual > 0.5), moved)

    def vector(self, usual):
        return self._next(usual, 0 * usual, lambda x, xp: usual + _spread(x, xp, usual.size))

    def weights(self, usual):
        return self._next(usual, usual, lambda x, xp: usual * xp.exp(_spread(x, xp, usual.size)))

    def simplex(self, usual):
        def moved(x, xp):
            weights = usual * xp.exp(_spread(x, xp, usual.size))
            return weights / weights.sum(axis=-1, keepdims=True)

        return self._next(usual, np.append(0, usual[1:]) / usual[1:].sum(), moved)

    def covariance(self):
        def moved(x, xp):
            return COV + xp.exp(xp.expand_dims(x, (-1, -2))) * np.diag([1.0, 0.5])

        return self._next(COV, COV, moved)


def _spread(x, xp, size):
    """Return a shift that moves each element of a last axis by another multiple."""
    return xp.expand_dims(x, -1) * np.linspace(1, -0.5, size)


def _normal(p):
    return pm.Normal.dist(p.real(0.1), p.positive(0.8))


def _pair():
    return pm.MvNormal.dist(np.zeros(2), COV)


def _shifted(mu, sigma, size):
    return mu + sigma * pm.Logistic.dist(size=size)


def _custom(function):
    """Return the keywords of a function of a Normal, whose density PyMC derives."""
    return lambda p: {
        "arguments": (p.real(0), p.positive(0.5)),
        "dist": lambda mu, sigma, size: function(pm.Normal.dist(mu, sigma, size=size)),
    }


#: The keywords of each distribution, given its `Parameters`.
KEYWORDS = {
    "AR": lambda p: {
        "rho": p.vector(np.array([0.5, -0.2])),
        "sigma": p.positive(0.7),
        "init_dist": pm.Normal.dist(p.real(0.1), shape=2),
        "steps": 2,
    },
    "AsymmetricLaplace": lambda p: {"mu": p.real(0), "b": p.positive(1), "kappa": p.positive(1.5)},
    "Bernoulli": lambda p: {"p": p.share(0.4)},
    "Beta": lambda p: {"alpha": p.positive(2), "beta": p.positive(3)},
    "BetaBinomial": lambda p: {"alpha": p.positive(2), "beta": p.positive(3), "n": 5},
    "Binomial": lambda p: {"n": 5, "p": p.share(0.6)},
    "CAR": lambda p: {
        "mu": p.vector(np.zeros(4)),
        "W": RING,
        "alpha": p.share(0.5),
        "tau": p.positive(2.0),
    },
    "Categorical": lambda p: {"p": p.simplex(P)},
    "Cauchy": lambda p: {"alpha": p.real(0), "beta": p.positive(1)},
    "Censored": lambda p: {"dist": _normal(p), "lower": -0.5, "upper": 1.0},
    "ChiSquared": lambda p: {"nu": p.positive(3)},
    "DiracDelta": lambda p: {"c": p.real(1.0)},
    "Dirichlet": lambda p: {"a": p.weights(2 + P)},
    "DirichletMultinomial": lambda p: {"n": 4, "a": p.weights(1 + P)},
    "DiscreteUniform": lambda p: {"lower": 0, "upper": 4},
    "DiscreteWeibull": lambda p: {"q": p.share(0.5), "beta": p.positive(1.2)},
    "EulerMaruyama": lambda p: {
        "dt": 0.1,
        "sde_fn": lambda x, a, b: (-a * x, b),
        "sde_pars": (p.real(0.5), p.positive(1.0)),
        "init_dist": _normal(p),
        "steps": 3,
    },
    "ExGaussian": lambda p: {"mu": p.real(0), "sigma": p.positive(1), "nu": p.positive(2)},
    "Exponential": lambda p: {"lam": p.positive(1)},
    "Flat": lambda p: {},
    "GARCH11": lambda p: {
        "omega": p.positive(0.5),
        "alpha_1": p.share(0.2),
        "beta_1": p.share(0.3),
        "initial_vol": p.positive(1.0),
        "steps": 3,
    },
    "Gamma": lambda p: {"alpha": p.positive(3), "beta": p.positive(3)},
    "GaussianRandomWalk": lambda p: {
        "mu": p.real(0.1),
        "sigma": p.positive(0.5),
        "init_dist": _normal(p),
        "steps": 3,
    },
    "Geometric": lambda p: {"p": p.share(0.6)},
    "Gumbel": lambda p: {"mu": p.real(0), "beta": p.positive(1)},
    "HalfCauchy": lambda p: {"beta": p.positive(1)},
    "HalfFlat": lambda p: {},
    "HalfNormal": lambda p: {"sigma": p.positive(1)},
    "HalfStudentT": lambda p: {"nu": p.positive(4), "sigma": p.positive(1)},
    "HurdleGamma": lambda p: {"psi": p.share(0.6), "alpha": p.positive(2), "beta": p.positive(3)},
    "HurdleLogNormal": lambda p: {"psi": p.share(0.6), "mu": p.real(0), "sigma": p.positive(1)},
    "HurdleNegativeBinomial": lambda p: {
        "psi": p.share(0.6),
        "mu": p.positive(2),
        "alpha": p.positive(3),
    },
    "HurdlePoisson": lambda p: {"psi": p.share(0.6), "mu": p.positive(2)},
    "HyperGeometric": lambda p: {"N": 10, "k": 5, "n": 4},
    "ICAR": lambda p: {"W": RING, "sigma": p.positive(1.0)},
    "Interpolated": lambda p: {
        "x_points": np.linspace(-2, 2, 5),
        "pdf_points": np.array([1.0, 2, 3, 2, 1]),
    },
    "InverseGamma": lambda p: {"alpha": p.positive(3), "beta": p.positive(2)},
    "KroneckerNormal": lambda p: {"mu": p.vector(np.zeros(4)), "covs": [p.covariance(), COV]},
    "Kumaraswamy": lambda p: {"a": p.positive(2), "b": p.positive(3)},
    "LKJCholeskyCov": lambda p: {
        "n": 2,
        "eta": 2,
        "sd_dist": pm.HalfNormal.dist(p.positive(1)),
        "compute_corr": False,
    },
    "LKJCorr": lambda p: {"n": 3, "eta": 2},
    "Laplace": lambda p: {"mu": p.real(0.1), "b": p.positive(1)},
    "LogNormal": lambda p: {"mu": p.real(0), "sigma": p.positive(0.6)},
    "Logistic": lambda p: {"mu": p.real(0), "s": p.positive(0.6)},
    "LogitNormal": lambda p: {"mu": p.real(0), "sigma": p.positive(0.8)},
    "MatrixNormal": lambda p: {
        "mu": p.vector(np.zeros(2)) * np.ones((2, 1)),
        "rowcov": p.covariance(),
        "colcov": COV,
    },
    "Mixture": lambda p: {
        "w": p.simplex(np.array([0.4, 0.6])),
        "comp_dists": [_normal(p), pm.Logistic.dist(p.real(0.5))],
    },
    "Moyal": lambda p: {"mu": p.real(0), "sigma": p.positive(1)},
    "Multinomial": lambda p: {"n": 4, "p": p.simplex(P)},
    "MvGaussianRandomWalk": lambda p: {
        "mu": p.vector(np.zeros(2)),
        "cov": p.covariance(),
        "init_dist": _pair(),
        "steps": 1,
    },
    "MvNormal": lambda p: {"mu": p.vector(np.zeros(2)), "cov": p.covariance()},
    "MvStudentT": lambda p: {
        "nu": p.positive(4),
        "mu": p.vector(np.zeros(2)),
        "scale": p.covariance(),
    },
    "MvStudentTRandomWalk": lambda p: {
        "nu": p.positive(4),
        "mu": p.vector(np.zeros(2)),
        "scale": p.covariance(),
        "init_dist": _pair(),
        "steps": 1,
    },
    "NegativeBinomial": lambda p: {"mu": p.rate(2), "alpha": p.positive(3)},
    "Normal": lambda p: {"mu": p.real(0), "sigma": p.positive(1)},
    "NormalMixture": lambda p: {
        "w": p.simplex(np.array([0.4, 0.6])),
        "mu": p.vector(np.array([-0.5, 0.5])),
        "sigma": p.weights(np.ones(2)),
    },
    "OrderedLogistic": lambda p: {"eta": p.real(0.2), "cutpoints": _CUTS},
    "OrderedMultinomial": lambda p: {"eta": p.real(0.2), "cutpoints": _CUTS, "n": 4},
    "OrderedProbit": lambda p: {"eta": p.real(0.2), "cutpoints": _CUTS, "sigma": p.positive(1)},
    "Pareto": lambda p: {"alpha": p.positive(3), "m": p.positive(0.3)},
    "Poisson": lambda p: {"mu": p.rate(2)},
    "RandomWalk": lambda p: {
        "init_dist": _normal(p),
        "innovation_dist": pm.Logistic.dist(p.real(0), p.positive(0.5)),
        "steps": 3,
    },
    "Rice": lambda p: {"nu": p.rate(1.5), "sigma": p.positive(1)},
    "SkewNormal": lambda p: {"mu": p.real(0), "sigma": p.positive(1), "alpha": p.real(2)},
    "SkewStudentT": lambda p: {
        "a": p.positive(2),
        "b": p.positive(3),
        "mu": p.real(0),
        "sigma": p.positive(1),
    },
    "StickBreakingWeights": lambda p: {"alpha": p.positive(2.0), "K": 2},
    "StudentT": lambda p: {"nu": p.positive(4), "mu": p.real(0), "sigma": p.positive(1)},
    "Triangular": lambda p: {"lower": -p.positive(2), "upper": 2, "c": p.share(0.3)},
    "Truncated": lambda p: {
        "dist": pm.Logistic.dist(p.real(0.2), p.positive(0.7)),
        "lower": -p.positive(1.5),
        "upper": 3,
    },
    "TruncatedNormal": lambda p: {
        "mu": p.real(0),
        "sigma": p.positive(0.5),
        "lower": -p.positive(1.5),
        "upper": 1.5,
    },
    "Uniform": lambda p: {"lower": -p.positive(2), "upper": p.positive(3)},
    "VonMises": lambda p: {"mu": p.real(0.2), "kappa": p.positive(2)},
    "Wald": lambda p: {"mu": p.positive(1), "lam": p.positive(2)},
    "Weibull": lambda p: {"alpha": p.positive(2), "beta": p.positive(1)},
    "Wishart": lambda p: {"nu": 4, "V": p.covariance()},
    "ZeroInflatedBinomial": lambda p: {"psi": p.share(0.7), "n": 5, "p": p.share(0.4)},
    "ZeroInflatedNegativeBinomial": lambda p: {
        "psi": p.share(0.7),
        "mu": p.rate(2),
        "alpha": p.positive(3),
    },
    "ZeroInflatedPoisson": lambda p: {"psi": p.share(0.7), "mu": p.rate(2)},
    "ZeroSumNormal": lambda p: {"sigma": p.positive(1.0), "support_shape": (3,)},
    "CustomDist": lambda p: {"arguments": (p.real(0), p.positive(0.5)), "dist": _shifted},
    "CustomDist, by its logp": lambda p: {
        "arguments": (p.real(0), p.positive(0.5)),
        "logp": lambda y, mu, s: -pt.log(np.pi * s * pt.cosh((y - mu) / s)),
        "random": lambda mu, s, rng, size: rng.normal(mu, s, size),
    },
    "CustomDist, exp": _custom(pt.exp),
    "CustomDist, sinh": _custom(pt.sinh),
    "CustomDist, tanh": _custom(pt.tanh),
    "CustomDist, erf": _custom(pt.erf),
    "CustomDist, abs": _custom(pt.abs),
    "CustomDist, cube": _custom(lambda x: x**3),
}
#: Those that the installed PyMC takes as priors.
FAMILIES = NAMES
#: As latents these are integrated over their Normal, and not in PyMC's coordinates, in which the
#: Laplace approximation is another. So they serve for data alone.
ONLY_OBSERVED = [x for x in KEYWORDS if "," in x]
#: Those that take no batch of parameters, or none without a `shape` of their own.
UNBATCHED = {
    *("AR", "CAR", "EulerMaruyama", "GARCH11", "GaussianRandomWalk", "ICAR", "KroneckerNormal"),
    *("LKJCholeskyCov", "LKJCorr", "MatrixNormal", "MvGaussianRandomWalk", "RandomWalk"),
    *("MvStudentTRandomWalk", "Wishart", "ZeroSumNormal"),
}
#: Those that are series themselves, or matrices, and so no step of a walk.
_NO_STEPS = (UNBATCHED - {"CAR", "KroneckerNormal", "ZeroSumNormal"}) | {"OrderedMultinomial"}
STEPS = [x for x in FAMILIES if x not in _NO_STEPS]


def count_parameters(family):
    p = Parameters()
    KEYWORDS[family](p)
    return p.count


def extreme_shifts(family, rng):
    """Return shifts that take one parameter far from its usual value, or onto its bound."""
    count = count_parameters(family)
    return {int(rng.integers(count)): _FAR[rng.integers(len(_FAR))]} if count else {}


def _class_of(family):
    return getattr(pm, family.partition(",")[0])


def unnamed(family, shifts=(), **options):
    keywords = KEYWORDS[family](Parameters(shifts))
    return _class_of(family).dist(*keywords.pop("arguments", ()), **keywords, **options)


def named(family, name, shifts=(), **options):
    keywords = KEYWORDS[family](Parameters(shifts))
    return _class_of(family)(name, *keywords.pop("arguments", ()), **keywords, **options)

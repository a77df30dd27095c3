"""Each of PyMC's distributions, as a prior to put beside a latent process."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

COV = np.array([[1, 0.3], [0.3, 2]])
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
P = np.array([0.2, 0.3, 0.5])
NORMAL, POISSON = pm.Normal.dist, pm.Poisson.dist


def _given(*args, **keywords):
    return lambda family, name: family(name, *args, **keywords)


_ARGUMENTS = {
    "AR": lambda f, name: f(name, [0.5], init_dist=NORMAL(), shape=3),
    "AsymmetricLaplace": _given(kappa=1.5, mu=0, b=1),
    "Bernoulli": _given(0.4),
    "Beta": _given(2, 3),
    "BetaBinomial": _given(alpha=2, beta=3, n=5),
    "Binomial": _given(5, 0.4),
    "CAR": _given(np.zeros(4), RING, 0.5, 2.0),
    "Categorical": _given(P),
    "Cauchy": _given(0, 1),
    "Censored": lambda f, name: f(name, NORMAL(), -3, 3),
    "ChiSquared": _given(3),
    "CustomDist": _given(1.0, dist=lambda mu, size: pm.math.exp(NORMAL(mu, size=size))),
    "DiracDelta": _given(1),
    "Dirichlet": _given(1 + P),
    "DirichletMultinomial": _given(4, 1 + P),
    "DiscreteUniform": _given(0, 4),
    "DiscreteWeibull": _given(0.5, 1.2),
    "EulerMaruyama": lambda f, name: f(
        name, 0.1, lambda x, a: (-a * x, 1.0), (0.5,), init_dist=NORMAL(), shape=3
    ),
    "ExGaussian": _given(0, 1, nu=2),
    "Exponential": _given(1),
    "Flat": _given(),
    "GARCH11": _given(0.5, 0.2, 0.3, 1.0, shape=3),
    "Gamma": _given(2, 3),
    "GaussianRandomWalk": lambda f, name: f(name, init_dist=NORMAL(), shape=3),
    "Geometric": _given(0.4),
    "Gumbel": _given(0, 1),
    "HalfCauchy": _given(1),
    "HalfFlat": _given(),
    "HalfNormal": _given(1),
    "HalfStudentT": _given(4, 1),
    "HurdleGamma": _given(0.7, 2, 3),
    "HurdleLogNormal": _given(0.7, 0, 1),
    "HurdleNegativeBinomial": _given(0.7, 2, 3),
    "HurdlePoisson": _given(0.7, 2),
    "HyperGeometric": _given(10, 5, 4),
    "ICAR": _given(RING),
    "Interpolated": _given(np.linspace(0, 1, 5), np.array([1.0, 2, 3, 2, 1])),
    "InverseGamma": _given(3, 2),
    "KroneckerNormal": _given(np.zeros(4), covs=[COV, COV]),
    "Kumaraswamy": _given(2, 3),
    "LKJCholeskyCov": lambda f, name: f(name, 2, 2, pm.HalfNormal.dist(), compute_corr=False),
    "LKJCorr": _given(n=3, eta=2),
    "Laplace": _given(0.1, 1),
    "LogNormal": _given(0, 1),
    "Logistic": _given(0, 1),
    "LogitNormal": _given(0, 1),
    "MatrixNormal": _given(np.zeros((2, 2)), rowcov=COV, colcov=COV),
    "Mixture": lambda f, name: f(name, [0.4, 0.6], [NORMAL(-0.5), pm.Logistic.dist(0.5)]),
    "Moyal": _given(0, 1),
    "Multinomial": _given(4, P),
    "MvGaussianRandomWalk": lambda f, name: f(
        name, np.zeros(2), cov=COV, init_dist=pm.MvNormal.dist(np.zeros(2), COV), shape=(3, 2)
    ),
    "MvNormal": _given(np.zeros(2), COV),
    "MvStudentT": _given(4, mu=np.zeros(2), scale=COV),
    "MvStudentTRandomWalk": lambda f, name: f(
        name, nu=4, mu=np.zeros(2), scale=COV, init_dist=pm.MvNormal.dist(0, COV), shape=(3, 2)
    ),
    "NegativeBinomial": _given(2, 3),
    "Normal": _given(),
    "NormalMixture": _given([0.4, 0.6], [-0.5, 0.5], 1.0),
    "OrderedLogistic": _given(0.2, np.array([-1.0, 1.0])),
    "OrderedMultinomial": _given(0.2, np.array([-1.0, 1.0]), 4),
    "OrderedProbit": _given(0.2, np.array([-1.0, 1.0])),
    "Pareto": _given(3, 1),
    "Poisson": _given(2),
    "RandomWalk": lambda f, name: f(
        name, init_dist=NORMAL(), innovation_dist=pm.Logistic.dist(), shape=3
    ),
    "Rice": _given(nu=1.5, sigma=1),
    "SkewNormal": _given(alpha=2),
    "SkewStudentT": _given(2, 3),
    "StickBreakingWeights": _given(2.0, 2),
    "StudentT": _given(4),
    "Triangular": _given(0, 1, 0.3),
    "Truncated": lambda f, name: f(name, pm.Gamma.dist(2, 1), 0.5, 4),
    "TruncatedNormal": _given(0, 1, lower=-1),
    "Uniform": _given(-1, 2),
    "VonMises": _given(0.2, 2),
    "Wald": _given(1, 2),
    "Weibull": _given(2, 1),
    "Wishart": _given(4, COV),
    "ZeroInflatedBinomial": _given(0.7, 5, 0.4),
    "ZeroInflatedNegativeBinomial": _given(0.7, 2, 3),
    "ZeroInflatedPoisson": _given(0.7, 2),
    "ZeroSumNormal": _given(shape=3),
}
if int(pm.__version__.split(".")[0]) < 6:  # which refuses it as a prior
    del _ARGUMENTS["Wishart"]
NAMES = sorted(_ARGUMENTS)


def prior(family, name="effect"):
    """Add a variable of this family to the model, and return a number that reads all of it."""
    flat = _ARGUMENTS[family](getattr(pm, family), name).ravel()
    return 0.2 * (flat / (1 + pt.arange(flat.size))).sum()

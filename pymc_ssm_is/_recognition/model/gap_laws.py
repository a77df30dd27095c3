"""The laws of the two parts of data with gaps, where PyMC cannot tell them apart.

For a vector, and for a family that is built from others, PyMC has only the joint density of the
seen values and the gaps.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable

from .logp import total_log_density
from .missing import whole
from .snapshot import Observed, Snapshot


def is_joined(dist: Variable) -> bool:
    """Return whether this is one of two parts that have only a joint density."""
    return isinstance(dist.owner.op, PartialObservedRV)


def has_partly_seen_vectors(x: Observed) -> bool:
    """Return whether some vector of a multivariate distribution has both data and gaps."""
    support = tuple(range(-getattr(x.dist.owner.op, "ndim_supp", 0), 0))
    return bool((x.mask.any(axis=support) != x.mask.all(axis=support)).any())


def can_be_left_out(snapshot: Snapshot, name: str) -> bool:
    """Return whether the seen values have a density of their own, without these gaps."""
    if not is_joined(snapshot.free[name].dist):
        return True
    x = whole(snapshot, name.removesuffix("_unobserved"))
    return not has_partly_seen_vectors(x) or isinstance(x.dist.owner.op, pm.MvNormal)


def data_log_density(snapshot: Snapshot, name: str, hyperparameters: list[str]) -> Variable:
    """Return the log density of an observed variable, and of any gaps that are joined to it."""
    x = snapshot.observed[name]
    if not is_joined(x.dist):
        return total_log_density(x)
    stem = name.removesuffix("_observed")
    x = whole(snapshot, stem)
    if f"{stem}_unobserved" in hyperparameters:
        return pm.logp(x.dist, snapshot.deterministics[stem], warn_rvs=False).sum()
    return total_log_density(x)


def log_prior(snapshot: Snapshot, name: str) -> Variable:
    """Return the log density of a hyperparameter. That of joined gaps is in `data_log_density`."""
    x = snapshot.free[name]
    if is_joined(x.dist):
        return 0.0 * x.placeholder
    return pm.logp(x.dist, x.placeholder, warn_rvs=False)


def law_given_seen(x: Observed) -> Variable:
    """Return the distribution of a variable that is whole, from which to draw its gaps.

    PyMC's own for the gaps of an MvNormal ignores the rest of their vector. Here a draw of the
    whole vector is moved by the regression on its error at the seen elements.
    """
    seen = x.mask
    if not isinstance(x.dist.owner.op, pm.MvNormal) or not has_partly_seen_vectors(x):
        return x.dist
    _, cov = x.dist.owner.op.dist_params(x.dist.owner)
    among_seen = pt.switch(seen[..., None] & seen[..., None, :], cov, np.eye(seen.shape[-1]))
    weights = pt.linalg.solve(among_seen, (x.data - x.dist) * seen, b_ndim=1)
    return x.dist + (cov * weights[..., None, :]).sum(-1)


def law_given_data(snapshot: Snapshot, name: str) -> Variable:
    """Return the distribution from which to draw a variable that no data depend on."""
    dist = snapshot.free[name].dist
    if not snapshot.is_imputed(name) or not is_joined(dist):
        return dist
    x = whole(snapshot, name.removesuffix("_unobserved"))
    if not isinstance(x.dist.owner.op, pm.MvNormal):
        return dist
    (gaps,) = snapshot.evaluator.rebuild([law_given_seen(x).ravel()[np.flatnonzero(~x.mask)]], {})
    return gaps

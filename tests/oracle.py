"""Dense and grid computations that share no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Prior(NamedTuple):
    """Values mean + loading @ shocks. A shock is N(0, 1), or flat where its precision is 0."""

    mean: np.ndarray
    loading: np.ndarray
    precision: np.ndarray

    def map(self, matrix, offset=0.0):
        return Prior(matrix @ self.mean + offset, matrix @ self.loading, self.precision)

    def __add__(self, other):
        parts = zip(self[1:], other[1:], strict=True)
        return Prior(self.mean + other.mean, *map(np.hstack, parts))

    def take(self, index):
        return Prior(self.mean[index], self.loading[index], self.precision)


def proper(mean, loading):
    return Prior(np.zeros(len(loading)) + mean, loading, np.ones(loading.shape[1]))


def walk(n, sigma, init_mean=0.0, init_sigma=1.0):
    return proper(init_mean, np.tri(n) * np.r_[init_sigma, np.broadcast_to(sigma, n - 1)])


def from_covariance(cov, mean=0.0):
    values, vectors = np.linalg.eigh(cov)
    return proper(mean, vectors * np.sqrt(np.maximum(values, 0)))


def states(n, A, R, u, init_mean, init_root, diffuse=None):
    """The prior of all states, flattened with time first."""
    m = len(init_mean)
    diffuse = np.zeros(m, bool) if diffuse is None else np.asarray(diffuse)
    A, u = np.broadcast_to(A, (n - 1, m, m)), np.broadcast_to(u, (n - 1, m))
    R = np.broadcast_to(R, (n - 1, m, np.shape(R)[-1]))
    first = np.hstack([np.eye(m)[:, diffuse], init_root * ~diffuse[:, None]])
    width = first.shape[1] + (n - 1) * R.shape[-1]
    means, loadings = [init_mean * ~diffuse], [np.pad(first, [(0, 0), (0, width - len(first.T))])]
    for t in range(n - 1):
        means.append(A[t] @ means[-1] + u[t])
        loadings.append(A[t] @ loadings[-1])
        at = first.shape[1] + t * R.shape[-1]
        loadings[-1][:, at : at + R.shape[-1]] += R[t]
    return Prior(np.hstack(means), np.vstack(loadings), 1.0 * (np.arange(width) >= diffuse.sum()))


def poisson(y):
    """The log density and its first two derivatives, as a function of the signal."""
    return lambda s: (stats.poisson.logpmf(y, np.exp(s)), y - np.exp(s), -np.exp(s))


def normal(y, sd):
    return lambda s: (stats.norm.logpdf(y, s, sd), (y - s) / sd**2, 0 * s - 1 / sd**2)


def volatility(y):
    def density(s):
        pull = 0.5 * y**2 * np.exp(-s)
        return stats.norm.logpdf(y, 0, np.exp(s / 2)), pull - 0.5, -pull

    return density


def differenced(logp, h=2e-3):
    """Give any log density its derivatives, to about 1e-9."""

    def density(s):
        a, b, c, d, e = (logp(s + k * h) for k in (-2, -1, 0, 1, 2))
        return c, (a - e + 8 * (d - b)) / (12 * h), (16 * (b + d) - a - e - 30 * c) / (12 * h * h)

    return density


class Posterior(NamedTuple):
    value: float
    shocks: np.ndarray
    cov: np.ndarray


def laplace(prior, density):
    mean, B, precision = prior
    eta = np.zeros(B.shape[1])

    def objective(eta):
        return density(mean + B @ eta)[0].sum() - 0.5 * precision @ eta**2

    for _ in range(300):
        _, slope, bend = density(mean + B @ eta)
        information = np.diag(precision) - (B.T * bend) @ B
        if np.linalg.eigvalsh(information)[0] <= 0:
            information = np.diag(precision) + (B.T * abs(bend)) @ B
        gradient = B.T @ slope - precision * eta
        step = np.linalg.solve(information, gradient)
        if gradient @ step < 1e-19:
            break
        with np.errstate(all="ignore"):
            while gradient @ step > 1e-8 and not objective(eta + step) > objective(eta):
                step /= 2
        eta += step
    value = objective(eta) - 0.5 * np.linalg.slogdet(information)[1]
    value += 0.5 * np.log(2 * np.pi) * np.sum(precision == 0)
    return Posterior(value, eta, np.linalg.inv(information))


def on_grid(grid, start, transition, log_density):
    """Filter and smooth a scalar state by quadrature.

    `transition[i, j]` is the density from grid[i] to grid[j], and `log_density` is (time, grid).
    Returns the log-likelihood, and the filtered and smoothed probabilities.
    """
    h, value, filtered = grid[1] - grid[0], 0.0, []
    predicted = [start * h]
    for row in log_density:
        value += special.logsumexp(row, b=predicted[-1])
        joint = predicted[-1] * np.exp(row - row.max())
        filtered.append(joint / joint.sum())
        predicted.append(filtered[-1] @ transition * h)
    smoothed = [filtered[-1]]
    for t in range(len(filtered) - 2, -1, -1):
        ratio = smoothed[-1] / np.maximum(predicted[t + 1], 1e-300)
        smoothed.append(filtered[t] * (transition @ ratio) * h)
    return value, np.array(filtered), np.array(smoothed[::-1])


def grid_posterior(values, log_likelihoods, prior):
    """The mean and sd of one parameter."""
    w = special.softmax(np.array(log_likelihoods) + prior.logpdf(values))
    return w @ values, np.sqrt(w @ values**2 - (w @ values) ** 2)


def by_quadrature(prior, logp, points=15):
    """The log-likelihood of a prior with a few shocks. `logp` maps (nodes, signals) to (nodes,)."""

    def joint(eta):
        return logp(prior.mean + eta @ prior.loading.T) + stats.norm.logpdf(eta).sum(axis=-1)

    size = prior.loading.shape[1]
    top = optimize.minimize(lambda eta: -joint(eta[None])[0], np.zeros(size))
    root = 1.2 * np.linalg.cholesky(top.hess_inv)
    x, w = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices((points,) * size).reshape(size, -1).T
    log_w = (np.log(w) + x**2 / 2)[index].sum(axis=1) + np.log(np.diag(root)).sum()
    return special.logsumexp(joint(top.x + x[index] @ root.T) + log_w)


def ar1_on_grid(logp, phi, sigma, points=401, width=8.0):
    """`on_grid` for a stationary AR(1). `logp` takes a column of signals, against a row of data."""
    sd = sigma / np.sqrt(1 - phi**2)
    grid = np.linspace(-width * sd, width * sd, points)
    transition = stats.norm.pdf(grid, phi * grid[:, None], sigma)
    return grid, *on_grid(grid, stats.norm.pdf(grid, 0, sd), transition, logp(grid[:, None]).T)

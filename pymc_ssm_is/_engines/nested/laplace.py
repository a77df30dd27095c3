"""Laplace's method over the outer values u, from the gradient of a log density l(theta, u).

With H minus the Hessian at the mode, the log integral is l - log det(H) / 2 plus a constant. Let
the columns r of a root of H's inverse be given. Then the slope of the second part, in any
direction, is half the sum over r of the third derivative of l along r, r and that direction. The
same central differences of the gradient give that and H.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..._arrays import Array, Ints
from ..._results.weights import Weights
from ..._types import Function

#: The search for the mode ends at a slope of this much per sd. Newton's steps go on from there.
_FLAT = 1e-5
#: The step of the differences, in sds. A third derivative needs one that is clear of rounding.
_STEP = 0.03
#: The differences are taken again, along the new root, until they find it right to this share.
_SETTLED, _MOST_PASSES = 1e-3, 8
#: Gauss's rule on (0, 1) for a function that vanishes like s**2 at 0. It is exact to degree 5.
_NODES, _WEIGHTS = special.roots_sh_jacobi(2, 3, 3)


class BlockGaussian(NamedTuple):
    """A law of the outer values, as centre + root z in each block, and the integral it gives."""

    #: The whole vector, with the hyperparameters in it.
    centre: Array
    root: Array  # (blocks, values, values)
    log_integral: float
    #: By the whole vector, of which the hyperparameters' part counts.
    gradient: Array


class NestedLaplace:
    """The integral of a density over some of its arguments. It remembers its last mode."""

    def __init__(
        self, f: Function, blocks: Ints, last: BlockGaussian, anchor: BlockGaussian | None = None
    ) -> None:
        """Take the log density of the whole vector, and the positions of the outer values.

        Among many modes, searches from the last one would wander. So each starts at any `anchor`.
        """
        self._anchor = anchor
        self._f = f
        self._blocks = blocks
        self._is_outer = np.isin(np.arange(last.centre.size), blocks)
        self.last = last

    def _moved(self, whole: Array, root: Array, z: Array) -> Array:
        moved = whole.copy()
        moved[self._blocks] += (root @ z[..., None])[..., 0]
        return moved

    def _whitened(self, gradient: Array, root: Array) -> Array:
        return np.asarray(gradient[self._blocks][:, None] @ root)[:, 0]

    def _near_mode(self, whole: Array, root: Array) -> Array:
        def loss(z: Array) -> tuple[float, Array]:
            value, gradient = self._f(self._moved(whole, root, z.reshape(self._blocks.shape)))
            return -value, -self._whitened(gradient, root).ravel()

        settings = {"gtol": _FLAT, "ftol": 0.0}
        start = np.zeros(self._blocks.size)
        top = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=settings)
        return self._moved(whole, root, top.x.reshape(self._blocks.shape))

    def _differences(self, whole: Array, root: Array, gradient: Array) -> tuple[Array, Array]:
        """Return H in the whitened values, and the sum of the third derivatives along the root."""
        information, third = np.empty(root.shape), np.zeros(whole.size)
        for i, unit in enumerate(_STEP * np.eye(root.shape[-1])):
            (up, above), (down, below) = (
                self._f(self._moved(whole, root, x)) for x in (unit, -unit)
            )
            information[:, i] = self._whitened(below - above, root) / (2 * _STEP)
            third += (above + below - 2 * gradient) / _STEP**2 if up + down > -np.inf else np.nan
        return (information + information.mT) / 2, third

    def approximate(self, x: Array) -> BlockGaussian | None:
        """Return Laplace's approximation to the integral over the outer values, with its gradient.

        `x` holds the hyperparameters. The search starts from the last mode, whitened by the last
        Hessian. The result is None if it finds no mode at which the density is concave.
        """
        start = self._anchor or self.last
        whole, root = start.centre.copy(), start.root
        whole[~self._is_outer] = x
        whole = self._near_mode(whole, root)
        for count in range(_MOST_PASSES):
            value, gradient = self._f(whole)
            information, third = self._differences(whole, root, gradient)
            if not np.isfinite(value + third.sum()):
                return None
            try:
                root = root @ np.linalg.inv(np.linalg.cholesky(information)).mT
            except np.linalg.LinAlgError:
                return None
            if count and abs(information - np.eye(root.shape[-1])).max() < _SETTLED:
                break
            whole = self._moved(whole, root, self._whitened(gradient, root))
        else:
            return None

        # The mode moves with the hyperparameters, and takes the determinant along.
        total = gradient + third / 2
        along = self._whitened(total, root)
        if length := abs(along).max():
            above, below = (
                self._f(self._moved(whole, root, x * along / length))[1] for x in (_STEP, -_STEP)
            )
            total += (above - below) * length / (2 * _STEP)
        log_volume = np.linalg.slogdet(root)[1].sum() + 0.5 * self._blocks.size * math.log(
            2 * math.pi
        )
        self.last = BlockGaussian(whole, root, value + log_volume, total)
        return self.last

    def _log_ratios(self, found: BlockGaussian, peak: float, z: Array) -> Array:
        """Return, for each block, the log of its density over the Gaussian's, 0 at the mode."""
        squares = (z**2).sum(axis=1)
        if len(z) == 1:
            return np.asarray(
                self._f(self._moved(found.centre, found.root, z))[0] - peak + squares / 2
            )
        # The value is that of all blocks together, so each one's is the integral of its own slope.
        ratios = np.zeros(len(z))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            value, gradient = self._f(self._moved(found.centre, found.root, node * z))
            excess = (self._whitened(gradient, found.root) * z).sum(axis=1) + node * squares
            ratios += weight * excess / node**2 if value > -np.inf else value
        return ratios

    def weighted(
        self, found: BlockGaussian, pairs: int, rng: np.random.Generator
    ) -> tuple[Array, Weights]:
        """Return mirrored draws (draws, blocks, values), and the weights of each block.

        The product of the mean weights estimates the integral over its Laplace approximation.
        """
        # A Latin hypercube of the pairs, under which a block of one value is all but a quadrature.
        shape = (pairs, 1, *self._blocks.shape)
        strata = np.argsort(rng.random(shape), axis=0)
        z = special.ndtri((strata + rng.random(shape)) / pairs)
        z = np.concatenate([z, -z], axis=1).reshape(2 * pairs, *self._blocks.shape)
        peak, _ = self._f(found.centre)
        log_weights = np.array([self._log_ratios(found, peak, own) for own in z]).T
        outer = found.centre[self._blocks] + (found.root @ z[..., None])[..., 0]
        return outer, Weights(log_weights, copies=2)

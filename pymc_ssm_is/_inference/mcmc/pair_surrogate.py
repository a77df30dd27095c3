"""A surrogate for the likelihood where there are dozens of hyperparameters, or hundreds.

A full polynomial is out of reach there. But funnels and heavy tails mostly come from the priors,
which stay exact. In the kernel's own inputs the likelihood is nearly a sum: each series of a panel
reads one or two of them, and a coefficient that the data determine enters by a quadratic. So the
surrogate has a curve for each input, and a few products for each pair that interacts.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._arrays import Array, Ints
from ..._objective.curvature import hessian_sizes
from ..._ops.surrogates import DEGREE, Box, PairSurrogate

#: From points (points, inputs) to the log-likelihoods and their gradients.
Likelihoods = Callable[[Array], tuple[Array, Array]]

#: The degrees of the products for a pair that interacts strongly. Any other has only the first.
_PAIR_DEGREES = np.array([(1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1)])
#: Interactions, as correlations: all below the first are left out, and the second is strong.
_WEAK, _STRONG = 0.003, 0.02
#: The most pairs for each input, and the most strong ones.
_MOST_PAIRS, _MOST_STRONG = 25, 8
#: The surrogate serves within this many sds of each input's median.
_SDS = 6.0
#: It also serves this many times as far as any typical point is from there.
_MARGIN = 1.3
#: The `wall` that has the curvature of a normal law with twice that sd.
WALL = _SDS**2 / 8
#: An sd is taken as the log of itself plus this share of its median. The likelihood is flat as an
#: sd vanishes, and on that scale its long tail is a short stretch within the box.
_SHIFT = 0.5
#: It is fitted down to this share of its median. Far below, a factorisation loses its digits.
_SMALLEST = 0.01
#: Between the quartiles of a normal law lie this many sds.
_QUARTILES = 1.349
#: The step of a difference, as a share of that reach.
_STEP = 0.01
#: The most and the fewest points of the fit, and the equations that they give for each coefficient.
POINTS, _FEWEST_POINTS, _EQUATIONS_EACH = 256, 64, 6
#: How much wider than the posterior those points are spread at the most.
_WIDEST = 3.0
#: Keeps the normal equations regular, as a share of their diagonal.
_RIDGE = 1e-9
#: The points of the trial. An error of this sd over the posterior costs half of the draws.
TRIALS, _TOLERANCE = 32, 0.8


class _Box(Box):
    """The range in which the surrogate serves, and the scale on which it is fitted."""

    @classmethod
    def around(cls, points: Array, is_log: np.ndarray) -> "_Box":
        shift = np.where(is_log, _SHIFT * np.median(points, axis=0), 0.0)
        scaled = _logged(points, shift)
        low, middle, high = np.quantile(scaled, [0.25, 0.5, 0.75], axis=0)
        furthest = abs(scaled - middle).max(axis=0)
        reach = np.maximum(_SDS * (high - low) / _QUARTILES, _MARGIN * furthest)
        return cls(shift, middle, np.where(reach > 0, reach, 1.0))

    def widened(self, points: Array, widths: Array) -> Array:
        """Return scaled points that are so many times as far out. An sd stays positive."""
        middle = np.median(points, axis=0)
        with np.errstate(all="ignore"):
            as_sd = middle * np.maximum((points / middle) ** widths, _SMALLEST)
        wider = np.where(self.shift > 0, as_sd, middle + widths * (points - middle))
        return np.asarray(np.clip((_logged(wider, self.shift) - self.middle) / self.reach, -1, 1))

    def measure(self, exact: Likelihoods, t: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods at scaled points, and their gradients on that scale."""
        is_log = self.shift > 0
        shifted = self.middle + t * self.reach
        shifted[:, is_log] = np.exp(shifted[:, is_log])
        values, gradients = exact(shifted - self.shift)
        return values, gradients * self.reach * np.where(is_log, shifted, 1.0)


def _logged(points: Array, shift: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(shift > 0, np.log(points + shift), points)


def _products(exact: Likelihoods, box: _Box, moves: np.ndarray) -> Ints:
    """Choose the products (products, 4), by the Hessian at the middle of the box."""
    size = moves.size
    _, at_middle = box.measure(exact, np.zeros((1, size)))
    hessian = hessian_sizes(lambda t: box.measure(exact, t)[1] - at_middle, _STEP * moves)
    hessian = np.nan_to_num(hessian)
    # An input that the data hardly determine varies as its prior allows, which is as the box does.
    scale = np.sqrt(np.maximum(hessian.diagonal(), _SDS**2))
    strength = np.triu(hessian * moves / scale / scale[:, None], 1)
    one, other = np.nonzero(strength > _WEAK)
    strongest = np.argsort(-strength[one, other])[: _MOST_PAIRS * size]
    one, other = one[strongest], other[strongest]
    strong = min(np.count_nonzero(strength > _STRONG), _MOST_STRONG * size)

    own = np.flatnonzero(moves)
    blocks = [np.broadcast_arrays(own, p, own, 0) for p in range(1, DEGREE + 1)]
    for (p, q), count in zip(
        _PAIR_DEGREES, [one.size, *[strong] * len(_PAIR_DEGREES)], strict=False
    ):
        blocks.append(np.broadcast_arrays(one[:count], p, other[:count], q))
    return np.vstack([np.column_stack(x) for x in blocks])


def _regress(products: Ints, t: Array, slopes: Array) -> Array:
    """Return the coefficients whose gradients fit these best, above all near the middle."""
    values = chebyshev.chebvander(t, DEGREE)
    derivatives = chebyshev.chebvander(t, DEGREE - 1) @ chebyshev.chebder(np.eye(DEGREE + 1))
    weights = 1 / (1 + (_SDS / 2 * t) ** 2)
    weights *= weights.mean(axis=1, keepdims=True) ** 2
    a, p, b, q = products.T
    entries = [
        derivatives[:, a, p] * values[:, b, q] * weights[:, a],
        values[:, a, p] * derivatives[:, b, q] * weights[:, b],
    ]
    first_rows = t.shape[1] * np.arange(len(t))[:, None]
    rows = np.concatenate([first_rows + a, first_rows + b], axis=None)
    columns = np.tile(np.arange(len(products)), 2 * len(t))
    design = sparse.csc_array(
        (np.concatenate(entries, axis=None), (rows, columns)), (t.size, len(products))
    )
    normal = design.T @ design
    normal += sparse.diags_array(np.where(normal.diagonal() > 0, _RIDGE * normal.diagonal(), 1.0))
    # They are positive definite, so they need no pivoting, which would fill the factor in.
    factor = splu(
        sparse.csc_array(normal),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.asarray(factor.solve(design.T @ (slopes * weights).ravel()))


def fit_pairs(
    exact: Likelihoods, typical: Array, is_log: np.ndarray, rng: np.random.Generator
) -> PairSurrogate | None:
    """Return a surrogate around POINTS + TRIALS typical inputs, if one passes a trial on the last.

    The inputs marked `is_log` are positive, and taken on the log scale.
    """
    box = _Box.around(typical, is_log)
    moves = np.ptp(typical, axis=0) > 0
    products = _products(exact, box, moves)
    count = int(np.clip(_EQUATIONS_EACH * len(products) / moves.size, _FEWEST_POINTS, POINTS))
    t = box.widened(typical[:count], rng.uniform(1, _WIDEST, (count, 1)))
    values, slopes = box.measure(exact, t)
    is_sound = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
    if is_sound.sum() < count // 2 or not moves.any():
        return None
    coefficients = _regress(products, t[is_sound], slopes[is_sound])

    # The first product is the constant, which gradients do not tell.
    with_constant = np.vstack([np.zeros(products.shape[1]), products]).astype(np.uint32)
    surrogate = PairSurrogate(box.axes, with_constant, np.append(0.0, coefficients))
    trials = typical[POINTS:]
    errors = exact(trials)[0] - [value for value, _ in map(surrogate.compiled(), trials)]
    errors = errors[np.isfinite(errors)]
    if errors.size < TRIALS // 2:
        return None
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    surrogate.coefficients[0] = middle
    return surrogate if (high - low) / _QUARTILES < _TOLERANCE else None

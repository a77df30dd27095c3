"""The Laplace approximation and its gradient, from a joint density and its gradient alone.

With f the joint log density, x the latents at their mode and V'(-f_xx)V = I, the approximation is

    L = f + d/2 log(2 pi) + log |det V|.

Differences of PyMC's gradient along the columns v of V give the rest. The first give V'f_xz, where
z is all variables. The second, summed over v, give t = the gradient of tr(V'f_xx V) in z. Since the
mode moves by V V'f_xz,

    dL/dz = f_z + (t + t_x' V V'f_xz) / 2.

Nothing here comes from the package.
"""

import numpy as np

from .density import Value

#: The steps of the differences, in sds. Each balances truncation and rounding: the first for the
#: Hessian, which is then good to 1e-8, and the second for third derivatives, good to 1e-6.
_FINE, _COARSE = 1e-4, 1e-3
#: PyMC's gradient is noisy where large terms cancel, and second differences magnify that. Their
#: spread over these steps shows by how much.
_OTHER_STEPS = (0.7e-3, 1.4e-3, 2e-3)
#: If the Hessians from those two steps differ by more, the mode is at a kink or a bound.
_SMOOTH = 1e-6
#: The search takes its last step at this squared distance from the mode, in sds.
_CLOSE = 1e-12
#: A search that needs more steps, or more halvings of one, is running into a kink or a bound.
_MOST_STEPS, _HALVINGS = 40, 12


class _NoMode(Exception):
    """The search has not found a smooth mode."""


def _mode(f, x, d):
    """Climb by BFGS. Return the end, and a root of the inverse of the curvature there."""
    value, gradient = f(x)
    if not np.isfinite([value, *gradient[:d]]).all():
        raise _NoMode
    h = 1e-7
    curvature = np.array([gradient[:d] - f(x + h * e)[1][:d] for e in np.eye(d)]) / h
    if not np.isfinite(curvature).all():
        raise _NoMode
    sizes, axes = np.linalg.eigh(curvature)
    inverse = axes / np.maximum(abs(sizes), 0.1) @ axes.T  # uphill, concave or not
    for _ in range(_MOST_STEPS):
        step = inverse @ gradient[:d]
        length = gradient[:d] @ step
        if length < _CLOSE:
            return x + step, np.linalg.cholesky(inverse)
        for _ in range(_HALVINGS):
            new_value, new_gradient = f(x + step)
            rises = new_value >= value - 1e-13 * abs(value)
            if rises and np.isfinite(new_gradient[:d]).all():
                break
            step /= 3
        else:
            break
        change = gradient[:d] - new_gradient[:d]
        if change @ step > 0:
            left = np.eye(d) - np.outer(step, change) / (change @ step)
            inverse = left @ inverse @ left.T + np.outer(step, step) / (change @ step)
        x, value, gradient = x + step, new_value, new_gradient
    raise _NoMode


def _differences(f, x, directions):
    """Return the gradients a step ahead and a step behind, with a row for each direction."""
    return (np.array([f(x + sign * v)[1] for v in directions.T]) for sign in (1, -1))


def _laplace(f, x, measures_errors):
    """Return L, its gradient and its errors. The gradient of `f` starts with that by x."""
    d = x.size
    x, root = _mode(f, x, d)
    ahead, behind = _differences(f, x, _FINE * root)
    curvature = (behind - ahead)[:, :d] @ root / (2 * _FINE)
    V = root @ np.linalg.inv(np.linalg.cholesky((curvature + curvature.T) / 2)).T
    x = x + V @ (V.T @ f(x)[1][:d])

    value, gradient = f(x)

    def whole_gradient(h):
        ahead, behind = _differences(f, x, h * V)
        first = (ahead - behind) / (2 * h)
        t = (ahead + behind - 2 * gradient).sum(0) / h**2
        return gradient + 0.5 * (t + t[:d] @ V @ first), first[:, :d] @ V

    found, hessian = whole_gradient(_COARSE)
    if not abs(hessian + np.eye(d)).max() < _SMOOTH:
        raise _NoMode
    errors = np.zeros(found.size)
    for h in _OTHER_STEPS if measures_errors else ():
        errors = np.maximum(errors, 2 * abs(whole_gradient(h)[0] - found))
    return value + 0.5 * d * np.log(2 * np.pi) + np.linalg.slogdet(V)[1], found, errors


def laplace(density, point, latents, measures_errors=False):
    """Return the approximation around the mode that a search from a point finds, or else None."""
    real = density(point).gradient.keys()
    if not {*latents} <= real:
        return None
    order = [*latents, *(x for x in real if x not in latents)]

    def split(flat, names):
        ends = np.cumsum([point[x].size for x in names])
        parts = np.split(flat, ends[:-1])
        return {k: x.reshape(point[k].shape) for k, x in zip(names, parts, strict=True)}

    def f(x):
        value, gradient, _ = density(point | split(x, latents))
        return value, np.concatenate([gradient[x] for x in order], axis=None)

    try:
        with np.errstate(all="ignore"):
            start = np.concatenate([point[x] for x in latents], axis=None)
            value, gradient, errors = _laplace(f, start, measures_errors)
    except (_NoMode, np.linalg.LinAlgError):
        return None
    by_name = {k: x for k, x in split(gradient, order).items() if k not in latents}
    return Value(float(value), by_name, split(errors, order))

"""The Laplace approximation from PyMC's own joint density."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace


def dense_laplace(model, latents, point=None):
    """Newton steps on PyMC's joint density, with the Hessian from differences of its gradient."""
    values = [model.rvs_to_values[x] for x in latents]
    logp = model.logp([*latents, *model.observed_RVs, *model.potentials])
    if point is not None:  # the values of the other variables
        others = [x for x in model.value_vars if x not in values]
        given = {x: pt.constant(point[x.name], dtype=x.dtype) for x in others}
        logp = graph_replace(logp, given, strict=False)
    outputs = [logp, pt.concatenate([x.ravel() for x in pt.grad(logp, values)])]
    f = model.compile_fn(outputs, inputs=values, mode="FAST_COMPILE", point_fn=False)
    shapes = [tuple(x.shape.eval(mode="FAST_COMPILE")) for x in latents]
    ends = np.cumsum([int(np.prod(x)) for x in shapes])

    def at(x):
        return f(*(part.reshape(n) for part, n in zip(np.split(x, ends[:-1]), shapes, strict=True)))

    x = np.zeros(ends[-1])
    for _ in range(100):
        value, gradient = at(x)
        hessian = np.array([at(x + h)[1] - at(x - h)[1] for h in 1e-5 * np.eye(x.size)]) / 2e-5
        curvatures, axes = np.linalg.eigh(-hessian)
        step = axes @ (gradient @ axes / abs(curvatures))  # uphill, concave or not
        if gradient @ step < 1e-14 and curvatures.min() > 0:
            return value + 0.5 * (x.size * np.log(2 * np.pi) - np.linalg.slogdet(-hessian)[1])
        while not at(x + step)[0] >= value - 1e-10:
            step /= 2
        x = x + step
    raise AssertionError("the dense search found no mode")

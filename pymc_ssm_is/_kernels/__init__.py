"""The numerical work, in NumPy and Numba alone. Nothing here knows of PyMC or PyTensor.

`evaluate.evaluate` is the way in. It takes a model as two flat tables, and returns its likelihood,
the gradient and weighted paths. Each folder imports only from those listed after it:

- `posterior`: the log densities that NUTS calls directly, on top of `evaluate` or in its place.
- `regimes`: sums over discrete variables, with entries of their own.
- `general`: a second `evaluate`, for models that are not linear in their shocks.
- `precision`: sparse Cholesky factors, for `evaluate` and with entries of their own.
- `filters`: particle filters, and the Kalman filter forwards in time.
- `importance`: Gaussian approximations (Laplace, EIS, cross-entropy), and sampling from them.
- `dispatch`: how one kernel reaches another that is chosen at run time.
- `smoother`: the Kalman filter and smoother that all approximations rest on.
- `system`: the internal form of a model. Read `system.structures` first: it has the notation.
- `numerics`: vectors, special functions, random numbers and small matrices.
- `compile`: the decorators that compile and cache all of these.

Kernels are written as plain loops, since array expressions allocate and are slow to compile. They
raise nothing: a failure is one of `system.statuses`. A test written as `not a < b` is meant to
catch NaN too.
"""

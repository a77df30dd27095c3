"""The kernels as seen from Python and from PyTensor. There is no mathematics here.

- `fixed_seed_estimator`: a method, in the form that the likelihood kernel takes.
- `addresses`: which kernels serve a fixed-seed estimator and a model, compiled and listed in a
  table.
- `compiling`: several kernels compiled at once, on the spare cores.
- `program`: a model in that form, and the call from Python. `sample` and `fit` go this way.
- `precision_program`: a model as a sparse precision matrix, and the calls from Python.
- `likelihood`: the same call as a PyTensor Op, for `marginalize` and wherever `sample` must
  hand over to `pm.sample`.
- `regime_program`: the same two ways to the kernels that sum discrete variables out.
- `jax_callback`: such an Op under the JAX backend.
- `nutpie_models`: how nutpie calls a density, through Python or directly.
- `compiled_functions`: such a density, put together from kernels.
- `surrogates`, `transport`: some of those kernels, with their arrays.
- `covariance`: Ops for the roots of covariances, and for stationary ones.
- `own_generator`: calls that leave the user's Numba generator as it was.
"""

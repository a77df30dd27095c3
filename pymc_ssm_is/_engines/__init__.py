"""The ways to integrate the latents out, behind one interface, and the choice among them.

The layers above see only `interface` and `planning`. Each folder imports only from those after it:

- `planning`: which engines suit a model and a task, in the order in which to try them.
- `joint`: NUTS on the model as it stands, where no approximation serves.
- `nested`: Laplace's method over the latents that another engine has left.
- `regimes`: Markov chains and other discrete variables, summed out exactly.
- `nonlinear`: any smooth model, by the general form.
- `sparse`: linear Gaussian latents, by a sparse Cholesky factor of their precision.
- `kalman`: linear latents by the Kalman filter, and any others by particles.
- `common`: what those three share, since their forms all run in the likelihood kernel.
- `filtering`, `smoothing`, `diagnostics`, `likelihood`: the work behind that.
- `interface`: what an engine is asked, and what it answers. Read it first.
"""

"""The likelihood as a function of the hyperparameters, by a given method or a chosen one.

- `estimator`: a method applied to a model. It makes the jobs that the kernels run.
- `failures`: what it means when the kernels find no likelihood.
- `student_t_proposal`: the proposal for the precisions of Student-t shocks.
- `unconstrained`: the hyperparameters as one vector, with their priors and the kernel's inputs.
- `nested`: Laplace's method twice, for a series that scales another.
- `objective`: the log-likelihood or log posterior of that vector, with its gradient.
- `optimise`: its maximum.
- `curvature`: its scales and its Hessian, by differences of the gradient.
- `normal_approximation`: a first idea of the posterior, from its mode.
- `auto_method`: what method="auto" means.
- `nearby`: a usable start, where the initial point is none.
"""

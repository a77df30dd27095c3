"""The likelihood from the likelihood kernel, by a given method or a chosen one.

- `estimator`: a method applied to a model. It makes the fixed-seed estimators that the kernels run.
- `fixed_seed`: that with its random numbers fixed, as a function with a gradient.
- `failures`: what it means when the kernels find no likelihood, or a senseless one.
- `student_t_proposal`: the proposal for the precisions of Student-t shocks.
- `auto_method`: what method="auto" means.
- `unbiased`: estimates at many points, for the evidence.
- `survey`: a first look at the posterior of the hyperparameters.
"""

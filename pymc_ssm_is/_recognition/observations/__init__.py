"""The observed variables as terms: a scalar log density of a few signals each.

A *signal* is a number that is affine in the latents, such as the log of a Poisson rate. A *term* is
the log density of one observation, as an expression (`_density`) of its signals and of *raw
parameters*, which no latent changes. PyMC's own logp graph is read, so any distribution and any
link will do.

- `signs`: which parameters are never negative.
- `terms`: from an observed variable to its terms, and the choice of signals.
- `read_density`: a tensor graph read as one expression for all observations.
- `scalar_ops`: PyTensor's scalar Ops as expressions.
- `merge_terms`: one term for a row of observations that share their signals.
- `scan_rule`: the tracer's rule for `scan`. It is here because a nonlinear step becomes a term.
- `random_ops`: the draws in such a step, as elementwise operations.
- `transition_factors`: the density of such a step, for backward sampling.
"""

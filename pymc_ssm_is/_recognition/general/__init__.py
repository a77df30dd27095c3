"""From any smooth model to the tables of `_kernels.general`.

The tracer of `latents` stops where a tensor is not affine. This one goes on: it reads such a tensor
as an expression of a few signals, just as a density is read, and gives each element a node. So
convolutions, sums over time and nonlinear recursions need no code of their own.

- `loops`: the series that a Python loop has written out, value by value.
- `choice`: which variables are latents, if the Kalman filter can take none or not all.
- `tracer`: the tracer that makes nodes of functions.
- `rules`: the operations that mix elements, beyond those of `latents.linear_rules`.
- `matrices`: small factorisations and solves, written out element by element.
- `support`: whether a series without a transform is positive, or a share.
- `sums`: a Potential as a sum of terms.
- `network_graph`: the variables that the terms need, and who reads whom.
- `schedule`: the order of those variables.
- `clock`: the time of each observation, for a backtest.
- `tables`: the flat tables.
"""

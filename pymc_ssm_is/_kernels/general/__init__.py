"""The likelihood of any smooth model, by elimination along its network of scalar variables.

The Kalman filter needs latents that are linear in their shocks. Here a variable may be any function
of earlier ones. Each function is replaced by its tangent, and its curvature counts in proportion to
its adjoint. That is Newton's exact step, as in differential dynamic programming, at the cost of a
linear model with the same lags.

- `structures`: the tables and the workspace. Read it first: it has the notation.
- `ordering`: an order of the variables in which few are needed at once, and their slots.
- `interpreter`: a model's functions as lists of instructions, so that nothing is compiled for it.
- `functions`: those functions at given paths.
- `expansion`: the quadratic model around some paths.
- `tilts`: what that model needs besides, if it is around several paths.
- `elimination`: from that model to its integral, and to a chain of conditional laws.
- `paths`: draws from the chain, through the true functions.
- `mode`: Newton's method.
- `proposal`: the Laplace approximation, its improvement by EIS, and the reverse of both.
- `weights`: importance sampling of whole paths.
- `twisted`: a particle filter along the chain.
- `evaluate`: the way in.
"""

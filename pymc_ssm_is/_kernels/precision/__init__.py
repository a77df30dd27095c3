"""The latents by their sparse precision matrix, for models with much structure.

A Kalman filter must hold at once all that ties series together. A sparse factorisation may take the
latents in any order, so coefficients, shared trends and spatial fields cost little.

- `structures`: the tables and the workspace. Read it first: it has the notation.
- `analysis`: where the factor has entries.
- `cholesky`: the factorisation, solves, the entries of the inverse that are needed, and adjoints.
- `passes`: those in the place of the Kalman smoother, for all that is done at one point.

The others serve many points that lie close together, `lanes.WIDTH` at a time, and seek no mode:

- `gaussian_sites`: the density of the data, and the Gaussian sites that stand in for it.
- `gaussian`: the Gaussian posterior under those Gaussian sites, its likelihood and the gradient.
- `log_weight`: paths from that posterior, their weights, and a Markov chain that makes them exact.
- `cavities`: the density of each observation given all the others.
"""

"""A function of the hyperparameters as one vector, and its maximum. No engine is known here.

- `unconstrained`: the hyperparameters as one vector, with their priors and the kernel's inputs.
- `non_centred`: the transform by which that takes a hierarchy in standard units.
- `transported`: the same for a Gaussian series, in units that are learnt from the data.
- `curvature`: the scales and the Hessian of a function, by differences of its gradient.
- `optimise`: its maximum.
- `nuts`: one transition of NUTS, in Python.
- `discrete_profile`: proposals for its whole numbers, which take the others along.
- `nearby`: a usable start, where the initial point is none.
- `normal_approximation`: a first idea of the posterior, from its mode.
- `proposal`: a density that is close to that of some draws.
"""

"""Linear Gaussian latents by their sparse precision, for models with much structure.

At one point this is the common engine, with a Cholesky factor in place of the Kalman filter. Over a
posterior, parabolas are fitted once, at its centre. Each point then costs one factorisation and no
search, and weights, Markov moves or refitting remove the error.

- `engine`: which of the two serves each task.
- `parabolic`: the posterior of the hyperparameters under the parabolas, which NUTS samples.
- `reference`: the centre of that posterior, and the parabolas that suit it.
- `walkers`: Markov chains of exact paths.
- `carried_paths`: such paths from the centre, carried to each draw of a chain, and their weights.
- `exact_paths`: such paths at one point, or at each of some draws that keep their weights.
- `left_out`: the density of each observation given all the others, at many draws.
- `many_sites`: the likelihood where whole paths have uneven weights.
"""

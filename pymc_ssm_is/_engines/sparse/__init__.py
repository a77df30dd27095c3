"""Linear Gaussian latents by their sparse precision, for models with much structure.

At one point this is the common engine, with a Cholesky factor in place of the Kalman filter. Over a
posterior, Gaussian sites are fitted once, at its centre. Each point then costs one factorisation
and no search, and weights, Markov moves or refitting remove the error.

- `engine`: which of the two serves each task.
- `approximate`: the posterior of the hyperparameters under the Gaussian sites, which NUTS samples.
- `reference`: the centre of that posterior, and the Gaussian sites that suit it.
- `path_chains`: Markov chains of exact paths.
- `transported_draws`: such paths from the centre, transported to each draw of a chain, and their
  weights.
- `unbiased`: estimates of the likelihood from those, with their constant, for the evidence.
- `exact_paths`: such paths at one point, or at each of some draws that keep their weights.
- `left_out`: the density of each observation given all the others, at many draws.
- `many_sites`: the likelihood where whole paths have uneven weights.
"""

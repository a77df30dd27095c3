"""The posterior by way of the sparse precision of the latents, for models with much structure.

Parabolas stand in for the density of the data. They are fitted once, at the centre of the
posterior, so each point of a chain costs one factorisation and no search. Weights then remove their
error.

- `parabolic`: the posterior of the hyperparameters under the parabolas, which NUTS samples.
- `reference`: the centre of that posterior, and the parabolas that suit it.
- `pair_surrogate`: a stand-in for a likelihood of many inputs.
- `interpolated`: the posterior with that stand-in.
- `walkers`: a Markov chain of exact paths at that centre.
- `carried_paths`: those paths, carried to each draw of the hyperparameters, and their weights.
"""

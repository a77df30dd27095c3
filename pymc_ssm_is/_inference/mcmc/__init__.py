"""Markov chains over the hyperparameters, and the correction that makes them exact.

The chains run on a cheap approximation of the likelihood, the *target*. Each draw is then weighted
by an unbiased estimate over that approximation, and the same run gives its path of the latents.

- `options`: the keywords of `pm.sample`, checked and sorted.
- `starts`: where the user wants the chains to start.
- `choose_sampler`: on the Kalman route, the choice of the target and of the sampler.
- `chains`: what every sampler returns, and the checks on it.
- `nutpie_sampler`: NUTS by nutpie, on the objective itself. This is the usual way.
- `nutpie_models`: how nutpie calls a density, through Python or directly.
- `surrogate`: a polynomial that stands in for an objective of few dimensions.
- `pymc_sampler`: `pm.sample` on the marginal or joint model, for all that nutpie cannot do by
itself.
- `pmmh`: Metropolis-Hastings on a particle filter.
- `correction`: the importance correction.
"""

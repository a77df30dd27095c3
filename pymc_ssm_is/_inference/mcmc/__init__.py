"""Markov chains over the hyperparameters, and the correction that makes them exact.

The chains run on a cheap approximation of the likelihood, the *target*. Each draw is then weighted
by an unbiased estimate over that approximation, and the same run gives its path of the latents.

- `options`: the keywords of `pm.sample`, checked and sorted.
- `starts`: where the user wants the chains to start.
- `choose_sampler`: the choice of the sampler, and of any surrogate.
- `whitened_chains`: NUTS on the hyperparameters, or on a surrogate. This is the usual way.
- `transported_chains`: NUTS with a series among them, which it takes in standard units.
- `nutpie_sampler`: how both run nutpie.
- `surrogate`: a polynomial that stands in for an objective of few dimensions.
- `pair_surrogate`: a surrogate for a likelihood of many inputs.
- `interpolated`: the posterior with that surrogate.
- `on_threads`: work on several threads: the fit of either surrogate, and chains in Python.
- `gibbs`: NUTS with Metropolis steps in between, for discrete hyperparameters.
- `pymc_sampler`: `pm.sample` on the marginal or joint model, for all that nutpie cannot do alone.
- `independence`: Metropolis-Hastings on a costly likelihood that no surrogate fits.
- `pmmh`: Metropolis-Hastings on a particle filter.
- `correction`: the importance correction.
"""

"""Markov chains over the hyperparameters, and the correction that makes them exact.

The chains run on a cheap approximation of the likelihood, the *target*. Each draw is then weighted
by an unbiased estimate over that approximation, and the same run gives its path of the latents.

- `full_bayes`: all that `sample` does with a recognised model. Read it first.
- `routes`: what to integrate out, and with which engine.
- `by_route`: each route, from the model to exact draws.
- `precision_route`: the chains and the weights of that route, and what to do if they are poor.
- `general_route`: the same for the general form.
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
- `optional_groups`: what `idata_kwargs` asks for.
"""

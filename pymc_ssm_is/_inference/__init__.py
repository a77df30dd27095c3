"""The statistics behind the verbs, on a model that has been recognised.

Each folder imports only from those listed after it:

- `routes`: the ways to the posterior, and the choice among them.
- `mcmc`: chains over the hyperparameters, and the correction that makes them exact.
- `precision`: the posterior by way of a sparse precision matrix, for models with much structure.
- `backtesting`: forecasts from a rolling origin, and their scores.
- `predictive`: the future, and observations left out.
- `filtering`: the latents given the data so far.
- `fitting`: point estimates of the hyperparameters.
- `smoothing`: paths of the latents, given all the data.
- `diagnostics`: warnings of faults that the importance weights cannot show.
- `likelihood`: the likelihood as a function of the hyperparameters. All the others rest on it.

`many_series` fits one model to many data sets.
"""

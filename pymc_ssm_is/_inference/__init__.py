"""The statistics behind the verbs. They know the interface of the engines, and no engine itself.

Each folder imports only from those listed after it:

- `forecasting`: joint paths of the future.
- `evidence`: the marginal likelihood.
- `sampling`: full Bayes, by the first engine that serves.
- `mcmc`: chains over the hyperparameters, and the correction that makes them exact.
- `backtesting`: forecasts from a rolling origin, and their scores.
- `predictive`: observations left out, and the data so far.
- `fitting`: point estimates of the hyperparameters.
- `modes`: the other modes of the hyperparameters.
- `agreement`: the check that the density behind a result is the user's own.
- `smoothing`: paths of the latents, given all the data.

`many_series` fits one model to many data sets.
"""

"""The latents given the data so far.

The model is recognised again with *probes*: terms without a density, whose signals a filter reports
when their time comes (`_recognition.lowering.filter_probes`).

- `choose_filter`: the choice of a filter, and its run. Read it first.
- `summaries`: from the signals of the probes to statistics of the variables.
- `assumed_density`: a Kalman filter that matches moments, for panels and other large states.
- `eis_filter`: importance sampling that is refitted as the data arrive.
- `liu_west`: the filter that learns hyperparameters.
- `learned_values`: the hyperparameters of its particles.
- `smoothed_probes`: the same probes given all the data.
"""

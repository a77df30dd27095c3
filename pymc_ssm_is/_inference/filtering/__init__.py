"""The latents given the data so far.

The model is recognised again with *probes*: terms without a density, whose signals a filter reports
when their time comes (`_recognition.lowering.filter_probes`).

- `reports`: what `filter` and `residuals` return. Read it first.
- `choose_filter`: the choice of a filter, and its run.
- `summaries`: from the signals of the probes to statistics of the variables.
- `eis_filter`: importance sampling that is refitted as the data arrive.
- `windows`: one model in which only the data up to some time count.
- `liu_west`: the filter that learns hyperparameters.
- `learned_values`: the hyperparameters of its particles.
- `summed_cdf`: residuals for discrete families whose distribution function is a sum.
"""

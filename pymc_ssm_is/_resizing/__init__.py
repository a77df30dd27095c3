"""One model at another length: extended into the future, or put on other data.

PyMC can resize a model only if all its shapes follow from `pm.Data`. Here the graph itself shows
which axes grow together, so a model written with plain shapes can be forecast too.

- `axis_rules`: for each kind of node, which of its axes are linked.
- `resizer`: a copy of a graph with linked axes longer or shorter.
- `future_model`: the model over the past and the future, for `forecast`.
- `future_inputs`: the future data and labels that a user gives for it.
- `future_series`: draws of a series' future, given its past.
- `lags`: the arrays of a model that hold its own observations.
- `given_future`: a longer model that the user has built, in the same form.
- `overlap`: where the past lies in such a model.
- `data_sets`: a user's other data, checked against the model.
- `other_data`: the model on such data, for `fit_many`.
"""

"""Point estimates of the hyperparameters, and their errors.

- `empirical_bayes`: all that `fit` does with a recognised model.
- `search`: from the initial point to the maximum, with the checks on both.
- `standard_errors`: the standard errors, and the errors of simulation.
- `profile`: the profile log-likelihood, and its interval.
- `ignored`: what maximum likelihood leaves out of a model, and where that would mislead.
"""

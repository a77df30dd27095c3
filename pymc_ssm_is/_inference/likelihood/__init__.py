"""The marginal likelihood as a function of the hyperparameters."""

"""The marginal likelihood, with the hyperparameters integrated out too.

- `integral`: importance or bridge sampling over the hyperparameters. Read it first.
- `annealing`: the same over a whole series that is not integrated out.
- `proper_priors`: refuse a prior that has no normalising constant, and supply those PyMC lacks.
"""

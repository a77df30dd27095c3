"""Check that the density behind a result is the user's own, where that result lies.

- `compare`: our log density against PyMC's, at some points. Read it first.
- `points`: the points, from the draws or around an estimate.
- `pymc_density`: the terms of `model.logp()`, without compiling anything.
"""

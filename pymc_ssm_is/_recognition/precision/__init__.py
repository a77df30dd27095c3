"""From a network of latents and a set of terms, to the tables of `_kernels.precision`.

- `static_effects`: which Gaussian variables are integrated out beside the time series.
- `fields`: rules for the priors that are sparse in this form only: CAR, ICAR and zero sums.
- `coordinates`: the free coordinates, and every variable in terms of them.
- `prior`: the rows of the prior on those coordinates.
- `repeats`: sites and terms that occur many times, each kept once.
- `tables`: an order of the coordinates that keeps the factor sparse, and the tables.
- `system`: the same model for the kernels that work at one point.
- `starts`: other coordinates, for many walks that meet.
"""

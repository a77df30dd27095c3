"""Other modes of the hyperparameters, which no chain or ascent from one start would find.

The marginal likelihood is cheap and has few dimensions, so it can be searched over the priors.

- `search`: from one mode to all that are found. Read it first.
- `prior_draws`: the range over which to search.
- `lines`: the peaks along one hyperparameter, with the others at the mode.
- `images`: the mode with its signs changed, or its labels swapped.
- `screening`: what stands in for the search where there is no gradient.
- `report`: what the user is told.
"""

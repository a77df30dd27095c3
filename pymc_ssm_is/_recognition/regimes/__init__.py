"""From a model with discrete variables to the tables of `_kernels.regimes`.

- `variables`: which discrete variables have few values, and their elements numbered in one row.
- `centring`: a series that a chain shifts, in terms of their sum.
- `reader`: any tensor as one expression for each combination of the elements that it reads.
- `factors`: the densities and Potentials that read those variables, read in that way.
- `order`: the order in which the elements are summed out.
- `tables`: the instructions and the columns, as the kernels take them.
"""

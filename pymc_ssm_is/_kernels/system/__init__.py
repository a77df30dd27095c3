"""The internal form of a model: a linear system, with a log density on the signals that it reads.

- `structures`: what a system is, the notation of all kernels, and the tuples that they pass.
- `steps`: what one step of a system does to a vector or a matrix.
- `tables`: a whole model in two flat arrays, and how its systems are read from them.
- `statuses`: the ways in which an evaluation can fail.
"""

"""Sums over discrete variables of which each likelihood factor reads a few neighbours.

- `structures`: the notation, and the tables of a model. Read it first.
- `recursions`: the forward and the backward pass, and draws of the path.
- `factors`: the log factors of each step and their adjoints, from lists of instructions.
- `likelihood`: the ways in, which put those two together.
"""

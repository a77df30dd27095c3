"""Cheap approximations of a log posterior, which NUTS calls with no Python in between.

A surrogate takes a table of its arrays, a point and room for the gradient. It returns NaN where it
does not serve. It keeps no state, so all chains share one.

- `callbacks`: the C functions that nutpie calls.
- `polynomial`: the surrogate for a few dimensions.
- `pairs`: that for many, a sum over pairs of inputs, with exact priors.
- `array_table`: arrays by their addresses, since a C function gets only one pointer.
"""

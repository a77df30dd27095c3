"""Log posteriors that NUTS calls with no Python in between.

Each is put together from *functions*: kernels that take their state, a point and room for the
gradient, and return the value. A state is a named tuple of arrays and numbers, and may hold the
handles of other functions. It keeps nothing from one call to the next but counts, and serves one
thread at a time. A value of -inf says that the point is impossible, and NaN that the function does
not serve there.

- `callbacks`: the C functions that nutpie calls.
- `transport`: a change of variables under which a Gaussian series is nearly standard normal.
- `composites`: a function of a whitened vector, of a tape's outputs, or in Python.
- `likelihoods`: those of the engines.
- `polynomial`: the surrogate for a few dimensions.
- `pairs`: that for many, a sum over pairs of inputs.
- `handles`: how one function calls another.
"""

"""The engine that sums discrete variables out exactly.

- `engine`: its tasks. The likelihood and the paths come straight from the kernels.
- `laws`: the law of each window, given some or all of the data.
- `reports`: what those laws say of the model's variables, for the filter and the smoother.
- `series_modes`: moves between the modes of a series beside a chain.
- `left_out`: each observation given all the others.
"""

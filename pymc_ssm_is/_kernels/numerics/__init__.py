"""Small numerical tools that know nothing of state-space models.

- `vectors`: in-place operations on vectors, which never allocate.
- `lanes`: several problems side by side, in one register.
- `special`: `exp`, `log` and their relatives, in a form that vectorises.
- `incomplete`: the incomplete gamma and beta functions, with derivatives.
- `random`: random numbers as a function of a key and a counter.
- `covariance`: Cholesky factors of small matrices, and stationary covariances.
- `tape`: a small function and its gradient, from a list of scalar operations.
- `ordering`: the loops over a directed graph that recognition cannot vectorise.
"""

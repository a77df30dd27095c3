"""Numerical kernels. They know NumPy and Numba only; `system` gives the notation."""

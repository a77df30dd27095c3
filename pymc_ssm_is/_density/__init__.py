"""Observation log densities as scalar expressions: simplified, differentiated and compiled.

PyTensor's own derivatives of PyMC's densities lose all precision far from the mode, take many
seconds to compile, and partly run in object mode. These do not.

- `expression`: the expressions, and how to work one out with NumPy.
- `operations`: what each operation means, in compiled code and in NumPy.
- `algebra`: building expressions, and the identities that keep them accurate.
- `derivative`: symbolic derivatives.
- `instructions`: the same for the general form, whose functions are interpreted.
- `source`: the Numba source of a density, with all that the kernels ask of it.
"""

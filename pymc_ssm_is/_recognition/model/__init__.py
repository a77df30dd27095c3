"""The user's model as recognition sees it: a private copy, with its data, labels and densities.

- `snapshot`: the copy, and what can be asked of it.
- `named_dims`: a model that is written with `pymc.dims`, in ordinary tensors.
- `take_snapshot`: how it is made from a `pm.Model`.
- `conditioning`: free variables fixed at given values.
- `missing`: observed variables with gaps, and with masks.
- `noise_free`: the sd that stands in for none.
- `logp`: the log density and the distribution function of an observed variable.
- `labels`: the labels of dims, and those of a user's tables.
- `time_checks`: whether the labels of time are in order and evenly spaced.
- `pymc_patches`: two wrappers on PyMC, which watch for casts that change data.
- `gap_laws`: the laws of seen values and of gaps, where PyMC has only their joint density.
"""

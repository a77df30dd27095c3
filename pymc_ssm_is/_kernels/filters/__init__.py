"""Filters, which go forwards in time: by particles, and exactly for Gaussian observations.

- `particles`: a weighted set of particles, and the densities at them.
- `moves`: how particles move through one step.
- `resampling`: the schemes that choose parents.
- `genealogy`: a filter's error, read from its family tree.
- `guidance`: the look-ahead of the guided and the auxiliary filter.
- `twisting`: the twisting functions of a scalar state.
- `particle_filter`: one run of a filter. Read it first.
- `backward_sampling`: paths from the history of a run.
- `runs`: the runs that a request asks for, and the paths drawn from them.
- `learning`: the steps of a filter whose particles each have hyperparameters of their own.
- `forward_kalman`: the Kalman filter.
- `assumed_density`: that filter for other observations, by matching moments.
"""

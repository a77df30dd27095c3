"""From a network of latents and a set of terms, to the steps and tables of `_kernels.system`.

- `variables`: the finished network, as arrays.
- `clock`: the time of each term.
- `schedule`: the order of rows, shocks and sites, and the slot of each row.
- `combine`: one density for all terms, and the rule by which EIS integrates it.
- `packing`: the flat tables.
- `readout`: the way back, from the kernels' rows and shocks to the user's latents.
- `student_t`: the terms that hold the densities of Student-t shocks.
- `disturbances`: what is new in each value of a process.
- `filter_probes`: terms without a density, through which a filter reports variables.
- `initial_states`: which shocks start a latent, and when the data first read a diffuse one.
- `checks`: of the data, and of recognition itself.
"""

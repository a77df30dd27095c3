"""How one kernel reaches another that is chosen at run time, and what they pass each other.

The likelihood needs a method, a sampler, the passes of a smoother and a density. It calls each
through a table of addresses. So only the code that suits a model is ever compiled, and a new
density compiles nothing but itself.

- `problem`: the two tuples that a method receives, the problem and the request.
- `calls`: the table of addresses, and a kernel that calls each of its entries.
- `density_tasks`: what the generated density of a model can be asked to do.
- `columns`: the names of the positions in the arrays that pass between Python and the kernels.
- `roles`: what a term is to a filter.
"""

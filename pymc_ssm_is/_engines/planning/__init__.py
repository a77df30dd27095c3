"""Which engines suit a model and a task, in the order in which to try them.

- `planner`: the one place where that is decided. Read it first.
- `regimes`: the same for a model whose latents are all discrete. `planner_for` is the way in.
- `no_latents`: the same for a model that has nothing to integrate out.
- `summing`: when discrete variables are summed out, under any of the three.
- `forms`: the forms of one model, with more or fewer of its variables integrated out.
- `costs`: the counted work by which engines are compared.
- `account`: those choices in words, for `describe`.
"""

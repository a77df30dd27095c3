"""Which engines suit a model and a task, in the order in which to try them.

- `planner`: the one place where that is decided. Read it first.
- `no_latents`: the same for a model that has nothing to integrate out.
- `forms`: the forms of one model, with more or fewer of its variables integrated out.
- `costs`: the counted work by which engines are compared.
- `account`: those choices in words, for `describe`.
"""

"""NUTS on the model as it stands, where no approximation serves.

- `engine`: the target that integrates nothing out, and the latents at one point by `pm.sample`.
- `no_latents`: the other verbs, for a model that has nothing to integrate out.
"""

"""Which variables are latent, and each of them as a linear function of independent shocks.

The *tracer* follows a graph from a tensor back to the latents. At each node it tries the *rules* in
turn, and the first that knows the node returns the tensor as a `AffineMap`: a sparse linear
function of the variables of the `Network`. If none does, the latents that the tensor reads are *not
marginalised*.

To add a linear idiom, write a rule `(tracer, var) -> AffineMap | None` in `linear_rules`, and list
it in RULES there. It returns None for nodes that are not its business, gets its inputs from
`tracer.affine` (latent) and `tracer.coefficients` (not latent), and combines them with the methods
of `AffineMap` and of `tracer.network`. An Op that only moves elements about needs no rule, only its
name in `index_ops`.

- `affine_maps`: tensors as affine maps, and their coefficients.
- `network`: the shocks and nodes that the affine maps refer to.
- `tracer`: the walk from a tensor to its affine map.
- `linear_rules`: the rules for linear operations.
- `distribution_rules`: the rules for distributions and processes.
- `index_ops`: Ops that only move elements about.
- `selection`: which variables are tried as latents when the user names none.
"""

"""Which variables are latent, and each of them as a linear function of independent shocks.

The *tracer* follows a graph from a tensor back to the latents. At each node it tries the *rules* in
turn, and the first that knows the node returns the tensor as a `Form`: a sparse linear function of
the variables of the `Network`. If none does, the latents that the tensor reads are *declined*.

To add a linear idiom, write a rule `(tracer, var) -> Form | None` in `linear_rules`, and list it in
RULES there. It returns None for nodes that are not its business, gets its inputs from `tracer.form`
(latent) and `tracer.coefficients` (not latent), and combines them with the methods of `Form` and of
`tracer.network`. An Op that only moves elements about needs no rule, only its name in `index_ops`.

- `forms`: tensors as linear forms, and their coefficients.
- `network`: the shocks and nodes that the forms refer to.
- `tracer`: the walk from a tensor to its form.
- `linear_rules`: the rules for linear operations.
- `distribution_rules`: the rules for distributions and processes.
- `index_ops`: Ops that only move elements about.
- `selection`: which variables are tried as latents when the user names none.
"""

"""Warnings of faults that the importance weights cannot show.

- `multimodality`: a second mode of the latents, or a proposal that has left the first.
- `soundness`: a model in the general form that no proposal around a mode can serve.
- `degeneracy`: a particle filter that has lost the state.
- `prior_conflict`: a start whose prior is far from the data.
- `checked_estimate`: one estimate of the likelihood, with all the checks that apply.
- `precision`: observations so exact, or a recursion so unstable, that the digits run out.
"""

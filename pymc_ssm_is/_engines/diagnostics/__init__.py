"""Warnings of faults that the importance weights cannot show.

- `multimodality`: a second mode of the latents.
- `degeneracy`: a particle filter that has lost the state.
- `prior_conflict`: a start whose prior is far from the data.
- `precision`: observations so exact that the digits run out.
- `densities`: the joint log density at a mode, which is checked against PyMC's.
- `checked_estimate`: one estimate of the likelihood, with all the checks that apply.
"""

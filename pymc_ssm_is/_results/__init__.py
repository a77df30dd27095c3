"""Between plain arrays and what users hold: their parameters on the way in, ArviZ on the way out.

- `user_params`: the hyperparameter values that a user gives, as a dict or as a result.
- `derived`: the Deterministics and the gaps, from the hyperparameters and the latents.
- `forward_sampling`: draws from a distribution of the model, for many values of its parents.
- `elements`: a few elements of a tensor, without the others.
- `bridge`: a normalising constant by bridge sampling.
- `weights`: importance weights, with their diagnostics.
- `to_frame`: a result as one long table.
- `arviz_groups`: arrays laid out as the groups of a result, and the format of saved ones.
"""

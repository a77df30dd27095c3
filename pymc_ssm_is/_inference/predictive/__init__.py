"""What the model says of data that it has not seen: the future, and observations left out.

- `future_draws`: draws of the future of an extended model.
- `future_observations`: its observations and Deterministics, given the future latents.
- `auxiliary`: the residuals given all other data, for outliers and breaks.
- `leave_one_out`: the density of each observation given all the others.
- `loo_cavity`: that density from one Gaussian approximation, which is the usual way.
- `loo_general`: what that needs of the general form.
- `loo_draws`: draws of each observation given all the others.
"""

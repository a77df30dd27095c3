"""Joint paths of the future, for a model that is extended by steps or built longer by the user.

- `by_steps`: a forecast of the model that `_resizing` has extended.
- `longer_model`: a forecast with `future=`, and the choice among its three ways.
- `same_past`: the check that such a model agrees with the shorter one.
- `past_draws`: the draws that a forecast starts from.
- `continuation`: the new elements of the free variables, given the old.
- `future_observations`: the observations and Deterministics, given all free variables.
- `future_draws`: all that in chunks, and laid out as groups.
"""

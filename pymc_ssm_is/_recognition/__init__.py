"""From a PyMC model to the internal form that the kernels take.

`recognise.recognise` is the way in, and returns a `StateSpace`. On the way `build` goes through the
four folders in turn:

1. `model`: take a private copy of the user's model.
2. `latents`: write each latent as a linear function of independent shocks.
3. `observations`: write each observation's log density as a function of a few signals.
4. `lowering`: put all that into steps, and write the flat tables.

`precision` can take the place of the last step. What the Kalman filter cannot take
goes through `general` instead.

- `recognise`: settle on the latents, and keep the last few results.
- `build`: the internal form, for a given set of latents.
- `variable_roles`: which of the other variables are hyperparameters.
- `partition`: the roles of all variables, and what follows from the hyperparameters alone.
- `state_space`: the internal form, as the layers above use it.
- `random_effects`: which of the hyperparameters `fit` integrates out too.
- `sparse_space`: the second internal form, by the sparse precision of the latents.
- `general_space`: the third, for any smooth model.
- `regime_space`: the fourth, for discrete variables, by way of the folder `regimes`.
- `gaussian_block`: a series among the hyperparameters, and the model cut where that is read.
- `observed_series`: an observed AR or GARCH, with a density for each time.
- `windows`: a form in which only the data up to some time count.
- `marginal_model`: back to a PyMC model over the hyperparameters.
- `taping`: the graphs of the priors, as a list of scalar operations.
"""

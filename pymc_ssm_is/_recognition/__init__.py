"""From a PyMC model to the internal form (`state_space.recognise`), and back to a marginal model."""

"""From a PyMC model to the internal form (see `state_space`), and back to a marginal model."""

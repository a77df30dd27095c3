"""From a PyMC model to the internal form (see `recognise`), and back to a marginal model."""

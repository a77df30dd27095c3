"""A private copy of the PyMC model, with its data and labels."""

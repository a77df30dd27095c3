"""Latent processes, as PyMC distributions."""

"""Paths of the latents, given all the data."""

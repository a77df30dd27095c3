"""The latents at each time, given the data so far."""

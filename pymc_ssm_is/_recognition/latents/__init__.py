"""The latents as a linear network of independent shocks."""

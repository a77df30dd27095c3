"""Markov chains over the hyperparameters, and the correction that makes them exact."""

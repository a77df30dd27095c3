"""What the engines share whose forms run in the likelihood kernel.

- `engine`: each task, by the kernel's methods.
- `target`: the posterior for Markov chains, with a search for the mode at each point.
"""

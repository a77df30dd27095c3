"""Paths of the latents, given all the data.

- `paths`: the groups at one point, and one path for each of some draws.
- `resmoothing`: all that `smooth` does with a recognised model.
"""

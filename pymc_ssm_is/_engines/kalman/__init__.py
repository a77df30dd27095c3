"""Linear latents by the Kalman filter, and any other process by particles.

- `engine`: the common engine, which in this form can also take the data in turn.
"""

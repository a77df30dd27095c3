"""Laplace's method over the latents that an *inner* engine has left among its hyperparameters.

Those *outer* latents scale others: a volatility, or pooled step sizes. The joint mode of such a
product lies far from its mass, since a large scale lets the other factor shrink to nothing. With
the inner latents integrated out first, it does not.

- `engine`: each task, from those of the inner engine.
- `laplace`: the approximation, its gradient, and weighted draws from it.
- `blocks`: sets of outer values that are independent of each other.
"""

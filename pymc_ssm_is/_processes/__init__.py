"""The ready-made processes, which a user puts into a PyMC model.

All but the last two are one distribution with different matrices, so recognition needs one rule for
them. To add a process, write a function as in `structural`: make its `Axes`, build its transition
and the root of its noise, pass them to `registration.register`, and return `Axes.name_series`.

- `linear_gaussian_rv`: that one distribution, with its draws and its density for PyMC.
- `linear_gaussian`: its public form, `LinearGaussian`.
- `registration`: what the ready-made processes share.
- `structural`: levels, trends, seasons, cycles and drifting coefficients.
- `autoregressive`: ARMA and VAR.
- `matern`: Gaussian processes on any times.
- `markov`: a process of any law, for particle methods.
- `regimes`: a Markov chain on a few values.
"""

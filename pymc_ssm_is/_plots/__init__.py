"""Pictures of results. They read results only, and return Matplotlib axes.

Matplotlib's `pyplot` is imported only when something is drawn.

- `regimes`: the probabilities of a Markov chain, which `bands` draws too.
- `panels`: series over time, and the axes that each is drawn on.
- `bands`: the states and a forecast.
- `residuals`: the checks of residuals.
- `profile`: a profile log-likelihood.
- `weights`: the tail of the importance weights.
"""

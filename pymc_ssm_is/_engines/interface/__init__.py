"""What the layers above may ask of an engine, and what they get.

- `protocol`: an engine, its likelihood, and the target that it gives to Markov chains.
- `plan`: a task, and the loop that tries the engines for it in turn.
- `estimate`: an estimate of the log-likelihood, as the user gets it.
- `chains`: draws of the hyperparameters, and the checks on them.
- `densities`: an engine's joint log density on a few paths.
- `filters`: what an engine that takes the data in turn reports.
"""

"""Full Bayes, by the first engine that serves. The chains are those of `mcmc`.

- `full_bayes`: all that `sample` does with a recognised model. Read it first.
- `posterior`: one engine's chains and their weights, and what to do if those are poor.
- `optional_groups`: what `idata_kwargs` asks for.
"""

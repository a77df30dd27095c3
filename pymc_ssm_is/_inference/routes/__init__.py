"""The ways to the posterior: `sample` tries the cheapest first, and another if that fails.

A route decides what is integrated out, and by which engine. The chains are those of `mcmc`.

- `full_bayes`: all that `sample` does with a recognised model. Read it first.
- `choose_route`: what to integrate out, and with which engine.
- `by_route`: each route, from the model to exact draws.
- `precision_route`: the chains and the weights of that route, and what to do if they are poor.
- `general_route`: the same for the general form.
- `optional_groups`: what `idata_kwargs` asks for.
"""

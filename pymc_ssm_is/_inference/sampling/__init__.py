"""Full Bayes, by the first engine that serves. The chains are those of `mcmc`.

- `full_bayes`: all that `sample` does with a recognised model. Read it first.
- `posterior`: one engine's chains and their weights, and what to do if those are poor.
- `heaviest_mode`: the target centred on that mode, and the check that no other is missed.
- `interrupted`: the draws that were finished at a Ctrl-C.
- `optional_groups`: what `idata_kwargs` asks for.
"""

"""What a long computation needs around it. There is no statistics here.

- `seeds`: random number generators, and seeds for the kernels.
- `threads`: calls of the kernels, spread over threads.
- `executors`: one task on many items, in other processes or on a cluster.
- `interrupts`: Ctrl-C that keeps the work so far.
- `pickling`: a model as bytes for those processes, with its own distributions.
- `memory`: how much may be held at once.
- `progress`: progress bars.
- `warning_filters`: the user's filters, kept safe from threads.
"""

"""Unroll a PyTensor graph into the scalar operations of `_kernels.numerics.tape`.

Each tensor becomes an array of slot numbers. An Op that only moves elements is done on those
numbers, once, and leaves no operation behind.

- `record`: from a graph to its tape.
- `rules`: each Op in terms of the tape's operations.
- `matrices`: the same for factorisations and solves.
- `recorder`: the slots, the list of operations, and the finished tape.
"""

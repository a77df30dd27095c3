"""PyTensor graphs worked out with NumPy, so that nothing is compiled.

- `batched_indices`: indexing in a vectorised graph, without a loop.
- `numpy_ops`: one node as a NumPy function.
- `shapes`: whether the shape of a tensor is fixed.
- `evaluator`: the values and shapes of a graph at one point, and copies of graphs.
- `codegen`: a whole graph as a Python function, for one point or for many draws.
- `stabilised`: PyTensor's stabilising rewrites, once a graph has overflowed without them.
- `jumps`: what a graph reads, and the inputs in which it has no gradient.
- `lock`: the lock under which graphs are built.
"""

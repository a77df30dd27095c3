"""PyTensor graphs worked out with NumPy, so that nothing is compiled.

- `numpy_ops`: one node as a NumPy function.
- `evaluator`: the values and shapes of a graph at one point, and copies of graphs.
- `codegen`: a whole graph as a Python function, for one point or for many draws.
- `jumps`: what a graph reads, and the inputs in which it has no gradient.
"""

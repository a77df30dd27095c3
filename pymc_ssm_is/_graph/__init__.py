"""PyTensor graphs worked out with NumPy, so that nothing is compiled."""

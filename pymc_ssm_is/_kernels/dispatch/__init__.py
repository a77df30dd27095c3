"""Kernels: dispatch."""

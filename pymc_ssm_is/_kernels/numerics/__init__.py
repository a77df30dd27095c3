"""Kernels: numerics."""

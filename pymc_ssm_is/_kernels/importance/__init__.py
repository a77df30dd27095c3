"""Kernels: importance."""

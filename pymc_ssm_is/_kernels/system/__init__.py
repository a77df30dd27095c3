"""Kernels: system."""

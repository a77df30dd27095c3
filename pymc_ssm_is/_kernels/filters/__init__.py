"""Kernels: filters."""

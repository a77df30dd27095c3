"""Kernels: smoother."""

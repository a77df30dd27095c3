"""Threads, executors, progress bars and memory."""

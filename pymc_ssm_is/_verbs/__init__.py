"""The public functions, one to a file.

Each checks its arguments, has the model recognised, and hands it to `_inference`.
"""

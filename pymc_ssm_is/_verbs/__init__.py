"""The public functions, one to a file but for the pair in `many`.

Each checks its arguments, has the model recognised, and hands it to `_inference`.
"""

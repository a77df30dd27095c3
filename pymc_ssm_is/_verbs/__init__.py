"""The public functions. Each checks its arguments, calls `_inference`, and returns a result."""

"""The same model at another length or on other data."""

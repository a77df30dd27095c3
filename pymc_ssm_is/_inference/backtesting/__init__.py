"""Forecasts from a rolling origin, and their scores."""

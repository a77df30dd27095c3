"""Forecasts from a rolling origin, and their scores.

- `all_origins`: every origin in turn, and the table of their scores. Read it first.
- `rolling_origin`: the forecasts from one origin.
- `leaks`: checks that no forecast sees data past its origin.
- `scoring_rules`: the scores that need only draws.
- `log_scores`: the log predictive density.
"""

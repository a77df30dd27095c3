"""The parts from which the builders put their models together.

- `priors`: priors that a user can replace by name.
- `families`: the law of the counts.
- `weekdays`: effects of the day of the week, and of holidays.
- `truncation`: the share of the latest reports that is known.
- `trends`: the log of the reproduction number.
- `lag_weights`: a generation time or a delay, with any priors.
- `infections`: the renewal equation.
- `branching`: the same for infections with noise of their own.
"""

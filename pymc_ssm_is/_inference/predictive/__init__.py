"""What the model says of data that it has not seen: the next, and observations left out.

- `feedback`: draws of observations that read their own past.
- `filter_reports`: what `filter` returns, and the residuals given all earlier data.
- `summed_cdf`: residuals for discrete families whose distribution function is a sum.
- `auxiliary`: the residuals given all other data, for outliers and breaks.
- `leave_one_out`: the density of each observation given all the others.
- `loo_draws`: draws of each observation given all the others, where only paths can give them.
"""

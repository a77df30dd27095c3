"""Paths of the latents, given all the data.

- `forms`: which form of a model a verb works on, where it has two.
- `at_point`: many weighted paths at one value of the hyperparameters.
- `nested_paths`: the same where one series scales another.
- `moments`: the means and sds of such paths, and the error of the means.
- `per_draw`: one path for each of many values, with an unbiased estimate of its likelihood.
- `choose_smoother`: which of the two suits some draws.
- `resmoothing`: new paths for a result that a user brings.
"""

"""The latents given all the data, from the likelihood kernel.

- `weighted_paths`: many weighted paths at one value of the hyperparameters.
- `moments`: the means and sds of such paths, and the error of the means.
- `per_draw`: one path for each of many values, with an unbiased estimate of its likelihood.
- `cavities`: the density of each observation given all the others, from a Gaussian approximation.
- `outliers`: that density where the approximation does not reach.
- `replicates`: draws of each observation given all the others.
"""

"""The likelihood by importance sampling, and its gradient.

Three things happen in one evaluation. The *mode search* finds the Laplace approximation to the
posterior of the states. A *method* may then improve that proposal, in a fixed number of rounds. A
*sampler* at last draws paths from it and weights them; the mean weight estimates the likelihood.
With the random numbers held fixed each of these is smooth, so each has a reverse twin, and the
gradient is that of the very number returned.

- `approximation`: what a Gaussian approximation is, and how one is revised. Read it first.
- `laplace`: the mode search.
- `eis`: the rounds of efficient importance sampling. With none, it is the Laplace method.
- `eis_scalar`, `eis_general`: the two regressions by which a round of EIS is fitted.
- `cross_entropy`: the cross-entropy method.
- `sampler`: weighted paths from a Gaussian proposal.
- `student_t`: weighted paths from a mixture of such proposals, for Student-t shocks.
"""

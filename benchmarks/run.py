"""Time this package beside its peers, in one run and on one thread, and check that they agree.

    python benchmarks/run.py [section ...]

It installs nothing, and says how to get a missing peer. Only ratios carry over to another machine.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"  # before NumPy loads, and for R

import logging
import platform
import sys

import forecasts
import gradients
import growth
import likelihoods
import pymc as pm
import regimes
import safeguards
import sampling
import structured
import verbs

SECTIONS = {
    "everyday": structured.everyday_models,
    "hard": structured.hard_models,
    "nonlinear": structured.nonlinear_models,
    "disguised": structured.disguised_models,
    "larger": structured.larger,
    "cores": structured.two_cores,
    "tmb": gradients.beside_tmb,
    "tmb_nonlinear": gradients.nonlinear_beside_tmb,
    "extras": gradients.beside_extras,
    "gradient": gradients.beside_the_value,
    "variance": likelihoods.variance,
    "fit": likelihoods.fit,
    "bootstrap": likelihoods.bootstrap,
    "methods": likelihoods.methods,
    "sampling": sampling.sampling,
    "scaling": growth.scaling,
    "matern": growth.matern,
    "start": growth.start,
    "many": growth.many,
    "safeguards": safeguards.cost,
    "verbs": verbs.all_parts,
    "forecasts": forecasts.all_parts,
    "regimes": regimes.all_parts,
}
#: A part of a section can be named too.
CHOICES = SECTIONS | verbs.PARTS

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - CHOICES.keys():
        raise SystemExit(f"Unknown sections {unknown}. Choose from: {', '.join(CHOICES)}")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}, Python {platform.python_version()}, {platform.machine()}")
    for section in sys.argv[1:] or SECTIONS:
        CHOICES[section]()

"""What the check against PyMC and the search for other modes add to a call, in CPU time."""

import contextlib
from collections import Counter
from functools import partial
from unittest import mock

import everyday
from structured import ours
from tools import cpu_timed, header, row

import pymc_ssm_is as ssm
from pymc_ssm_is._inference.agreement.compare import Comparison
from pymc_ssm_is._inference.fitting import search
from pymc_ssm_is._inference.sampling import heaviest_mode, posterior

PARTS = {
    "density": [(Comparison, "__init__"), (Comparison, "_check"), (posterior, "at_bounds")],
    "modes": [(heaviest_mode, "_search"), (search, "_highest")],
}
#: The fastest of so many calls counts. The first compiles.
RUNS = 4


def _by_part(verb, model):
    """Return the seconds of one call, and of each part within it."""
    seconds = Counter()

    def counting(part, function):
        def counted(*args, **kwargs):
            answer, taken = cpu_timed(function, *args, **kwargs)
            seconds[part] += taken
            return answer

        return counted

    with contextlib.ExitStack() as patches:
        for part, places in PARTS.items():
            for owner, name in places:
                counted = counting(part, getattr(owner, name))
                patches.enter_context(mock.patch.object(owner, name, counted))
        _, whole = cpu_timed(verb, model)
    return whole, seconds["density"], seconds["modes"]


def cost():
    verbs = {"sample": ours, "fit": partial(ssm.fit, random_seed=1, progressbar=False)}
    header("Model", "verb", "whole, s", "density, s", "modes, s", "both over the rest")
    for name, build in everyday.MODELS.items():
        for verb_name, verb in verbs.items():
            whole, density, modes = min(_by_part(verb, build()) for _ in range(RUNS))
            row(
                name,
                verb_name,
                whole,
                density,
                modes,
                (density + modes) / (whole - density - modes),
            )

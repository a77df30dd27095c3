"""`ssm.sample` on models with much structure: beside nutpie, on more data, and on two cores."""

import sys
import warnings
from typing import NamedTuple

import arviz as az
import everyday
import hard
import nonlinear
import numpy as np
import nutpie
from growth import in_new_process, megabytes
from scipy import stats
from tools import cpu_timed, header, one_core, row, timed

import pymc_ssm_is as ssm

CHAINS = {"draws": 1000, "tune": 500, "chains": 2}
#: By nutpie's mass matrix, the seconds after which it counts as giving no result.
PATIENCE = {"diag": 240, "low_rank": 60}
#: A model, the argument that sets its size, and sizes that grow tenfold.
SIZES = [
    ("stores", "series", (20, 200, 2000)),
    ("pooled", "n", (100, 1000)),
    ("pooled", "series", (20, 200, 2000)),
    ("spline", "rows", (10**4, 10**5, 10**6)),
    ("regression", "n", (10**3, 10**4)),
]


def ours(model, **options):
    return ssm.sample(
        model=model, random_seed=1, progressbar=False, **CHAINS | {"cores": 1} | options
    )


def theirs(compiled, adaptation, **options):
    settings = CHAINS | {"cores": 1, "seed": 1, "progress_bar": False} | options
    sampler = nutpie.sample(compiled, adaptation=adaptation, blocking=False, **settings)
    try:
        return sampler.wait(timeout=PATIENCE[adaptation])
    except TimeoutError:
        sampler.cancel()
        return None


def compile_ours(model):
    with warnings.catch_warnings(action="ignore"):
        ours(model, draws=20, tune=20)


def least_ess(result, names):
    sizes = az.ess(result, var_names=names)
    return min(float(sizes[name].min()) for name in names)


def largest_gap(a, b, names):
    """Return the largest difference between two posterior means, in standard errors."""
    gaps = []
    for name in names:
        means = [x.posterior[name].mean(["chain", "draw"]).to_numpy() for x in (a, b)]
        errors = [az.mcse(x, var_names=[name])[name].to_numpy() for x in (a, b)]
        gaps.append(np.nanmax(abs(means[0] - means[1]) / np.hypot(*errors)))
    return max(gaps)


class Run(NamedTuple):
    result: object
    seconds: float
    #: Effective draws for each second.
    rate: float

    @classmethod
    def of(cls, result, seconds, names):
        return cls(result, seconds, 0.0 if result is None else least_ess(result, names) / seconds)

    @property
    def cell(self):
        """The rate, with any divergences in brackets."""
        if self.result is None:
            return "none"
        divergences = int(self.result.sample_stats["diverging"].sum())
        rate = f"{self.rate:,.0f}" if self.rate >= 100 else f"{self.rate:.2g}"
        return f"{rate} ({divergences})" if divergences else rate


def by_nutpie(build, names):
    """Return a run with each mass matrix. Both count the one compilation, from a warm cache."""
    try:
        theirs(nutpie.compile_pymc_model(build()), "diag", draws=5, tune=5)
    except Exception as error:  # as for a sum of more than 32 variables, or data without noise
        print(f"nutpie failed: {str(error).splitlines()[0]}", file=sys.stderr)
        return [Run.of(None, 0.0, names) for _ in PATIENCE]
    with one_core():
        compiled, first = cpu_timed(nutpie.compile_pymc_model, build())
        runs = [cpu_timed(theirs, compiled, x) for x in PATIENCE]
    return [Run.of(result, first + seconds, names) for result, seconds in runs]


def beside_nutpie(models):
    """Take the CPU time of whole calls on new models, after a short run of each that compiles."""
    header("Model", "ours, s", "ESS/s", "diagonal", "low-rank", "ratio", "largest gap in se")
    ratios = []
    for name, build in models.items():
        names = [x.name for x in build().free_RVs]
        compile_ours(build())
        with one_core():
            own = Run.of(*cpu_timed(ours, build()), names)
        peers = by_nutpie(build, names)
        best = max(peers, key=lambda x: x.rate)
        compared = ["", ""]
        if best.result is not None:
            ratios.append(own.rate / best.rate)
            compared = [ratios[-1], largest_gap(own.result, best.result, names)]
        row(name, own.seconds, own.cell, *(x.cell for x in peers), *compared)
    if ratios:
        row("geometric mean", "", "", "", "", stats.gmean(ratios), "")


def hard_models():
    beside_nutpie(hard.MODELS)


def everyday_models():
    beside_nutpie(everyday.MODELS)


def nonlinear_models():
    beside_nutpie(nonlinear.NONLINEAR)


def disguised_models():
    beside_nutpie(nonlinear.DISGUISED)


def one_size(name, argument, size):
    """Print the seconds and the megabytes of one call, which keeps the hyperparameters only."""
    compile_ours(everyday.MODELS[name]())
    model = everyday.MODELS[name](**{argument: size})
    before = megabytes("VmRSS")
    _, seconds = timed(ours, model, var_names=[])
    print(seconds, megabytes("VmHWM") - before)


def larger():
    header("Model", "Size", "seconds", "memory, MB", "each over the row before")
    for name, argument, sizes in SIZES:
        before = None
        for size in sizes:
            code = f"import structured; structured.one_size({name!r}, {argument!r}, {size})"
            now = np.array(in_new_process(code)[0].split(), dtype=float)
            ratios = "" if before is None else ", ".join(f"{x:.1f}" for x in now / before)
            row(name, f"{argument} = {size:,}", *now, ratios)
            before = now


def two_cores():
    header("Model", "one core, s", "two cores, s", "ratio")
    models = everyday.MODELS | {"stores, 400 series": lambda: everyday.stores(series=400)}
    for name, build in models.items():
        compile_ours(build())
        with one_core():
            _, one = timed(ours, build())
        _, two = timed(ours, build(), cores=2)
        row(name, one, two, one / two)

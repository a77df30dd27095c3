"""`ssm.sample` on models with much structure: beside nutpie, on more data, and on two cores."""

import sys
import warnings

import arviz as az
import everyday
import nonlinear
import numpy as np
import nutpie
from growth import in_new_process, megabytes
from scipy import stats
from tools import header, one_core, row, timed

import pymc_ssm_is as ssm

CHAINS = {"draws": 1000, "tune": 500, "chains": 2}
#: The seconds after which nutpie counts as giving no result.
PATIENCE = 240
#: A model, the argument that sets its size, and sizes that grow tenfold.
SIZES = [
    ("stores", "series", (40, 400)),
    ("pooled", "n", (100, 1000)),
    ("pooled", "series", (20, 200)),
    ("spline", "rows", (10**4, 10**5, 10**6)),
    ("regression", "n", (10**3, 10**4)),
]


def ours(model, **options):
    return ssm.sample(
        model=model, random_seed=1, progressbar=False, **CHAINS | {"cores": 1} | options
    )


def theirs(model, **options):
    settings = CHAINS | {"cores": 1, "seed": 1, "progress_bar": False} | options
    sampler = nutpie.sample(nutpie.compile_pymc_model(model), blocking=False, **settings)
    try:
        return sampler.wait(timeout=PATIENCE)
    except TimeoutError:
        sampler.cancel()
    except RuntimeError as error:  # as for a sum of more than 32 variables
        print(f"nutpie failed: {str(error).splitlines()[0]}", file=sys.stderr)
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


def beside_nutpie(models):
    """Time whole calls on new model objects, after a short run of each that compiles."""
    header(
        "Model",
        "ours, s",
        "ESS/s",
        "nutpie, s",
        "ESS/s",
        "divergences",
        "ratio",
        "largest gap in se",
    )
    ratios = []
    for name, build in models.items():
        names = [x.name for x in build().free_RVs]
        compile_ours(build())
        theirs(build(), draws=5, tune=5)
        with one_core():
            (a, a_seconds), (b, b_seconds) = timed(ours, build()), timed(theirs, build())
        if b is None:
            row(name, a_seconds, least_ess(a, names) / a_seconds, "no result", "", "", "", "")
            continue
        rates = least_ess(a, names) / a_seconds, least_ess(b, names) / b_seconds
        ratios.append(rates[0] / rates[1])
        divergences = ", ".join(str(int(x.sample_stats["diverging"].sum())) for x in (a, b))
        gap = largest_gap(a, b, names)
        row(name, a_seconds, rates[0], b_seconds, rates[1], divergences, ratios[-1], gap)
    if ratios:
        row("geometric mean", "", "", "", "", "", stats.gmean(ratios), "")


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

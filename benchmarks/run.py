"""Time this package beside its peers, in one run and on one thread, and check that they agree.

    python benchmarks/run.py [gradient] [sampling] [bootstrap] [methods]

It installs nothing. Only the ratios carry over to another machine.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"  # before NumPy loads, and for R

import importlib.util
import logging
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from models import KNOWN, MODELS, MONTHS, POSTERIORS, RETURNS, SEATBELTS

import pymc_ssm_is as ssm

HERE = Path(__file__).parent
CHAINS = {"draws": 1000, "tune": 500, "chains": 4, "cores": 1}


def has_r_package(name):
    command = ["Rscript", "-e", f"library({name})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def tmb(name, points, folder):
    """Return TMB's seconds per call, and its value and gradient at each point."""
    y = RETURNS if name == "sp500" else SEATBELTS["van_killed"]
    tables = {"y": y, "law": SEATBELTS["law"], "months": MONTHS, "points": points}
    for table, values in tables.items():
        np.savetxt(folder / f"{table}.csv", values, delimiter=",")
    shutil.copy(HERE / "tmb.cpp", folder)
    subprocess.run(["Rscript", HERE / "tmb.R", name, folder], check=True, capture_output=True)
    out = np.loadtxt(folder / "out.csv", delimiter=",")
    return out[0, 0], out[1:]


def gradient():
    if not has_r_package("TMB"):
        print("\nTMB is missing. On Debian: apt-get install r-cran-tmb")
        return
    print("\n| Laplace value and gradient | ours | TMB | ratio | largest difference |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, build in MODELS.items():
            centre, spread = np.transpose(list(POSTERIORS[name].values()))
            points = np.random.default_rng(0).normal(centre, spread, (50, len(centre)))
            marginal = ssm.marginalize(build(), method="laplace")
            value, inputs = marginal.potentiallogp, marginal.value_vars
            both = pt.stack([value, *pt.grad(value, inputs)])
            f = marginal.compile_fn(both, inputs=inputs, mode="NUMBA", point_fn=False)
            f.trust_input = True
            arguments = [[np.array(x) for x in point] for point in points]

            def sweep(f=f, arguments=arguments):
                return [f(*x) for x in arguments]

            answers = np.array(sweep())
            ours = np.median(timeit.repeat(sweep, number=1, repeat=5)) / len(points)
            theirs, expected = tmb(name, points, Path(folder))
            np.testing.assert_allclose(answers, expected, atol=1e-4, rtol=0)
            cells = (f"{1e3 * ours:.2f} ms", f"{1e3 * theirs:.1f} ms", f"{theirs / ours:.1f}")
            print("|", " | ".join((name, *cells, f"{abs(answers - expected).max():.0e}")), "|")


def report(name, label, result, seconds, reference=None):
    """Print a sampler's row, and return its smallest bulk ESS per second."""
    names = list(POSTERIORS[name])
    ess, mcse = az.ess(result, var_names=names), az.mcse(result, var_names=names)
    size = min(float(ess[x]) for x in names)
    means = np.array([[result.posterior[x].mean(), mcse[x]] for x in names])
    rate, ratio, gap = size / seconds, "", ""
    if reference is not None:
        errors = np.hypot(means[:, 1], reference[1][:, 1])
        ratio = f"{reference[0] / rate:.1f}"
        gap = f"{np.max(abs(means[:, 0] - reference[1][:, 0]) / errors):.1f}"
    divergences = int(result.sample_stats["diverging"].sum())
    cells = (name, label, f"{size:.0f}", f"{seconds:.1f}", f"{rate:.3g}", divergences, ratio, gap)
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return rate, means


def sampling():
    print("\n| Model | Sampler | ESS | Seconds | ESS/s | Divergences | Ours over it | Gap in se |")
    print("|---|---|---|---|---|---|---|---|")
    for name, build in MODELS.items():
        model = build()
        ssm.sample(10, model=model, tune=10, chains=1, progressbar=False)  # compiles
        began = time.perf_counter()
        result = ssm.sample(model=model, random_seed=1, progressbar=False, **CHAINS)
        ours = report(name, "`ssm.sample`", result, time.perf_counter() - began)
        for form in ("centred", "non-centred"):
            accept = 0.99 if (name, form) == ("van", "non-centred") else 0.8
            compiled = nutpie.compile_pymc_model(build(form))
            began = time.perf_counter()
            result = nutpie.sample(
                compiled, seed=1, target_accept=accept, progress_bar=False, **CHAINS
            )
            label = f"joint, {form}, `target_accept` {accept}"
            report(name, label, result, time.perf_counter() - began, ours)


def bootstrap():
    if importlib.util.find_spec("particles") is None:
        print("\nThe package `particles` is missing: pip install --no-deps particles joblib")
        return
    import particles
    from particles import state_space_models

    centre, spread = np.transpose(list(POSTERIORS["sp500"].values()))
    points = np.random.default_rng(0).normal(centre, spread / 4, (12, 3))
    likelihood = ssm.compile_likelihood(MODELS["sp500"](), method=ssm.Bootstrap(1000))

    def ours(mu, phi, sigma):
        return likelihood({"mu": mu, "phi": phi, "sigma": sigma}).value

    def theirs(mu, phi, sigma):
        model = state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma)
        run = particles.SMC(fk=state_space_models.Bootstrap(model, RETURNS), N=1000, collect="off")
        run.run()
        return run.logLt

    values, seconds = np.empty((2, 2, len(points)))
    for i, (mu, logit, log_sd) in enumerate(points):
        for j, f in enumerate((ours, theirs)):
            began = time.perf_counter()
            values[j, i] = f(mu, 1 / (1 + np.exp(-logit)), np.exp(log_sd))
            seconds[j, i] = time.perf_counter() - began
    gaps, (a, b) = values[0] - values[1], np.median(seconds, axis=1)
    gap = abs(gaps.mean()) / (gaps.std(ddof=1) / np.sqrt(gaps.size))
    print("\n| Bootstrap filter, 1,000 particles | ours | `particles` | ratio | Gap in se |")
    print("|---|---|---|---|---|")
    print(f"| sp500 | {1e3 * a:.0f} ms | {1e3 * b:.0f} ms | {b / a:.1f} | {gap:.1f} |")


def methods():
    print("\n| Root mean square error; ms per call |", " | ".join(KNOWN), "|")
    print("|---" * (1 + len(KNOWN)) + "|")
    for call in (
        *("Laplace()", "EIS(0)", "Laplace(256)", "EIS()", "EIS(regression='simulation')"),
        *("CrossEntropy()", "Twisted(256)", "Bootstrap()", "Guided()", "Auxiliary()"),
    ):
        cells = []
        for build, point, exact in KNOWN.values():
            with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
                f = ssm.compile_likelihood(build(), method=eval(call, vars(ssm)))
                f(point, 0)  # compiles
                began = time.perf_counter()
                errors = [f(point, seed).value - exact for seed in range(20)]
            milliseconds = 50 * (time.perf_counter() - began)
            cells.append(f"{np.sqrt(np.mean(np.square(errors))):.2g}; {milliseconds:.3g}")
        print(f"| `{call}` |", " | ".join(cells), "|", flush=True)


SECTIONS = {x.__name__: x for x in (gradient, sampling, bootstrap, methods)}

if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}, Python {platform.python_version()}, {platform.machine()}")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()

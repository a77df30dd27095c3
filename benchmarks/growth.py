"""How the cost grows with the data, what a new process pays, and many series at once."""

import compileall
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pymc as pm
from models import simulated_counts
from tools import HERE, has, header, row, sweep, timed

import pymc_ssm_is as ssm


def in_new_process(code, **environment):
    options = {"cwd": HERE, "env": os.environ | environment, "capture_output": True, "text": True}
    return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True, **options).stdout)


def megabytes(key):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(key)) / 1e3


def one_size(series, n):
    """Print the seconds to recognise a model and to evaluate it, and the megabytes for both."""

    def likelihood(series, n):
        y = np.random.default_rng(0).poisson(3, (series, n))
        with pm.Model():
            start = pm.Normal.dist(0, 0.3)
            x = pm.AR("x", [0.9], sigma=pm.HalfNormal("sigma"), init_dist=start, shape=y.shape)
            pm.Poisson("y", pm.math.exp(1 + x), observed=y)
            return ssm.compile_likelihood(method=ssm.EIS(0))

    likelihood(2, 10)({"sigma": 0.1})
    before = megabytes("VmRSS")
    f, first = timed(likelihood, series, n)
    _, seconds = sweep(lambda x: f({"sigma": x}).value, [(0.1,), (0.12,)], 3)
    print(first, seconds, megabytes("VmHWM") - before)


def scaling():
    header(
        "Series by length", "set-up, s", "likelihood, ms", "memory, MB", "each over the row before"
    )
    for sizes in ([(1, 10**4), (1, 10**5), (1, 10**6)], [(50, 200), (500, 200), (5000, 200)]):
        before = None
        for series, n in sizes:
            out, _ = in_new_process(f"import growth; growth.one_size({series}, {n})")
            now = np.array(out.split(), dtype=float) * [1, 1e3, 1]
            ratios = "" if before is None else ", ".join(f"{x:.1f}" for x in now / before)
            row(f"{series:,} by {n:,}", *now, ratios)
            before = now


def matern_seconds(nu, n):
    """Return the seconds from the times to a first likelihood, and those of a fit."""
    rng = np.random.default_rng(0)
    times = rng.exponential(size=n).cumsum()
    y = rng.poisson(np.exp(1 + np.sin(times / 7) + 0.5 * np.sin(times / 3.1)))

    def first_likelihood():
        with pm.Model() as model:
            f = ssm.Matern("f", times, pm.HalfNormal("sigma"), pm.Gamma("length", 5, 0.5), nu)
            pm.Poisson("y", pm.math.exp(1 + f), observed=y)
        ssm.compile_likelihood(model, method="laplace")({"sigma": 1, "length": 10})
        return model

    model, seconds = timed(first_likelihood)
    least = {"method": "laplace", "draws": 0, "var_names": [], "progressbar": False}
    return seconds, timed(lambda: ssm.fit(model, **least))[1]


def matern():
    header(
        "`nu`",
        "to a likelihood at 10,000 times, s",
        "100,000",
        "ratio",
        "fit, s",
        "100,000",
        "ratio",
    )
    for nu in (0.5, 1.5, 2.5):
        matern_seconds(nu, 100)
        few, many = (np.min([matern_seconds(nu, n) for _ in range(2)], 0) for n in (10**4, 10**5))
        row(str(nu), *np.transpose([few, many, many / few]).ravel())


#: The model as a user of plain PyMC would run it, who does not import this package.
PLAIN_VAN = """
import numpy as np, pandas as pd, pymc as pm
data = pd.read_csv("../pymc_ssm_is/datasets/seatbelts.csv")
n, months = len(data), np.vstack([np.eye(11), -np.ones(11)])
with pm.Model():
    sigma, effect = pm.HalfNormal("sigma", 0.1), pm.Normal("effect", 0, 1)
    level = pm.GaussianRandomWalk("level", sigma=sigma, init_dist=pm.Normal.dist(0, 10), shape=n)
    season = (months @ pm.Normal("season", 0, 10, shape=11))[np.arange(n) % 12]
    rate = pm.math.exp(level + season + effect * data["law"].to_numpy())
    pm.Poisson("killed", rate, observed=data["van_killed"])
    pm.sample(random_seed=1)
"""
OUR_VAN = "import models, pymc_ssm_is as ssm; ssm.sample(model=models.van(), random_seed=1)"


def cold_and_warm(code):
    with tempfile.TemporaryDirectory() as folder:
        empty = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        }
        return [in_new_process(code, **empty)[1] for _ in range(2)]


def start():
    compileall.compile_dir(ssm.__path__[0], quiet=1)  # as pip has for all other packages
    pairs = np.array([[cold_and_warm(x) for x in (OUR_VAN, PLAIN_VAN)] for _ in range(3)])
    header("From a new process, van", "`ssm.sample`, s", "`pm.sample`, s", "ratio")
    for label, (ours, theirs) in zip(("empty caches", "warm caches"), pairs.T, strict=True):
        row(label, np.median(ours), np.median(theirs), np.median(ours / theirs))


def local_level(y):
    with pm.Model() as model:
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma", 0.5), shape=len(y))
        pm.Poisson("y", pm.math.exp(level), observed=y)
    return model


def many():
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)
    counts = simulated_counts(1000, 200)
    datasets, model = {i: {"y": y} for i, y in enumerate(counts)}, local_level(counts[0])
    few, quiet = dict(list(datasets.items())[:64]), {"random_seed": 1, "progressbar": False}
    least = {"draws": 0, "var_names": []}
    settings = {
        "Laplace, estimates only": least | {"method": "laplace"},
        "estimates only": least,
        "`draws=100`": {"draws": 100},
    }
    header("1,000 series of 200 counts", "`fit_many`, s", "each in turn, s", "ratio")
    for label, options in settings.items():
        ssm.fit_many(few, model=model, **options, **quiet)

        def alone(y, options=options):
            return ssm.fit(local_level(y), **options, **quiet).fit["sigma"].to_numpy()[0]

        alone(counts[0])
        times = []
        while sum(map(min, times)) < 15:  # short runs take turns, so that both meet the same noise
            fits, seconds = timed(ssm.fit_many, datasets, model=model, **options, **quiet)
            estimates, sample = timed(lambda: [alone(y) for y in counts[:20]])
            times.append([seconds, sample * len(counts) / 20])
        found = [fits[i].fit["sigma"][0] for i in range(20)]
        np.testing.assert_allclose(found, estimates, rtol=0.02)
        seconds, slower = np.median(times, axis=0)
        row(label, seconds, slower, slower / seconds)
    if has("distributed"):
        from distributed import Client, LocalCluster

        seconds = []
        for workers in (1, 2):
            place = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            with LocalCluster(n_workers=workers, **place) as cluster, Client(cluster) as client:
                options = {"model": model, "executor": client, "draws": 0, **quiet}
                ssm.fit_many(few, **options)
                seconds.append(timed(ssm.fit_many, datasets, **options)[1])
        header("The same on Dask, `draws=0`", "one worker, s", "two workers, s", "ratio")
        row("", *seconds, seconds[0] / seconds[1])

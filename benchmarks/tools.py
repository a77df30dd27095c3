"""Timing, tables, and the way to the peers."""

import contextlib
import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import models
import numpy as np

HERE = Path(__file__).parent
SOURCES = {
    "TMB": "install.packages('TMB') in R, or apt-get install r-cran-tmb",
    "KFAS": "install.packages('KFAS') in R",
    "bssm": "install.packages('bssm') in R",
    "particles": "pip install --no-deps particles joblib",
    "isssm": "pip install isssm",
    "pymc_extras": "pip install pymc-extras",
    "distributed": "pip install distributed",
}


def has(peer):
    if " in R" in SOURCES[peer]:
        command = ["Rscript", "-e", f"library({peer})"]
        found = (
            shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
        )
    else:
        found = importlib.util.find_spec(peer)
    if not found:
        print(f"\n{peer} is missing: {SOURCES[peer]}")
    return bool(found)


@contextlib.contextmanager
def one_core():
    """Keep new threads and processes on one core, where the system allows it."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def cpu_timed(function, *args, **kwargs):
    """Return the answer and the CPU seconds of all this process's threads."""
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def sweep(function, arguments, repeat=5):
    """Return the answers, and the median seconds per call. The first sweep compiles."""
    runs = [timed(lambda: [function(*x) for x in arguments]) for _ in range(1 + repeat)]
    return np.array(runs[0][0]), np.median([seconds for _, seconds in runs[1:]]) / len(arguments)


def row(*cells):
    shown = (f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}" for x in cells if isinstance(x, float))
    print(
        "|",
        " | ".join(next(shown) if isinstance(x, float) else str(x) for x in cells),
        "|",
        flush=True,
    )


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def in_r(script, *arguments, **tables):
    """Run a script beside this file on the data and these tables, and return its table."""
    tables |= models.TABLES
    with tempfile.TemporaryDirectory() as folder:
        for name, values in tables.items():
            np.savetxt(Path(folder, f"{name}.csv"), values, delimiter=",")
        for template in HERE.glob("*.cpp"):
            shutil.copy(template, folder)
        done = subprocess.run(
            ["Rscript", HERE / script, *arguments], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.loadtxt(Path(folder, "out.csv"), delimiter=",", ndmin=2)

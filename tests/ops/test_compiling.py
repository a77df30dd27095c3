"""Kernels are compiled on spare cores, or else here, and `precompile` leaves none out."""

import os
import subprocess
import sys

import pytest

#: Three small kernels from an empty cache. This process waits until a helper has taken its share.
SMALL = """
import gc, logging, sys, time, psutil
from pymc_ssm_is._kernels.dispatch.calls import SIGNATURES
from pymc_ssm_is._kernels.smoother import scalar
from pymc_ssm_is._ops import compiling
compiling.threads.default_count = lambda: 2
begin = compiling._Batch._begin
def begin_and_wait(batch):
    begin(batch)
    while batch._queue and any(x.is_alive() for x in batch._helpers):
        time.sleep(0.01)
compiling._Batch._begin = begin_and_wait
{setup}
names = ("backward", "forward", "variance")
kernels = [compiling.Kernel(getattr(scalar, x), SIGNATURES[x]) for x in names]
compiling.compile_all(kernels, progressbar=True)
assert all(x.is_loaded for x in kernels) and gc.isenabled() and not psutil.Process().children()
print(*(sum(x.dispatcher.stats.cache_hits.values()) for x in kernels))
"""

EVERY_ENTRY = """
import sys, pymc as pm, pymc_ssm_is as ssm
with pm.Model() as model:
    ssm.precompile(progressbar=False)
assert not model.named_vars
for name, module in list(sys.modules.items()):
    for label, x in vars(module).items() if "ssm_is._kernels." in name else ():
        if hasattr(x, "py_func") and x.stats.cache_path and not x.signatures:
            print(name, label)
"""

#: Each call in a new process, first without the safeguards. Prints its engine, and what they add.
SAFEGUARDS = """
import gc, multiprocessing, numba, numpy as np, pymc as pm, pymc_ssm_is as ssm
import pytensor.tensor as pt
from unittest.mock import patch
from pymc_ssm_is._inference.agreement.compare import Comparison
from pymc_ssm_is._inference.fitting import search
from pymc_ssm_is._inference.sampling import heaviest_mode, posterior

def model(coefficients, is_delayed):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        signal = 2 + (pm.LogNormal("sigma", -2, 0.5) * pm.Normal("z", shape=220)).cumsum()
        if coefficients:
            spread = pm.LogNormal("spread", -3, 0.5)
            signal += rng.normal(size=(220, 20)) @ pm.Normal("beta", 0, spread, shape=20)
        rate = pm.math.exp(signal)
        mean = pt.signal.convolve1d(rate, np.full(21, 1 / 21), "valid") if is_delayed else rate[20:]
        pm.Poisson("y", mean, observed=rng.poisson(np.exp(2 + np.sin(np.arange(200) / 9))))
    return model

def compiled():
    kernels = [x for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher]
    return {(x.__qualname__, y) for x in kernels for y in x.signatures}

def added(verb, *shape):
    options = {"draws": 200, "random_seed": 1, "progressbar": False}
    with (
        patch.object(Comparison, "_check"),
        patch.object(posterior, "at_bounds", return_value=[]),
        patch.object(heaviest_mode, "_search", return_value=None),
        patch.object(search, "_highest", lambda engine, objective, ascent, *_: ascent),
    ):
        verb(model=model(*shape), **options)
    before = compiled()
    result = verb(model=model(*shape), **options)
    return result.importance.attrs["engine"], sorted({x for x, _ in compiled() - before})

shapes = [(False, False), (True, False), (False, True)]
calls = [(verb, *x) for verb in (ssm.sample, ssm.fit) for x in shapes]
with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
    for engine, kernels in pool.starmap(added, calls, chunksize=1):
        print(engine, *kernels)
"""


def run(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_a_helper_leaves_its_work_in_the_cache(tmp_path):
    first = run(SMALL.format(setup=""), NUMBA_CACHE_DIR=str(tmp_path))
    assert first.stdout.split() == ["0", "1", "1"]
    assert "Compiling kernels" in first.stderr
    assert "3/3" in first.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup", ["sys.executable = 'absent'", "compiling.helper.__file__ = 'no.py'"]
)
def test_without_a_helper_all_is_compiled_here(setup, tmp_path):
    script = SMALL.format(setup=setup)
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == ["0", "0", "0"]
    assert "Compiling" not in run(script, NUMBA_CACHE_DIR=str(tmp_path)).stderr


@pytest.mark.slow
def test_precompile_leaves_no_kernel_out():
    assert run(EVERY_ENTRY).stdout == ""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_the_safeguards_need_no_kernel_of_their_own():
    assert run(SAFEGUARDS).stdout.split() == 2 * ["kalman", "sparse", "nonlinear"]

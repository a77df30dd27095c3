"""The cache of compiled kernels follows their source, and its files have short names."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._kernels.compile import jit

SOURCE = Path(ssm.__file__).parent
KERNELS = SOURCE / "_kernels"

#: `choose` is cached, and calls `uniform` from a file in another folder.
CHOOSE = """
import numpy as np
from package._kernels.filters.resampling import STRATIFIED, choose
parents = choose(STRATIFIED, 1, np.full(1000, 0.001), 10)
print(sum(choose.stats.cache_hits.values()), *parents)
"""


@pytest.fixture
def copy(tmp_path):
    """The kernels alone as a package, without a cache."""
    package = tmp_path / "package"
    shutil.copytree(KERNELS, package / "_kernels", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(SOURCE / "_arrays.py", package)
    return package


def hits_and_parents(package):
    environment = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [sys.executable, "-c", CHOOSE], cwd=package.parent, env=environment
    )
    hits, *parents = map(int, output.split())
    return hits, parents


def test_an_edit_to_any_kernel_file_changes_the_digest(copy):
    digests = [jit.digest_of_folder(copy / "_kernels")]
    assert digests == [jit.DIGEST]
    files = list((copy / "_kernels").rglob("*.py"))
    for file in files:
        file.write_text(file.read_text() + "# edited\n")
        digests.append(jit.digest_of_folder(copy / "_kernels"))
    assert len({file.parent for file in files}) > 5
    assert len(set(digests)) == 1 + len(files)


def test_an_edit_in_another_folder_reaches_a_cached_kernel(copy):
    hits, parents = hits_and_parents(copy)
    assert hits == 0
    assert hits_and_parents(copy) == (1, parents)

    with (copy / "_kernels" / "numerics" / "random.py").open("a") as file:
        file.write("\n\n@exact\ndef uniform(key, counter):\n    return 0.505\n")
    assert hits_and_parents(copy) == (0, list(range(50, 1000, 100)))


@pytest.mark.slow
def test_cache_files_have_short_names(tmp_path):
    """Windows allows 260 characters for a whole path, which leaves about 100 for the folders."""
    script = """
import numpy as np, pymc as pm, pymc_ssm_is as ssm
with pm.Model():
    level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=5)
    pm.Poisson("y", pm.math.exp(level), observed=np.arange(5))
    marginal = ssm.marginalize(method="laplace")
marginal.compile_logp(mode="NUMBA")(marginal.initial_point())
"""
    flags = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx="}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True)
    ours = [
        x.name for x in tmp_path.rglob("*.nb?") if "density_" in x.name or "likelihood_" in x.name
    ]
    assert any("density_" in x for x in ours)
    assert any("likelihood_" in x for x in ours)
    kernels = [x.name for x in KERNELS.rglob(f"*{jit.DIGEST}*")]
    assert max(map(len, ours + kernels)) <= 120

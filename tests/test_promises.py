"""Programs keep working, and saved results keep opening."""

import inspect
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import groups_of

from .models import QUIET, small

DATA = Path(__file__).parent / "data"
PUBLIC = {
    f"{module.__name__.replace('pymc_ssm_is', 'ssm')}.{name}": getattr(module, name)
    for module in (ssm, ssm.epi, ssm.datasets)
    for name in module.__all__
    if callable(getattr(module, name))
}


def signature(name):
    target = PUBLIC[name]
    if inspect.isclass(target) and issubclass(target, Exception):
        return f"{name}({target.__base__.__name__})"
    found = inspect.signature(target.dist if target is ssm.LinearGaussian else target)
    parameters = [
        x.replace(annotation=x.empty) for x in found.parameters.values() if x.name[0] != "_"
    ]
    return name + str(inspect.Signature(parameters))


def test_public_names_and_signatures():
    """A line of that file may gain a keyword, and never lose or change one."""
    assert [*map(signature, sorted(PUBLIC))] == (DATA / "signatures.txt").read_text().splitlines()


def test_every_public_name_has_an_example_and_a_place_in_the_manual():
    manual = (Path(__file__).parent.parent / "docs" / "api.md").read_text()
    for name, target in PUBLIC.items():
        assert "Examples\n--------\n>>>" in inspect.getdoc(target), name
        assert f"`{name.rpartition('.')[2]}" in manual, name


@pytest.mark.parametrize("verb", ["fit", "sample"])
@pytest.mark.parametrize("line", [5, 6])
def test_saved_result_opens_and_forecasts(verb, line):
    """The files hold `verb` on `small()` with 20 draws, in format 1."""
    saved = az.from_netcdf(DATA / f"format1_pymc{line}_{verb}.nc")
    groups = groups_of(saved)
    own = {"fit", "smoothed"} if verb == "fit" else {"sample_stats"}
    assert set(groups) == {"posterior", "importance", "observed_data", *own}
    assert all(x.attrs["pymc_ssm_is_format"] == 1 for x in groups.values())
    assert groups["posterior"].attrs["pymc_ssm_is_version"] == "0.1.0"
    future = ssm.forecast(saved, 3, draws=500, model=small(), **QUIET).predictions
    assert future["week"].to_numpy().tolist() == [130, 131, 132]
    last = groups["posterior"]["level"][..., -1]
    assert abs(future["level"][..., 0].mean() - last.mean()) < last.std()


def test_result_of_a_later_format_is_refused():
    result = ssm.smooth({"sigma": 0.1}, model=small(), draws=2, **QUIET)
    result.posterior.attrs["pymc_ssm_is_format"] = 2
    with pytest.raises(ssm.ModelError, match="Upgrade"):
        ssm.forecast(result, 1, model=small())


def test_posterior_from_plain_pymc_serves_as_params():
    with small() as model:
        prior = pm.sample_prior_predictive(
            30, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    foreign = ssm._compat.make_result({"posterior": groups_of(prior)["prior"]}, {})
    future = ssm.forecast(foreign, 1, model=model, **QUIET).predictions
    # Its own levels are from the prior, and must not be continued.
    assert future["level"].std() < 0.5 * groups_of(foreign)["posterior"]["level"][..., -1].std()
    assert np.isfinite(future["y"]).all()

"""The code in the README, the manual and the examples runs."""

import re
import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._recognition.recognise import recognise

ROOT = Path(__file__).parent.parent


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


CATALOGUE = ["docs/models.md", "docs/processes.md", "docs/general-form.md"]
PREAMBLE, *ENTRIES = [block for page in CATALOGUE for block in blocks(page)]
PAGES = ["README.md", *(f"docs/{x.name}" for x in sorted(ROOT.glob("docs/*.md")))]


@pytest.mark.parametrize("entry", ENTRIES, ids=range(len(ENTRIES)))
def test_what_is_recognised(entry):
    with pm.Model():
        exec(PREAMBLE + entry, {})
        space, likelihood = recognise(None), ssm.compile_likelihood()
    assert space.latents == entry.splitlines()[0].removeprefix("# latents: ").split(", ")
    assert np.isfinite(likelihood(space.initial_point(), 1).value)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x) and x not in CATALOGUE])
def test_page_runs_without_a_warning_of_ours(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec("\n".join(blocks(page)), scope)
    assert isinstance(scope["model"], pm.Model)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(x.stem for x in ROOT.glob("examples/*.py")))
def test_example_saves_its_plot(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert (tmp_path / f"{script}.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    source = ROOT / page
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", source.read_text()):
        target = source.parent / path if path else source
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]

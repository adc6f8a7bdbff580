"""Runs the code of the README and the docs, and every example."""

import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import gpu_fpt as fpt
from gpu_fpt._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.S)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page):
    names = {}
    exec("\n".join(CODE.findall(page.read_text())), names)
    assert any(isinstance(value, fpt.Result) for value in names.values())


def test_links_lead_somewhere_and_the_reference_is_whole():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    reference = (ROOT / "docs" / "reference.md").read_text()
    options = [name for f in (fpt.simulate, fpt.estimate, fpt.solve) for name in f.__kwdefaults__]
    attributes = [name for name in vars(fpt.Result) if not name.startswith("_")]
    assert [name for name in [*fpt.__all__, *options, *attributes] if name not in reference] == []


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/*.toml")), ids=lambda p: p.name)
def test_problem_files(file, capsys):
    def answer(*arguments):
        assert main([*arguments, str(file), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    result, exact = answer("run", "--walkers", "1e4"), answer("solve", "--lattice")
    assert abs(result["mfpt"] - exact["mfpt"]) < 4 * result["stderr"]


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_scripts(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "900"])  # walkers, for the one that asks
    runpy.run_path(str(script), run_name="__main__")
    assert Path(f"{script.stem}.png").stat().st_size > 10_000

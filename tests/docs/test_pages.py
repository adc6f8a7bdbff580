"""The Markdown pages: their code runs and prints what they show, and their links lead somewhere."""

import ast
import re

import pytest
from pages import PAGES, ROOT, WITH_CODE, run

import gpu_fpt as fpt
from gpu_fpt._backends import cuda

NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
# These rows of a printed answer say how it was made, which may differ between machines.
HOW = re.compile(r"^  (error parts|method|walkers|per walker|ran on) .*|\(± .*%,", re.M)


def last_digit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agree(shown, printed):
    """The words are the same. A number is within its last digit, or within the stated errors."""
    value = re.compile(rf"({NUMBER})(?: ± ({NUMBER}))?")
    texts = [HOW.sub(r"\1", text) for text in (shown, printed)]
    if len({value.sub("#", text) for text in texts}) > 1:
        return False
    for (old, old_error), (new, new_error) in zip(*map(value.findall, texts), strict=True):
        errors = float(old_error or 0), float(new_error or 0)
        difference = abs(float(old.replace(",", "")) - float(new.replace(",", "")))
        if difference > 1.01 * last_digit(old) + sum(errors) or max(errors) > 3 * min(errors):
            return False
    return True


def test_the_comparison_of_output():
    assert agree("mean 1.25 ± 0.02, rate 3.1e+07", "mean 1.28 ± 0.02, rate 3.2e+07")
    for other in ("mean 1.35 ± 0.02, rate 3.1e+07", "mean 1.25 ± 0.2, rate 3.1e+07",
                  "mean 1.25 ± 0.02, rate 3.1e+08", "time 1.25 ± 0.02, rate 3.1e+07"):  # fmt: skip
        assert not agree("mean 1.25 ± 0.02, rate 3.1e+07", other)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.parent != ROOT)) for p in WITH_CODE],
)
def test_the_code_on_a_page_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    def no_device():
        raise fpt.BackendError("the pages show what a CPU gives")

    monkeypatch.setattr(cuda.devices, "device_count", no_device)
    for block, printed in run(page, tmp_path):
        assert agree(block["output"] or "", printed), f"{block['code']}\nprints\n{printed}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_api_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.rst").read_text(), re.M)
    assert sorted([*listed, "__version__"]) == sorted(fpt.__all__)


def test_the_messages_that_troubleshooting_quotes_are_in_the_source():
    trees = [ast.parse(file.read_text()) for file in (ROOT / "gpu_fpt").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    docstrings = {node.value for node in nodes if type(node) is ast.Expr}
    constants = [node for node in nodes if type(node) is ast.Constant and node not in docstrings]
    source = "\n".join(str(node.value) for node in constants)
    symptoms = re.findall(
        r"^\|(.*?)\|", (ROOT / "docs/how-to/troubleshooting.md").read_text(), re.M
    )
    quotes = re.findall(r"“(.*?)”", "\n".join(symptoms))
    assert len(quotes) > 20
    assert [q for q in quotes if not all(part.strip() in source for part in q.split("…"))] == []


def test_the_release_files_name_this_version():
    assert f"\nversion: {fpt.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == fpt.__version__

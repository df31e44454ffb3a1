"""The manual's examples and the tutorials run, and the generated pages are current."""

import re
import runpy
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = [
    pytest.param(path, id=path.stem, marks=[] if path.name[0] == "1" else [pytest.mark.slow])
    for path in sorted(ROOT.glob("tutorials/*.ipynb"))
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder, but for the example frames."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("ignore:in the cross-correlation check")
def test_the_examples_of_a_page_run(page, folder):
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(example, names)
    assert "gp" in names


@pytest.mark.parametrize("path", TUTORIALS)
def test_a_tutorial_runs_and_draws_its_figures(path, folder, monkeypatch):
    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")  # a notebook chooses its own
    (folder / "tutorials").mkdir()
    saved, notebook = (nbformat.read(path, as_version=4) for _ in range(2))
    nbclient.execute(notebook, cwd=str(folder / "tutorials"), timeout=600)
    assert figures(notebook) == figures(saved) > 0


def test_the_generated_pages_are_current():
    script = runpy.run_path(str(ROOT / "docs" / "generate.py"))
    for name in script["PAGES"]:
        assert (ROOT / "docs" / name).read_text() == script["page"](name), "run docs/generate.py"


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"

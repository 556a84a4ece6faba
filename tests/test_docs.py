"""The examples in the README and the manual run, and so do the notebooks."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xspde
from xspde.accessor import SpdeAccessor
from xspde.plot.methods import PlotMethods

ROOT = Path(__file__).resolve().parents[1]


def examples(path):
    return re.findall(r"^```python\n(.*?)^```", path.read_text(), flags=re.M | re.S)


REFERENCE = ROOT / "docs" / "reference"
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(REFERENCE.glob("*.md"))]
PAGES = [path for path in MANUAL if examples(path)]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    assert "xspde" in names or "tutorial" in names


@pytest.mark.parametrize(("page", "owner"), [("verbs.md", SpdeAccessor), ("plots.md", PlotMethods)])
def test_every_method_has_an_entry_and_an_example(page, owner):
    text, code = (REFERENCE / page).read_text(), "".join(examples(REFERENCE / page))
    methods = [name for name, member in vars(owner).items() if name[0] != "_" and callable(member)]
    assert [name for name in methods if f"{owner.__name__}.{name}\n" not in text] == []
    assert [name for name in methods if f".{name}(" not in code] == []


def test_every_public_name_has_an_entry():
    text = "".join(path.read_text() for path in REFERENCE.glob("*.md"))
    assert set(re.findall(r":: xspde\.(\w+)", text)) >= set(xspde.__all__)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)

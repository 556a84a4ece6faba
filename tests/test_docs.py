"""The examples in the README and the manual run, and so do the notebooks."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xspde
from xspde.accessor import SpdeAccessor
from xspde.plot.methods import PlotMethods
from xspde.status import Status

ROOT = Path(__file__).resolve().parents[1]


def examples(path):
    return re.findall(r"^```python\n(.*?)^```", path.read_text(), flags=re.M | re.S)


REFERENCE = ROOT / "docs" / "reference"
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(REFERENCE.glob("*.md"))]
TUTORIAL = ROOT / "docs" / "getting-started.md"
PAGES = [path for path in MANUAL if examples(path) and path != TUTORIAL]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def run(page):
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    return names


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"xspde", "tutorial"} & set(run(page))


def test_the_tutorial_gives_only_the_warning_and_the_range_that_it_quotes():
    pytest.importorskip("iris_sample_data")
    with pytest.warns(xspde.XspdeWarning, match="1 with status 6") as caught:
        pooled = run(TUTORIAL)["pooled"]
    assert [one.category for one in caught].count(xspde.XspdeWarning) == 1
    found = pooled.spde.summary().loc["range", ["median", "q025", "q975"]]
    sentence = re.search(r"The range is about .*? km\.", TUTORIAL.read_text(), flags=re.S)[0]
    quoted = [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\d", sentence)]
    assert list(found) == pytest.approx(quoted, rel=0.05)


def test_the_readme_links_to_every_page_and_to_nothing_that_is_missing():
    links = {ROOT / link for link in re.findall(r"\]\(([^):#]+)[)#]", MANUAL[0].read_text())}
    assert [link for link in links if not link.exists()] == []
    assert set(ROOT.glob("docs/*.md")) - links == {ROOT / "docs" / "index.md"}


def test_each_status_is_listed_once():
    text = (ROOT / "docs" / "conventions.md").read_text()
    listed = re.findall(r"^\| (\d+) \| `(\w+)`", text, flags=re.M)
    assert listed == [(str(status.value), status.name.lower()) for status in Status]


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
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)  # Under Agg a kernel returns no pictures.
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_stored_with_pictures_and_without_paths(path):
    stored = outputs(json.loads(path.read_text()))
    pictures = [output.get("data", {}).pop("image/png", None) for output in stored]
    assert any(pictures)
    assert re.findall(r"/(?:home|tmp|work|Users)/\S*|site-packages", json.dumps(stored)) == []


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]

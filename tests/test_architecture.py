"""Imports flow one way, importing is light, and every public name is documented."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xspde
from xspde.accessor import SpdeAccessor
from xspde.families.registry import support_table
from xspde.plot.methods import PlotMethods

PACKAGE = Path(xspde.__file__).parent
# A module may import from its own layer and from those before it.
LAYERS = [
    {"_types", "_compile", "limits", "progress", "status"},
    {"models", "priors"},
    {"linalg", "geometry"},
    {"inference"},
    {"bivariate", "matern", "random_walk", "spectral"},
    {"coupled", "heat", "helmholtz", "stationary", "dynamics"},
    {"labels", "execution", "tutorial"},
    {"families", "tables"},
    {"verbs"},
    {"plot"},
    {"accessor", "__init__", "cli", "__main__"},
]
LEVEL = {name: level for level, layer in enumerate(LAYERS) for name in layer}
LABELLED = LEVEL["labels"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_flow_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        level = LEVEL[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for name in imports(path):
            top, *rest = name.split(".")
            upward = top == "xspde" and rest and LEVEL.get(rest[0], len(LAYERS) - 1) > level
            if upward or (top in ("xarray", "dask") and level < LABELLED):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not wrong


def test_no_module_is_in_an_import_cycle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    needs = {
        name: {part for full in imports(path) for part in (full, full.rpartition(".")[0])}
        & set(paths)
        for name, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(paths)


def test_the_manual_lists_what_each_model_supports():
    manual = "".join(path.read_text() for path in (PACKAGE.parent / "docs").rglob("*.md"))
    assert support_table() in manual, f"Put this table in the manual:\n{support_table()}"


def test_importing_loads_nothing_heavy():
    script = "import sys, xarray; old = set(sys.modules); import xspde; print(*{*sys.modules}-old)"
    added = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "scipy", "matplotlib", "cartopy", "dask", "cf_xarray"}
    assert not heavy & {name.split(".")[0] for name in added.stdout.split()}


def test_a_plain_fit_of_a_grid_loads_no_optimiser():
    """SciPy's are slow to import, and bring scikit-sparse's BLAS into the user's process."""
    script = (
        "import sys, xspde; xspde.tutorial.era5_like(steps=1, resolution=2.0).spde.fit('u10');"
        "print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = run.stdout.split()
    assert "xspde.matern.shared_factors.fit" in loaded and "scipy.optimize" not in loaded


@pytest.mark.parametrize("owner", [xspde, xspde.priors, xspde.tutorial, SpdeAccessor, PlotMethods])
def test_public_names_have_docstrings(owner):
    names = getattr(owner, "__all__", [name for name in dir(owner) if not name.startswith("_")])
    for name in names:
        text = inspect.getdoc(getattr(owner, name))
        assert text and not text.startswith(f"{name}("), name


def test_the_accessor_completes_its_verbs():
    assert {"fit", "predict", "smooth", "plot"} <= set(dir(xr.Dataset().spde))
    assert "predict" in repr(xr.Dataset().spde)

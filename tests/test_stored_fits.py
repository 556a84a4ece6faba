"""What a release offered and stored must always keep working. The data are simulated."""

import inspect
import json
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import xspde

FOLDER = Path(__file__).parent / "stored"
# The step of the data at which each folder's predictions were kept.
STEPS = {"version-1": 1, "75681ec": 3, "2026-12": 3}


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning", "ignore:The data type")
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/fit-*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_stored_fit_predicts_what_it_did(path, tmp_path):
    fit, data = xr.load_dataset(path), xr.load_dataset(path.with_name("data.nc"))
    assert fit.attrs["xspde_format_version"] == "1"
    assert len(fit.spde.summary()) == fit["posterior"].isel(statistic=0).size
    fit.drop_encoding().to_zarr(tmp_path / "fit", consolidated=False)
    name, kind = fit["variable"].values.ravel()[-1].item(), path.stem.removeprefix("fit-")
    then = xr.load_dataset(path.with_name("predictions.nc"))
    for opened in (fit, xr.open_zarr(tmp_path / "fit", consolidated=False)):
        now = data.spde.predict(opened).isel(valid_time=STEPS[path.parent.name])
        # Room for better numerics, but not for a misread parameter.
        assert (abs(now[name].values - then[kind].values) < 0.1 * then[f"{kind}_sd"].values).all()
        np.testing.assert_allclose(now[f"{name}_sd"], then[f"{kind}_sd"], rtol=0.05)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/signatures.json")), ids=lambda path: path.parent.name
)
def test_released_calls_still_bind(path):
    roots = SimpleNamespace(xspde=xspde, ds=xr.Dataset())
    for name, released in json.loads(path.read_text()).items():
        parameters = inspect.signature(attrgetter(name)(roots)).parameters
        now = [[key, parameter.kind.name] for key, parameter in parameters.items()]
        positional = [pair for pair in released if pair[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(pair in now for pair in released), name
        added = [parameters[key] for key, kind in now if [key, kind] not in released]
        assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added), name

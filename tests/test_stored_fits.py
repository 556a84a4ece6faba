"""Fits of simulated data in each released format must always open and predict."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xspde  # noqa: F401

STORED = sorted(Path(__file__).parent.glob("stored/version-*/fit-*.nc"))


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning", "ignore:The data type")
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_fit_predicts_what_it_did(path, tmp_path):
    fit, data = xr.load_dataset(path), xr.load_dataset(path.with_name("data.nc"))
    assert f"version-{fit.attrs['xspde_format_version']}" == path.parent.name
    assert len(fit.spde.summary()) == fit["posterior"].isel(statistic=0).size
    fit.drop_encoding().to_zarr(tmp_path / "fit", consolidated=False)
    name, kind = fit["variable"].item(), path.stem.removeprefix("fit-")
    then = xr.load_dataset(path.with_name("predictions.nc"))
    for opened in (fit, xr.open_zarr(tmp_path / "fit", consolidated=False)):
        now = data.spde.predict(opened).isel(valid_time=1)
        # Room for better numerics, but not for a misread parameter.
        assert (abs(now[name].values - then[kind].values) < 0.1 * then[f"{kind}_sd"].values).all()
        np.testing.assert_allclose(now[f"{name}_sd"], then[f"{kind}_sd"], rtol=0.05)

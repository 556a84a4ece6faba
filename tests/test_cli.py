import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from xspde import tutorial
from xspde.__main__ import main


@pytest.fixture(scope="module")
def small():
    return tutorial.era5_like(steps=2, resolution=1.25)


@pytest.fixture
def run(tmp_path, capsys):
    """Write a Dataset to in.nc, run the command on it, and give its status, output and errors."""

    def run(ds, *arguments):
        if ds is not None:
            ds.to_netcdf(tmp_path / "in.nc")
        status = main([str(tmp_path / "in.nc"), "--out", str(tmp_path / "out"), *arguments])
        return status, *capsys.readouterr()

    return run


def test_winds_are_fitted_and_mapped_and_results_are_kept_until_told(small, run, tmp_path):
    status, printed, _ = run(small)
    assert status == 0 and "range" in printed and "wind_speed" in printed
    fit_path, map_path = tmp_path / "out/in_fit.nc", tmp_path / "out/in_map.png"
    assert set((tmp_path / "out").iterdir()) == {fit_path, map_path}
    assert map_path.read_bytes().startswith(b"\x89PNG")
    fit = xr.load_dataset(fit_path)
    assert list(fit["variable"].values) == ["u10", "v10", "wind_speed"]
    assert ((fit["range"] > 200) & (fit["range"] < 1500)).all()

    fit_path.unlink()
    map_path.write_text("mine")
    status, _, errors = run(None)
    assert status == 1 and "--overwrite" in errors
    assert map_path.read_text() == "mine" and not fit_path.exists()
    assert run(None, "--overwrite", "--variables", "t2m")[0] == 0
    assert list(xr.load_dataset(fit_path)["variable"].values) == ["t2m"]


@pytest.mark.filterwarnings("ignore")
def test_a_lone_field_is_fitted_even_if_its_first_step_is_empty(small, run):
    status, printed, _ = run(small[["t2m"]].where(small.valid_time > small.valid_time[0]))
    assert status == 0 and "too_few_values): 1 of 2" in printed


def test_the_input_is_never_overwritten(small, run, tmp_path):
    (tmp_path / "out").mkdir()
    small.to_netcdf(tmp_path / "out/in_fit.nc")
    (tmp_path / "in.nc").symlink_to(tmp_path / "out/in_fit.nc")
    status, _, errors = run(None, "--overwrite")
    assert status == 1 and "the input itself" in errors
    assert "u10" in xr.load_dataset(tmp_path / "in.nc")


@pytest.mark.parametrize(
    "change, arguments, message",
    [
        (lambda ds: None, [], "There is no file"),
        (lambda ds: ds.drop_vars("v10"), [], "--variables u10"),
        (lambda ds: ds.assign(u100=ds.u10, v100=ds.v10), [], "--variables"),
        (lambda ds: ds, ["--variables", "T2M"], "Did you mean 't2m'"),
        (lambda ds: ds.drop_attrs().rename(longitude="a", latitude="b"), [], "--coords"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(small, run, tmp_path, change, arguments, message):
    status, _, errors = run(change(small), *arguments)
    assert status == 1 and message in errors and errors.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_an_unreadable_file_gives_no_traceback(tmp_path):
    (tmp_path / "in.nc").write_text("not netCDF")
    command = [sys.executable, "-m", "xspde", "in.nc"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("xspde: error: Cannot read in.nc")


def test_no_file_means_the_tutorial_data(small, tmp_path, monkeypatch):
    monkeypatch.setattr(tutorial, "era5_like", lambda: small.isel(valid_time=0))
    monkeypatch.chdir(tmp_path)
    assert main([]) == 0 and (tmp_path / "xspde-output/tutorial_map.png").exists()


def test_grib_is_read_without_an_index_file(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    rows, columns = (eccodes.codes_get(message, key) for key in ("Nj", "Ni"))
    values = tutorial.era5_like(steps=1).t2m.values[0, :rows, :columns]
    eccodes.codes_set_values(message, np.ravel(values).astype(float))
    with (tmp_path / "t.grib").open("wb") as file:
        eccodes.codes_write(message, file)
    eccodes.codes_release(message)
    assert main([str(tmp_path / "t.grib"), "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"t.grib", "t_fit.nc", "t_map.png"}

"""The commands give what the library gives, from every kind of file, or one line of error."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xspde
from xspde.cli import commands, job
from xspde.cli.files import open_files
from xspde.cli.grids import grid_around
from xspde.cli.main import main
from xspde.cli.netcdf3 import declared_size
from xspde.cli.selection import select
from xspde.cli.statements import read_statement
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels.space import find_space
from xspde.models.base import Likelihood, Model

FIXED = ["--model", "Matern(range=500, sigma=2)", "--likelihood", "gaussian(0.1)"]
STATED = {"model": xspde.Matern(range=500, sigma=2), "likelihood": xspde.Gaussian(0.1)}


@pytest.fixture(scope="module")
def small():
    return xspde.tutorial.era5_like(steps=3, resolution=1.25)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder. Its figures are made, but not rendered."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([*words, "--out", "out"])
        return status, *capsys.readouterr()

    def save(figure, path, **_):
        run.figure = figure
        path.write_text("picture")

    monkeypatch.setattr(Figure, "savefig", save)
    return run


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(commands, "_draw", lambda *_: None)


@pytest.fixture
def table(tmp_path):
    rng = np.random.default_rng(0)
    names = ["=cmd()", *(f"s{i}" for i in range(11))]
    sites = pd.DataFrame(
        {"id": names, "lon": rng.uniform(0, 6, 12), "lat": rng.uniform(48, 52, 12)}
    )
    sites.to_csv(tmp_path / "sites.csv", index=False)
    times = pd.DataFrame({"time": pd.date_range("2020-02-01", periods=3, freq="30min")})
    rows = sites.merge(times, how="cross")
    rows["t"] = rows["lon"] + 3 * rows["time"].dt.hour + rng.normal(0, 0.1, 36)
    rows[["id", "time", "t"]].to_csv(
        tmp_path / "obs.csv", index=False, date_format="%d/%m/%Y %H:%M"
    )
    return ["obs.csv", "--positions", "sites.csv", "--dayfirst", "true"]


def test_a_table_becomes_hourly_maps_with_sd(run, table):
    status, _, errors = run("predict", *table[:3])
    assert status == 1 and "--dayfirst True" in errors
    assert run("predict", *table, *FIXED, "--every", "1h")[0] == 0
    maps = xr.load_dataset("out/obs_prediction.nc")
    assert maps["time"].dt.hour.values.tolist() == [0, 1] and maps["t_sd"].sizes["lon"] > 30
    inner = maps["t"].sel(lon=3, lat=50, method="nearest")
    np.testing.assert_allclose(inner, [3, 6], atol=0.5)
    assert sum(hasattr(ax, "projection") for ax in run.figure.axes) == 4


def test_validation_is_printed_and_written_as_safe_csv(run, table):
    robust = ["--likelihood", "student-t(0.1)"]
    status, printed, _ = run("validate", *table, *FIXED[:2], *robust, "--every", "1h", "--csv")
    rows = pd.read_csv("out/obs_validation.csv")
    assert status == 0 and "rmse" in printed and len(rows) == 24
    assert rows["station"][0] == "'=cmd()" and {"t", "t_sd", "t_weight"} <= set(rows)


def test_stations_are_smoothed_in_time_and_mapped(run, table):
    heat = ["--model", "Heat(range=500, sigma=2, damping=1e-5)", *FIXED[2:]]
    assert run("smooth", *table, *heat, "--step", "20min")[0] == 0
    assert xr.load_dataset("out/obs_smoothed.nc")["t"].sizes == {"time": 4, "station": 12}
    assert sum(hasattr(ax, "projection") for ax in run.figure.axes) == 2


def test_a_stored_fit_streams_onto_another_grid(run, small, no_picture, monkeypatch):
    small.to_netcdf("in.nc")
    other = xr.Dataset(coords={"lat": [35.0, 36.0], "lon": [-3.0, -2.0, -1.0]})
    other.assign(z=other.lat * other.lon).to_netcdf("other.nc")
    status, printed, _ = run("fit", "in.nc", "--variables", "t2m", *FIXED, "--csv")
    assert status == 0 and "multiscale" in printed
    fit = xr.load_dataset("out/in_fit.nc")
    assert "multiscale" in fit.attrs["xspde_options"]
    assert len(pd.read_csv("out/in_fit.csv")) == fit["posterior"][..., 0].size
    monkeypatch.setattr(job, "LARGEST_EAGER_BYTES", 100)
    status, _, bar = run("predict", "in.nc", "--fit", "out/in_fit.nc", "--at", "other.nc", "--csv")
    assert status == 0 and "predict:" in bar
    expected = small.spde.predict(fit, at=other)["t2m"].values.ravel()
    np.testing.assert_allclose(pd.read_csv("out/in_prediction.csv")["t2m"], expected, rtol=1e-6)
    assert "remembers" in run("validate", "in.nc", "--fit", "out/in_fit.nc", *FIXED)[2]
    fit.isel(valid_time=[0]).to_netcdf("first.nc")
    assert "covers only 1 of the 3" in run("validate", "in.nc", "--fit", "first.nc")[2]


def test_stated_coordinates_also_name_those_of_a_new_grid(run, small):
    odd = small[["t2m"]].isel(valid_time=0, drop=True).rename(longitude="a", latitude="b")
    odd.drop_attrs().to_netcdf("in.nc")
    assert "--coords 'a' 'b'" in run("fit", "in.nc")[2]
    assert run("predict", "in.nc", *FIXED, "--coords", "a", "b", "--resolution", "5")[0] == 0
    assert xr.load_dataset("out/in_prediction.nc")["b"].values.tolist() == [30, 35, 40, 45]


def test_a_region_of_a_tilted_grid_holds_no_other_values(run, no_picture):
    i, j = np.meshgrid(np.arange(16.0), np.arange(16.0))
    lon, lat = (i - j) / 2, 40 + (i + j) / 2
    is_inside = (abs(lon) <= 2) & (abs(lat - 47) <= 2)
    field = ("y", "x"), np.where(is_inside, np.sin(lon), 50.0), {"units": "K"}
    xr.Dataset({"t": field}, {"lon": (field[0], lon), "lat": (field[0], lat)}).to_netcdf("in.nc")
    assert run("predict", "in.nc", *FIXED, "--select", "lat=45..49", "lon=-2..2")[0] == 0
    found = xr.load_dataset("out/in_prediction.nc")["t"]
    assert found.count() == is_inside.sum() and found.units == "K"
    assert abs(found - np.sin(found["lon"])).max() < 0.2


def test_files_are_joined_along_time_and_by_variable(small, tmp_path):
    ds = small[["u10", "v10"]].reset_coords(drop=True)
    ds[["u10"]].isel(valid_time=[2]).to_netcdf(tmp_path / "a.nc")
    ds[["u10"]].isel(valid_time=[0, 1]).to_zarr(tmp_path / "b.zarr", consolidated=False)
    for step in range(3):
        ds[["v10"]].isel(valid_time=2 - step).to_netcdf(tmp_path / f"v{step}.nc")
    with ExitStack() as stack:
        xr.testing.assert_equal(open_files(sorted(tmp_path.iterdir()), stack, {}), ds)
        ds[["u10"]].assign(u10=ds.u10.assign_attrs(units="knot")).to_netcdf(tmp_path / "c.nc")
        with pytest.raises(ValueError, match="different units"):
            open_files([tmp_path / "a.nc", tmp_path / "c.nc"], stack, {})


def test_a_models_files_are_joined_in_order_and_never_overlap(tmp_path):
    """As NEMO writes them: a 360-day calendar, bounds, a counter of 0, and positions of its own."""
    times = xr.date_range("2001", periods=3, freq="MS", calendar="360_day", use_cftime=True)
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    for step in range(2):
        for name, shift in (("uo", (0.5, 0)), ("vo", (0, 0.5))):
            coords = {"nav_lon": (("y", "x"), lon + shift[0]), "time_counter": [0.0]}
            coords["nav_lat"] = ("y", "x"), lat + shift[1]
            coords["time_centered"] = "time_counter", times[[step]]
            ds = xr.Dataset({name: (("time_counter", "y", "x"), [lon + shift[0] + step])}, coords)
            ds["time_bounds"] = ("time_counter", "two"), [times[step : step + 2]]
            ds.to_netcdf(tmp_path / f"{name}{9 - step}.nc")
    with ExitStack() as stack:
        ds = open_files(paths := sorted(tmp_path.iterdir()), stack, {})
        assert ds.indexes["time_counter"].equals(times[:2])
        east = ds.spde.assign_wind_components()["eastward_wind"]
        np.testing.assert_allclose(east[..., 1:], [lon[:, 1:], lon[:, 1:] + 1], atol=0.01)
        with pytest.raises(ValueError, match="twice"):
            open_files(paths[:1] * 2, stack, {})


def test_speed_and_direction_become_components(run, no_picture, tmp_path):
    rows = [f"{i},{i % 4},{50 + i // 4},{3 + i / 9},{(0, 360)[i % 2]}" for i in range(12)]
    (tmp_path / "in.csv").write_text("\n".join(["station,lon,lat,wind_speed,wind_dir", *rows]))
    assert run("predict", "in.csv", *FIXED, "--variables", "northward_wind")[0] == 0
    assert abs(xr.load_dataset("out/in_prediction.nc")["northward_wind"].mean() + 3.6) < 0.1
    assert "Fitting eastward_wind, northward_wind, wind_speed" in run("fit", "in.csv", *FIXED)[1]


def write_grib(path, fields):
    eccodes = pytest.importorskip("eccodes")
    with open(path, "wb") as file:
        for index, (name, kind, level) in enumerate(fields):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, value in {"typeOfLevel": kind, "level": level, "shortName": name}.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.full(496, float(index)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def test_grib_with_several_kinds_of_level(run, no_picture, tmp_path):
    heights = [(name, "heightAboveGround", int(name[:-1])) for name in ("2t", "10u", "10v")]
    aloft = [(name, "isobaricInhPa", level) for name in "uv" for level in (850, 500)]
    others = [("u", "tropopause", 0), ("t", "isobaricInhPa", 850), ("t", "isobaricInhPa", 700)]
    write_grib(path := tmp_path / "a.grib2", heights + aloft + others)
    with ExitStack() as stack:
        ds = open_files([path], stack, {})
        found = [ds.t2m, ds.v10, ds.v.sel(isobaricInhPa=500), ds.u_tropopause, ds.t[1]]
        assert [field.values[0, 0] for field in found] == [0, 2, 6, 7, 9]
        assert open_files([path], stack, {}, ["t"])["isobaricInhPa"].values.tolist() == [850, 700]
    assert "Fitting u10, v10, wind_speed" in run("a.grib2")[1]
    path.write_bytes(path.read_bytes()[:-40])
    status, _, errors = run("a.grib2", "--overwrite")
    assert status == 1 and "cut short" in errors and errors.count("\n") == 1


def test_staggered_winds_are_fitted_at_the_centres(run, no_picture):
    lon, lat = np.meshgrid(np.arange(8.0), 40 + np.arange(7.0))
    ds = xr.Dataset(coords={"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)})
    ds["u"] = ("y", "x_stag"), np.tile(np.arange(9.0), (7, 1))
    ds["v"] = ("y_stag", "x"), np.tile(np.arange(8.0)[:, None], 8)
    ds.to_netcdf("in.nc")
    assert run("predict", "in.nc", *FIXED, "--method", "bayes")[0] == 0
    found = xr.load_dataset("out/in_prediction.nc")["eastward_wind"]
    np.testing.assert_allclose(found, lon + 0.5, atol=0.2)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["valid_time"]])
def test_a_truncated_classic_file_is_refused(run, small, tmp_path, form, unlimited):
    ds = small[["t2m"]].reset_coords(drop=True).assign_coords(valid_time=[0.0, 1.0, 2.0])
    ds.to_netcdf(
        path := tmp_path / "in.nc", format=form, engine="netcdf4", unlimited_dims=unlimited
    )
    assert declared_size(path) == path.stat().st_size
    path.write_bytes(path.read_bytes()[:-4])
    status, _, errors = run("fit", "in.nc")
    assert status == 1 and "cut short" in errors and not (tmp_path / "out").exists()


def test_a_damaged_fit_and_a_full_disk_leave_nothing(run, small, tmp_path, monkeypatch):
    small.to_netcdf("in.nc")
    fit = small.spde.fit("t2m", **STATED)
    fit.assign_attrs(xspde_model="{").to_netcdf("recipe.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "recipe.nc").read_bytes()[:5000])

    def fill(_, path, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill)
    for words, message in (
        (["--fit", "recipe.nc"], "damaged"),
        (["--fit", "cut.nc"], "damaged"),
        (["--fit", "in.nc"], "not a fit"),
        (["--variables", "t2m", *FIXED, "--select", "valid_time=..1900"], "matches nothing"),
        (["--variables", "t2m", *FIXED, "--method", "bayes"], "No space left"),
    ):
        status, _, errors = run("predict", "in.nc", *words)
        assert status == 1 and message in errors.splitlines()[-1]
        assert not (tmp_path / "out").exists()


def test_selection():
    times = xr.date_range("2001-02-29", periods=6, freq="12h", calendar="360_day", use_cftime=True)
    coords = {"time": times, "lon": np.arange(0, 360, 60), "lat": np.float32([50.1, 40.1, 30.1])}
    ds = xr.Dataset({"a": ("member", [5, 6, 7])}, coords | {"name": ("member", list("xyz"))})
    assert select(ds, "time=2001-02-30")["time"].dt.day.values.tolist() == [30, 30]
    assert select(ds, "lon=-70..60")["lon"].values.tolist() == [0, 60, 300]
    assert select(ds, "lat=30.1..45").sizes["lat"] == 2 and select(ds, "lat=40.1")["lat"].ndim == 0
    assert select(xr.Dataset(coords={"id": [6447000, 6447001]}), "id=6447001")["id"] == 6447001
    assert select(ds, "member=1")["a"] == 6 and select(ds, "name=x,z")["a"].sum() == 12


def test_a_grid_across_the_dateline():
    ds = xr.Dataset(coords={"lon": ("s", [178.0, -179.0, 179.0]), "lat": ("s", [59.0, 61.0, 60.0])})
    grid = grid_around(find_space(ds), f"{KM_PER_DEGREE / 2}km", has_border=False)
    np.testing.assert_allclose(grid["lon"], [178, 179, 180, 181], rtol=1e-5)
    np.testing.assert_allclose(np.diff(grid["lat"]), 0.5, rtol=1e-5)


def test_statements_are_read_and_never_run():
    found = read_statement("matern(smoothness=None, range=priors.Uniform(1, 9))", Model)
    assert found == xspde.Matern(smoothness=None, range=xspde.priors.Uniform(1, 9))
    assert read_statement("Gaussian(noise_sd=error)", Likelihood) == xspde.Gaussian("error")
    for text in ("Matern(range=open('x', 'w'))", "print(1)", "Matern(rang=1)", "Matern(", "1+1"):
        with pytest.raises(ValueError):
            read_statement(text, Model)

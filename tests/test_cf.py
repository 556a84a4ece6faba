"""Written results conform to CF, by the IOOS checker and its own table of standard names."""

import cf_units
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite
from file_layouts import EAST, NORTH, lambert
from numpy.testing import assert_array_equal
from test_conformance import CASES, PAIRS, coordinates, fit_of, noise

import xspde

pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
MODEL = xspde.Matern(range=900)


def errors(result, path):
    """The failures of what CF requires, and not of what it only recommends."""
    result.to_netcdf(path)
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_11Check}
    with netCDF4.Dataset(path) as file:
        assert file.Conventions == "CF-1.11"
        groups, crashes = suite.run_all(file, ["cf"])["cf"]
    # This check subtracts neighbouring labels, which it cannot do for a fit's labels of text.
    crashes = {key: error for key, error in crashes.items() if "'str' and 'str'" not in str(error)}
    failed = [one for one in groups if one.weight == BaseCheck.HIGH and one.value[0] < one.value[1]]
    found = [f"{one.name}: {one.msgs}" for one in failed]
    return found + [f"{name}: {error[0]!r}" for name, error in crashes.items()]


def monthly():
    starts = pd.date_range("2000-01-01", periods=4, freq="MS")
    lon, lat = np.arange(7.0), 40 + np.arange(6.0)
    attrs = {"units": "degC", "standard_name": "air_temperature", "cell_methods": "time: mean"}
    return xr.Dataset(
        {
            "t": (("time", "lat", "lon"), noise((3, 6, 7), 0).cumsum(1).cumsum(2), attrs),
            "time_bnds": (("time", "nv"), np.column_stack([starts[:-1], starts[1:]])),
            "lon_bnds": (("lon", "nv"), lon[:, None] + [-0.5, 0.5]),
        },
        {
            "time": ("time", starts[:-1] + pd.Timedelta("14D"), {"bounds": "time_bnds"}),
            "lon": ("lon", lon, EAST | {"standard_name": "longitude", "bounds": "lon_bnds"}),
            "lat": ("lat", lat, NORTH | {"standard_name": "latitude"}),
        },
    )


@pytest.mark.parametrize("kind", CASES)
def test_each_model_writes_a_fit_and_a_prediction_that_conform(kind, tmp_path):
    blank = coordinates(CASES[kind].layout).isel(time=slice(6))
    blank["time"] = pd.Timestamp("2000") + pd.to_timedelta(blank["time"].values, "s")
    for name in {"x", "y"} & set(blank.coords):
        blank[name].attrs = {"units": "m", "long_name": f"distance along {name}"}
    data = blank.spde.simulate(CASES[kind].truth, seed=0)
    for name in data:
        data[name] = data[name] + 0.3 * noise(data[name].shape, 1)
        data[name].attrs = {"units": "m s-1", "long_name": "a simulated field"}
    fit = fit_of(kind, data)
    assert errors(fit, tmp_path / "fit.nc") == []
    assert errors(data.spde.predict(fit), tmp_path / "prediction.nc") == []
    for variable in fit.variables.values():
        # A power that is not whole would be read as a factor.
        assert "." not in str(cf_units.Unit(variable.attrs.get("units", "1")))


@pytest.mark.parametrize("model", PAIRS)
def test_each_model_of_two_variables_conforms(model, tmp_path):
    data = xspde.tutorial.era5_like(steps=1, resolution=4.0)[["u10", "v10"]]
    fit = data.spde.fit(model=model)
    assert errors(fit, tmp_path / "fit.nc") == []
    assert errors(data.spde.predict(fit), tmp_path / "prediction.nc") == []


def test_each_verb_conforms_on_the_earth(tmp_path):
    ds, projected = monthly(), lambert().isel(x=slice(6), y=slice(6))
    projected.t.attrs["long_name"] = "temperature"
    fit = ds.spde.fit(model=MODEL)
    for result in (
        fit,
        ds.spde.predict(fit),
        ds.spde.predict(fit, at={"longitude": [1.5, 2], "latitude": [41, 42]}),
        ds.spde.sample(fit, 2),
        ds.spde.exceedance(fit, 0.0),
        ds.spde.cross_validate(fit),
        ds.spde.area_mean(fit),
        projected.spde.predict(projected.spde.fit(model=MODEL)),
    ):
        assert errors(result, tmp_path / "result.nc") == []


def test_the_checker_finds_a_fault(tmp_path):
    fit = monthly().spde.fit(model=MODEL)
    fit["status"].attrs["flag_values"] = fit["status"].flag_values.astype(int)
    assert "flag_values" in str(errors(fit, tmp_path / "fit.nc"))


@pytest.mark.filterwarnings("error::UserWarning", "ignore::xspde.XspdeWarning")
def test_bounds_are_kept_for_the_cells_that_remain(tmp_path):
    ds = monthly()
    fit = ds.spde.fit(model=MODEL).isel(time=[0, 2])
    ds.spde.predict(fit, at={"lon": [0.5, 1.5], "lat": [41, 42]}).to_netcdf(tmp_path / "out.nc")
    saved = xr.load_dataset(tmp_path / "out.nc")
    assert_array_equal(saved[saved.time.bounds], ds.time_bnds[[0, 2]])
    whole = ds.spde.predict(fit)
    assert_array_equal(whole[whole.lon.bounds], ds.lon_bnds)
    assert "time_bnds" in whole.coords
    assert "bounds" not in saved.lon.attrs and list(saved.data_vars) == ["t", "t_sd"]
    assert saved.t_sd.units_metadata == fit["sigma"].units_metadata == "temperature: difference"
    assert "units_metadata" not in saved.t.attrs | fit["intercept"].attrs


def test_attributes_that_no_longer_hold_are_dropped():
    ds = monthly().expand_dims(lev=[0.9]).copy()
    ds.lev.attrs = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "ps: ps"}
    ds.lon.attrs |= {"valid_range": [0, 360], "actual_range": [0, 6]}
    ds.t.attrs |= {"cell_methods": "lat: lon: mean time: max (interval: 1 h)", "flag_values": [0]}
    at = {"longitude": ("site", [-1, 2]), "latitude": ("site", [41, 42])}
    fit = ds.spde.fit(model=MODEL)
    moved = ds.spde.predict(fit, at=at)
    assert moved.lev.attrs == {"long_name": "atmosphere sigma coordinate"}
    assert (
        moved.t.cell_methods == "time: max (interval: 1 h)" and "flag_values" not in moved.t.attrs
    )
    assert not {"valid_range", "actual_range"} & set(ds.spde.predict(fit).lon.attrs)


def test_fractional_units_are_kept_for_the_reader():
    fit = monthly().t.isel(lat=0, lon=0).spde.fit(model=xspde.RandomWalk2())
    assert fit.spde.summary().loc["scale", "units"] == "degC s-1.5"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("lengths", [(744, 672, 744), (500, 416), (31, 28, 31, 30, 31, 30, 31)])
def test_zarr_takes_results_from_files_of_unequal_length(lengths, tmp_path):
    ds = xspde.tutorial.era5_like(steps=1, resolution=5.0)[["u10"]]
    times = pd.date_range("2000", periods=sum(lengths), freq="h")
    ds = ds.isel(valid_time=[0] * len(times)).assign_coords(valid_time=times)
    ds = ds.assign_coords(run=("valid_time", range(len(times)))).chunk(valid_time=lengths)
    fit = ds.spde.fit()
    for number, result in enumerate([fit, ds.spde.predict(fit)]):
        *full, last = result.chunks["valid_time"]
        assert len(set(full)) == 1 and last <= full[0]
        result.to_zarr(tmp_path / f"{number}.zarr", compute=False)


DAMAGE = [
    lambda fit: fit.drop_vars("variable_units"),
    lambda fit: fit.drop_vars("statistic"),
    lambda fit: fit.drop_attrs(deep=False).assign_attrs(xspde_format_version="1"),
    lambda fit: fit.assign_attrs(xspde_options="{}"),
    lambda fit: fit.assign_attrs(xspde_model="null"),
    lambda fit: fit.assign_attrs(xspde_model=fit.xspde_model[:20]),
    lambda fit: fit.assign_coords(recipe=("recipe_part", ["{", "", ""])),
]


def test_a_damaged_fit_is_refused_in_words():
    ds = monthly()
    fit = ds.spde.fit(model=MODEL)
    for damage in DAMAGE:
        with pytest.raises(ValueError, match=r"^This fit[^\n]*$"):
            ds.spde.predict(damage(fit))

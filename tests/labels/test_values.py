import warnings

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from file_layouts import points, regular
from numpy.testing import assert_allclose, assert_array_equal

import xspde
from xspde.labels.reading import as_declared

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNITS = pint.UnitRegistry(force_ndarray_like=True)
MODEL = xspde.Matern(range=900)
NAN = np.nan


def temperature():
    ds = regular()
    noise = np.random.default_rng(0).normal(0, 0.3, ds.t.shape)
    return ds.assign(t=ds.t.copy(data=250 + 30 * ds.t.values + noise))


STORED = {
    "range": ("f4", [1, 2, -1e4], {"valid_range": [0.0, 2.0]}, [1, 2, NAN]),
    "one end": ("f4", [0.1, 0.2, 0.3], {"valid_max": 0.2}, [0.1, 0.2, NAN]),
    "as text": ("i2", [1, -9, 7], {"missing_value": "-9", "valid_range": "-10, 5"}, [1, NAN, NAN]),
    "wider fill": ("f4", [1, -9.99e33, 3], {"missing_value": -9.99e33}, [1, NAN, 3]),
    "packed range": (
        "i2",
        [100, 200, 251],
        {"scale_factor": np.float32(0.1), "add_offset": np.float32(5), "valid_max": np.int16(200)},
        [15, 25, NAN],
    ),
    "physical range": (
        "i2",
        [100, 200, 251],
        {"scale_factor": 0.1, "add_offset": 5.0, "valid_range": [0.0, 25.0]},
        [15, 25, NAN],
    ),
    "packed range as floats": (
        "u1",
        [0, 250, 254],
        {"scale_factor": 0.004, "valid_range": [0.0, 250.0]},
        [0, 1, NAN],
    ),
    "negative scale": (
        "i2",
        [-2, 4, 6],
        {"scale_factor": -0.5, "valid_range": np.int16([-2, 4])},
        [1, -2, NAN],
    ),
    "unsigned": (
        "i1",
        [-56, -4, -1],
        {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.int8([0, -6])},
        [200, NAN, NAN],
    ),
}


@pytest.mark.parametrize("kind", STORED)
@pytest.mark.parametrize("route", ["raw", "decoded", "lazy"])
def test_stored_values_are_read_as_declared(kind, route, no_compute):
    dtype, stored, attrs, expected = STORED[kind]
    ds = xr.Dataset({"a": ("n", np.array(stored, dtype), attrs)})
    if route != "raw":
        with warnings.catch_warnings(action="ignore"):
            ds = xr.decode_cf(ds).load()
    ds = ds.chunk(n=1) if route == "lazy" else ds
    before = ds.copy(deep=True)
    with no_compute():
        read = as_declared(as_declared(ds))["a"]
    assert (read.chunks is None) == (route != "lazy")
    assert_allclose(read, expected, rtol=1e-6)
    xr.testing.assert_identical(ds, before)


def test_fields_covariates_and_targets_are_all_unpacked():
    ds = temperature()
    ds["h"] = ds.t.copy(data=np.random.default_rng(1).integers(0, 90, ds.t.shape) / 10)
    ds["t"] = ds.t.round(2)
    packed = ds.map(lambda a: (a * 100).round().astype("i4")).copy(deep=True)
    for name in ("t", "h"):
        packed[name].attrs = {"scale_factor": 0.01, "valid_min": np.int32(0), "units": "K"}
        packed[name][2, 3 + len(name)] = -5
        ds[name][2, 3 + len(name)] = NAN
    results = [
        one.spde.predict(one.spde.fit("t", model=MODEL, covariates="h"), at=one[["h"]])
        for one in (packed, ds)
    ]
    xr.testing.assert_allclose(*results)
    assert_allclose(packed.spde.plot.field("t").get_array().max(), ds.t.max())


@pytest.mark.parametrize("chunks", [None, {"lat": 3}])
def test_a_range_that_a_conversion_has_outdated_is_ignored(chunks):
    celsius = (temperature().t - 273.15).assign_attrs(valid_range=[150.0, 350.0]).to_dataset()
    with pytest.warns(xspde.XspdeWarning, match="that range is ignored"):
        read = as_declared(celsius.chunk(chunks) if chunks else celsius).t.values
    assert_array_equal(read, celsius.t)


def test_a_range_that_cuts_into_the_measurements_is_kept_with_a_warning():
    ds = temperature()
    ds.t.attrs["valid_min"] = low = float(ds.t.quantile(0.3))
    with pytest.warns(xspde.XspdeWarning, match="count as missing"):
        assert_array_equal(as_declared(ds).t, ds.t.where(ds.t >= low))


def test_a_file_is_not_read_until_a_verb_needs_it(tmp_path):
    ds = temperature()
    ds.t.attrs["valid_max"] = 400.0
    ds.to_netcdf(tmp_path / "t.nc")
    with xr.open_dataset(tmp_path / "t.nc") as opened:
        read = as_declared(opened)
        assert not (read.t.variable._in_memory or opened.t.variable._in_memory)
        assert_array_equal(read.t[[3, 1], 2:], ds.t[[3, 1], 2:])
        assert_array_equal(read.t, ds.t)
        assert opened.t.variable._in_memory


def test_the_land_that_packing_turned_into_zeros_is_missing(data_dir):
    for options in ({}, {"mask_and_scale": False}):
        ds = as_declared(xr.open_dataset(data_dir / "roms_nordic.nc", **options))
        assert_array_equal(ds.temp[0, -1].isnull(), ds.mask_rho < 0.5)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_signalling_nan_is_a_gap_like_any_other(chunks):
    quiet = temperature().astype("f4")
    quiet.t[3, 4] = NAN
    loud = quiet.copy(deep=True)
    loud.t.values.view("u4")[3, 4] = 0x7F800001
    loud = loud if chunks is None else loud.chunk()
    fit = loud.spde.fit(model=MODEL).compute()
    xr.testing.assert_allclose(fit, quiet.spde.fit(model=MODEL))
    assert loud.spde.predict(fit).t.notnull().all()
    assert loud.t.values.view("u4")[3, 4] == 0x7F800001


@pytest.mark.parametrize(
    "given, written",
    [("kelvin", "K"), ("degC", "degC"), ("m/s", "m/s"), ("mm/year", "mm/year"), ("", "1")],
)
def test_a_quantity_gives_its_units(given, written):
    plain = temperature()
    ds = plain.assign(t=(plain.t.dims, UNITS.Quantity(plain.t.values, given)))
    fit = ds.spde.fit(model=MODEL)
    assert fit["sigma"].units == ds.spde.predict(fit).t.units == written
    assert_allclose(fit["sigma"], plain.spde.fit(model=MODEL)["sigma"])


def test_assigning_leaves_the_other_variables_as_they_were():
    t = regular().t
    ds = t.coords.to_dataset().assign(
        u=(t.dims, UNITS.Quantity(np.full(t.shape, 3.0), "m/s")),
        v=(t.dims, np.full(t.shape, 40), {"scale_factor": 0.1}),
    )
    result = ds.spde.assign_wind_speed()
    assert_allclose(result["wind_speed"], 5)
    assert result.u.data is ds.u.data and result.v.variable.identical(ds.v.variable)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns(backend):
    table = points(*np.random.default_rng(0).uniform(0, 9, (2, 30))).to_dataframe()
    table = table.assign(count=[1.0, NAN] * 15, name="a", kind=pd.Categorical(["x", "y"] * 15))
    read = as_declared(table.convert_dtypes(dtype_backend=backend).to_xarray())
    for name in table:
        assert isinstance(read[name].dtype, np.dtype)
        assert_array_equal(read[name], np.asarray(table[name]))


def test_fitting_flags_warns_unless_they_only_explain_gaps():
    ds = temperature()
    ds.t.attrs |= {"flag_values": [501.0, 502.0], "flag_meanings": "coast land"}
    with pytest.warns(xspde.XspdeWarning, match="'t' declare flags"):
        ds.spde.fit(model=MODEL)
    ds.t.attrs["valid_max"] = 400.0
    with warnings.catch_warnings(action="error"):
        ds.spde.fit(model=MODEL)


def test_a_range_that_a_change_of_units_left_behind_is_never_silent():
    stale = {"valid_range": [0.0, 400.0]}  # in kelvin
    winter = -np.linspace(1, 20, 20)
    year = xr.Dataset({"t": (("time", "y", "x"), [[-winter], [winter]], stale)})
    with pytest.warns(xspde.XspdeWarning, match="Many values"):
        assert as_declared(year)["t"][1].isnull().all()
    with pytest.warns(xspde.XspdeWarning, match="range is ignored"):
        few = as_declared(xr.Dataset({"t": ("station", winter[:8], stale)}))["t"].values
    np.testing.assert_array_equal(few, winter[:8])


@pytest.mark.parametrize(
    "attrs",
    [
        {"missing_value": "-999.f", "valid_range": [0.0, 0.0]},
        {"valid_min": -50.0, "valid_max": np.nan},
    ],
)
def test_attributes_that_were_written_carelessly(attrs):
    ds = xr.Dataset({"t": ("station", [1.0, 200.0, -999.0], attrs)})
    assert_array_equal(as_declared(ds)["t"], [1, 200, np.nan])

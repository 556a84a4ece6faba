"""Long tables and ragged arrays give what the same values give over time and station."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspde
from xspde.labels.long_tables import with_padding, without_ragged_arrays
from xspde.labels.rounds import nominal_times

pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
MODEL = {"model": xspde.Matern(range=400.0, sigma=1.0), "likelihood": xspde.Gaussian(0.2)}


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 10, 20), rng.uniform(45, 52, 20)
    values = np.sin(lon) + np.cos(lat) + 5.0 * np.arange(3)[:, None] + rng.normal(0, 0.2, (3, 20))
    values[1, :4] = np.nan
    coords = {"lon": ("station", lon), "lat": ("station", lat)}
    coords["time"] = pd.date_range("2020-01-13", periods=3, freq="h")
    return xr.Dataset({"t": (("time", "station"), values)}, coords)


@pytest.fixture(scope="module")
def rows(wide):
    return wide.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def expected(wide):
    return wide.spde.fit(**MODEL)


def long(rows):
    return rows[["time", "lon", "lat", "t"]].reset_index(drop=True).to_xarray()


@pytest.mark.parametrize(
    "respell",
    [
        lambda time: time,
        lambda time: time.dt.strftime("%d/%m/%Y %H:%M"),
        lambda time: time + pd.to_timedelta(np.arange(time.size) * 37 % 600 - 420, "s"),
    ],
    ids=["dates", "text", "scattered"],
)
def test_each_time_is_fitted_apart(rows, expected, respell):
    fit = long(rows.assign(time=respell(rows["time"]))).spde.fit(**MODEL)
    np.testing.assert_array_equal(fit["time"], expected["time"])
    np.testing.assert_allclose(fit["intercept"], expected["intercept"], atol=0.02)


def test_results_come_back_in_the_rows(wide, rows, expected):
    table = long(rows)
    fit = table.spde.fit(**MODEL)
    cells = {key: xr.DataArray(rows[key].to_numpy(), dims="index") for key in ("time", "station")}
    for verb in ("predict", "cross_validate"):
        found, wanted = getattr(table.spde, verb)(fit), getattr(wide.spde, verb)(expected)
        np.testing.assert_allclose(found["t"], wanted["t"].sel(cells), atol=0.05)
    assert found["rmse"].sizes["time"] == 3
    is_last = (rows["time"] == rows["time"].max()).to_numpy()
    whole = table.spde.predict(fit)["t"][is_last]
    xr.testing.assert_allclose(table.spde.predict(fit.isel(time=2))["t"], whole, atol=0.05)
    xr.testing.assert_allclose(table.isel(index=is_last).spde.predict(fit)["t"], whole, atol=0.05)
    at = {"lon": [4.0, 5.0], "lat": [48.0, 49.0]}
    maps = table.chunk().spde.predict(fit, at=at)
    np.testing.assert_allclose(maps["t"], wide.spde.predict(expected, at=at)["t"], atol=0.05)


def test_a_model_of_time_alone_takes_each_station_apart(wide, rows):
    table = long(rows.sort_values(["station", "time"]))
    assert table.spde.fit(model=xspde.RandomWalk2())["status"].sizes["station"] == 20


@pytest.mark.parametrize("form", ["contiguous", "indexed"])
def test_ragged_arrays(wide, rows, expected, form):
    rows = rows.sort_values("station") if form == "contiguous" else rows
    ds = xr.Dataset(
        {"t": ("obs", rows["t"]), "lon": wide["lon"].variable}, {"lat": wide.lat.variable}
    )
    ds = ds.assign_coords(time=("obs", rows["time"].to_numpy()))
    if form == "contiguous":
        ds["n"] = ("station", np.bincount(rows["station"]), {"sample_dimension": "obs"})
        with pytest.raises(ValueError, match="cannot be selected"):
            without_ragged_arrays(ds.isel(obs=slice(9)))
    else:
        ds["n"] = ("obs", rows["station"].to_numpy(), {"instance_dimension": "station"})
    np.testing.assert_allclose(ds.spde.fit(**MODEL)["intercept"], expected["intercept"], atol=0.02)


def test_one_round_with_a_few_corrections_is_one_map(rows):
    first = rows[rows["time"] == rows["time"].min()]
    first = pd.concat([first, first[:3]])
    table = long(first.assign(time=first["time"] + pd.to_timedelta(np.arange(23), "min")))
    assert "time" not in table.spde.fit(**MODEL).dims


def test_stations_that_report_more_often_keep_their_times():
    station = np.r_[np.repeat(np.arange(30), 4), np.repeat([30, 31, 32], 24)]
    seconds = np.r_[np.tile(3600.0 * np.arange(4), 30), np.tile(600.0 * np.arange(24), 3)]
    np.testing.assert_array_equal(nominal_times(station, seconds), seconds)


def test_loggers_with_their_own_phases_make_whole_rounds():
    station, step = np.divmod(np.arange(300), 10)
    nominal = nominal_times(station, 600.0 * step + 20 * station)
    assert np.median(np.unique(nominal, return_counts=True)[1]) == 30


def test_a_track_that_crosses_itself_is_not_split():
    assert nominal_times(np.r_[np.arange(99), 5], 600.0 * np.arange(100)) is None


def test_ambiguous_text_dates_are_named_as_the_cause(rows):
    with pytest.raises(ValueError, match=r"'01/02/2020' may have the day.*dayfirst"):
        long(rows.assign(time="01/02/2020")).spde.fit()


def test_padded_arrays_are_fitted_by_time_and_not_by_column(wide, expected):
    order = np.argsort(wide["t"].isnull().values.T, axis=1, kind="stable")  # gaps move to the end
    values = np.take_along_axis(wide["t"].values.T, order, axis=1)
    times = np.where(np.isnan(values), np.datetime64("NaT"), wide["time"].values[order])
    dims = "station", "obs"
    ds = wide.drop_dims("time").assign(t=(dims, values)).assign_coords(time=(dims, times))
    fit = ds.spde.fit(**MODEL)
    np.testing.assert_allclose(fit["intercept"], expected["intercept"], atol=0.02)
    found = with_padding(ds.chunk().spde.predict(fit), ds)
    wanted = np.take_along_axis(wide.spde.predict(expected)["t"].values.T, order, axis=1)
    np.testing.assert_allclose(found["t"], wanted + 0 * values, atol=0.05)
    xr.testing.assert_equal(found["time"], ds["time"])

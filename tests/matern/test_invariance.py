"""How a file is laid out must not change the answer."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspde

REGION = xspde.tutorial.era5_like(steps=1, resolution=0.75)["u10"].isel(valid_time=0, drop=True)
GLOBE = xspde.tutorial.era5_like("global", steps=1, resolution=7.5)["u10"].isel(
    valid_time=0, drop=True
)
STATIONS = REGION.stack(station=["latitude", "longitude"]).reset_index("station")
STATIONS = STATIONS.isel(station=np.random.default_rng(0).permutation(REGION.size)[:150])
FIELDS = {"region": REGION, "globe": GLOBE, "stations": STATIONS}


@pytest.fixture(scope="module")
def ranges():
    return {name: field.spde.fit()["range"].item() for name, field in FIELDS.items()}


@pytest.mark.parametrize("layout", FIELDS)
@given(
    flips=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    turn=st.floats(0, 360),
    west=st.sampled_from([0, -180]),
    names=st.sampled_from([("lon", "lat"), ("Longitude", "LAT"), ("nav_lon", "nav_lat")]),
    scale=st.sampled_from([1e-8, 1.0, -300.0]),
    shift=st.sampled_from([0.0, 1e5]),
    chunk=st.sampled_from([None, 7]),
)
def test_the_range_is_invariant(ranges, layout, flips, turn, west, names, scale, shift, chunk):
    field = FIELDS[layout]
    field = field.isel(
        {d: slice(None, None, -1) for d, f in zip(field.dims, flips, strict=False) if f}
    )
    field = field.T if flips[2] else field
    field = field.assign_coords(longitude=(field.longitude + turn - west) % 360 + west)
    field = (field.rename(longitude=names[0], latitude=names[1]) + shift) * scale
    fit = (field.chunk(chunk) if chunk else field).spde.fit()
    assert float(fit["range"]) == pytest.approx(ranges[layout], rel=0.01)


def test_a_grid_and_its_list_of_points_agree(ranges):
    points = REGION.stack(point=["latitude", "longitude"]).reset_index("point")
    assert points.spde.fit()["range"] == pytest.approx(ranges["region"], rel=0.05)


def test_a_cyclic_column_changes_nothing(ranges):
    last = GLOBE.isel(longitude=[0]).assign_coords(longitude=GLOBE.longitude[:1] + 360)
    closed = xr.concat([GLOBE, last], "longitude")
    # Not exactly: the default priors are scaled by the sd of all the values.
    assert closed.spde.fit()["range"] == pytest.approx(ranges["globe"], rel=1e-4)


def test_projected_and_geographic_coordinates_agree(data_dir):
    ds = xr.load_dataset(data_dir / "lambert_arome_wind.nc").isel(time=0)
    projected = ds.spde.fit("x_wind_10m")["range"].item()
    geographic = ds.spde.fit("x_wind_10m", coords={"x": "longitude", "y": "latitude"})["range"]
    assert geographic.item() == pytest.approx(projected, rel=0.03)


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
def test_a_global_file_has_no_seam(data_dir):
    wind = xr.load_dataset(data_dir / "ncep_global_uwnd_daily.nc")["uwnd"].isel(time=0, level=3)
    wind = wind[::2, ::2]
    wind = wind.where((wind.lon > 10) & (wind.lon < 350) | (abs(wind.lat) > 20))
    fit = wind.spde.fit()
    predicted = wind.spde.predict(fit)
    for roll_coords in (True, False):
        rolled = wind.roll(lon=25, roll_coords=roll_coords)
        again = rolled.spde.fit()
        np.testing.assert_allclose(again["range"], fit["range"], rtol=1e-4)
        back = rolled.spde.predict(again).roll(lon=-25, roll_coords=roll_coords)
        xr.testing.assert_allclose(back, predicted, atol=1e-3)

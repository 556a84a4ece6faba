import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from file_layouts import cordex, lambert, regular, wrf
from matplotlib.quiver import QuiverKey
from numpy.testing import assert_allclose

import xspde  # noqa: F401


def blowing(ds, u, v, names=("u", "v")):
    ones = xr.ones_like(ds.t).assign_attrs(units="m/s")
    parts = {name: ones.copy(data=ones.values * s) for name, s in zip(names, (u, v), strict=True)}
    return ds.drop_vars("t").assign(parts)


def angles(quiver):
    return np.degrees(np.arctan2(quiver.V, quiver.U))


def test_arrows_have_the_winds_direction_and_speed():
    quiver = blowing(regular(), 3, 4).spde.plot.wind()
    assert_allclose(angles(quiver), np.degrees(np.arctan2(4, 3)), atol=0.2)
    assert_allclose(np.hypot(quiver.U, quiver.V), 5)
    shading = quiver.axes.collections[0]
    assert_allclose(shading.get_array(), 5)
    assert shading.colorbar.ax.get_ylabel() == "Wind speed [m s⁻¹]"


def test_a_southerly_points_at_the_north_pole():
    quiver = blowing(regular(np.arange(0, 360, 5), np.arange(60, 90, 2)), 0, 1).spde.plot.wind()
    inward = -np.array([quiver.X, quiver.Y]) / np.hypot(quiver.X, quiver.Y)
    assert_allclose([quiver.U, quiver.V], inward, atol=1e-3)


def test_a_westerly_stays_westerly_at_the_maps_edge():
    ds = blowing(regular(np.arange(-180, 181, 30), np.arange(-60, 61, 30)), 1, 0)
    assert_allclose(angles(ds.spde.plot.wind(projection=ccrs.PlateCarree())), 0, atol=0.1)


@pytest.mark.parametrize(
    "ds",
    [
        lambert(true_positions=False),
        lambert().drop_vars("crs"),
        lambert().isel(x=slice(None, None, -1)).transpose(),
        wrf().isel(Time=0)[["T2"]].rename(T2="t"),
        wrf().isel(Time=0)[["T2"]].rename(T2="t").transpose(),
    ],
)
def test_grid_relative_winds_are_turned_by_the_meridians_convergence(ds):
    mercator = ccrs.Mercator()
    quiver = blowing(ds, 1, 0, ("x_wind", "y_wind")).spde.plot.wind(projection=mercator)
    lon = ccrs.Geodetic().transform_points(mercator, quiver.X, quiver.Y)[:, 0]
    assert_allclose(angles(quiver), np.sin(np.radians(50)) * (10 - lon), atol=0.4)
    assert angles(quiver).max() > 10


def test_only_grid_relative_winds_follow_a_rotated_grid():
    along = blowing(cordex(), 1, 0, ("x_wind", "y_wind")).spde.plot.wind()
    assert_allclose(angles(along), 0, atol=0.3)
    assert np.ptp(angles(blowing(cordex(), 1, 0).spde.plot.wind())) > 30


def test_grid_relative_winds_are_not_drawn_against_another_grid():
    ds = blowing(cordex(), 1, 2, ("x_wind", "y_wind"))
    with pytest.warns(UserWarning, match="constant"):
        fit = ds.spde.fit(["x_wind", "y_wind"])
    assert ds.spde.predict(fit, at=ds.isel(rlon=slice(4))).spde.plot.wind().N > 0
    with pytest.raises(ValueError, match="another grid"):
        ds.spde.predict(fit, at={"lon": [10, 11], "lat": [50, 51]}).spde.plot.wind()


def test_arrows_are_thinned_and_skip_gaps():
    ds = blowing(regular(np.arange(0, 20, 0.25), np.arange(0, 20, 0.25)), 1, 1)
    assert ds.spde.plot.wind(arrows=10).N == 100
    assert ds.where(ds.lon < 10).spde.plot.wind(arrows=10).N == 50


def test_the_key_stays_on_the_page_without_a_title():
    quiver = blowing(regular(np.arange(12)), 3, 4).spde.plot.wind()
    quiver.figure.canvas.draw()
    (key,) = [artist for artist in quiver.axes.artists if isinstance(artist, QuiverKey)]
    assert key.text.get_text().endswith("m s⁻¹")
    assert key.text.get_window_extent().y1 <= quiver.figure.bbox.y1


def test_a_long_title_keeps_clear_of_the_key_on_a_narrow_map():
    ds = blowing(regular(np.arange(3), np.arange(40, 50)), 3, 4)
    ds = ds.assign_coords(time=np.datetime64("2020-01-01", "ns"), level=825)
    ax = ds.spde.plot.wind().axes
    ax.figure.canvas.draw()
    (key,) = [artist for artist in ax.artists if isinstance(artist, QuiverKey)]
    assert not ax._left_title.get_window_extent().overlaps(key.text.get_window_extent())


@pytest.mark.parametrize(
    "names, standard_name, noun, is_turned",
    [
        (("a", "b"), "sea_water_x_velocity", "Current", True),
        (("a", "b"), "sea_ice_x_velocity", "Ice drift", True),
        (("a", "b"), "eastward_sea_water_velocity", "Current", False),
        (("drift_x", "drift_y"), "", "Drift", False),
    ],
)
def test_each_quantity_is_named_and_turned_unless_that_is_done(
    names, standard_name, noun, is_turned
):
    ds = blowing(lambert(), 1, 0, names)
    ds[names[0]].attrs["standard_name"] = standard_name
    ds[names[1]].attrs["standard_name"] = standard_name.replace("_x_", "_y_").replace(
        "east", "north"
    )
    quiver = ds.spde.plot.wind(projection=ccrs.Mercator())
    assert quiver.axes.collections[0].colorbar.ax.get_ylabel() == f"{noun} speed [m s⁻¹]"
    assert (angles(quiver).max() > 10) == is_turned
    as_given = ds.spde.plot.wind(projection=ccrs.Mercator(), grid_relative=False)
    assert_allclose(angles(as_given), 0, atol=0.1)


def test_a_speed_and_a_direction_are_drawn():
    ds = blowing(regular(), 5, 270, ("ff", "dd"))
    ds.dd.attrs["units"] = "degree"
    assert_allclose(ds.spde.plot.wind().U, 5, atol=0.01)
    assert_allclose(ds.spde.plot.wind(convention="to").U, -5, atol=0.01)


def test_calm_air_and_plain_axes():
    calm = blowing(regular(), 0, 0).spde.plot.wind()
    calm.figure.canvas.draw()
    assert not calm.U.any()
    quiver = blowing(regular().rename(lon="x", lat="y"), -1, 1).spde.plot.wind()
    assert_allclose(angles(quiver), 135)

import subprocess
import sys

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from file_layouts import cordex, lambert, points, regular, spiral, wave, wrf
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.testing import assert_allclose

import xspde

GLOBE = regular(np.arange(0, 360, 3), np.arange(90, -91, -3))
DATELINE = regular(np.r_[160:180, -180:-150], np.arange(-10, 20))


def shown(artist):
    """The longitudes, latitudes and values of what an artist draws."""
    ax, values = artist.axes, np.ma.filled(artist.get_array().astype(float), np.nan)
    if isinstance(artist, QuadMesh):
        corners = np.asarray(artist.get_coordinates())
        x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
    elif isinstance(artist, AxesImage):
        left, right, bottom, top = artist.get_extent()
        x = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
        y = np.linspace(bottom, top, 2 * values.shape[0] + 1)[1::2]
        x, y = (a.ravel() for a in np.meshgrid(x, y))
    else:
        x, y = np.asarray(artist.get_offsets()).T
    lon, lat, _ = ccrs.Geodetic().transform_points(ax.projection, x, y).T
    on_earth = np.isfinite(lon) & np.isfinite(lat)
    return lon[on_earth], lat[on_earth], values.ravel()[on_earth]


def coast_of(ax):
    return next(line for line in ax.lines if line.get_label() == "_coastlines").get_xydata()


def over_time(ds, steps=3):
    dates = xr.date_range("2020-01-01", periods=steps)
    later = ds.t + xr.DataArray(np.arange(steps), {"time": dates})
    return ds.assign(t=later.assign_attrs(ds.t.attrs))


@pytest.mark.parametrize(
    "ds, projection, kind",
    [
        (regular(), None, QuadMesh),
        (regular(lon=[2, 358, 0, 359, 1]).transpose(), None, QuadMesh),
        (DATELINE, None, QuadMesh),
        (DATELINE, ccrs.PlateCarree(), AxesImage),
        (regular(np.arange(170, 200)), ccrs.PlateCarree(), AxesImage),
        (cordex(False), None, QuadMesh),
        (cordex().drop_vars("pole"), None, QuadMesh),
        (lambert(true_positions=False), None, QuadMesh),
        (lambert().drop_vars("crs"), ccrs.Robinson(), QuadMesh),
        (wrf().isel(Time=0).rename(T2="t"), None, QuadMesh),
        (points([0, 3, 358, np.nan], [40, 45, 42, 41]), None, PathCollection),
        (points([3], [45]), None, PathCollection),
        (GLOBE.sel(lat=slice(-60, -90)), None, QuadMesh),
    ],
)
def test_values_are_drawn_where_they_belong(ds, projection, kind):
    artist = ds.spde.plot("t", projection=projection)
    assert isinstance(artist, kind)
    lon, lat, values = shown(artist)
    drawn = np.isfinite(values)
    assert_allclose(values[drawn], wave(lon, lat)[drawn], atol=0.04)
    assert_allclose([np.nanmin(values), np.nanmax(values)], [ds.t.min(), ds.t.max()], atol=0.04)


@pytest.mark.parametrize(
    "ds, projection",
    [
        (GLOBE, None),
        (GLOBE.roll(lon=17, roll_coords=True), ccrs.Orthographic(180, 70)),
        (regular(np.arange(0, 361, 3), np.linspace(-87.5, 87.5, 48)), ccrs.PlateCarree(100)),
        (spiral(), None),
    ],
)
def test_the_globe_has_no_seam_and_no_hole(ds, projection):
    lon, lat, values = shown(ds.spde.plot(projection=projection))
    assert_allclose(values, wave(lon, lat), atol=0.08)


def test_zooming_into_a_global_map_redraws_it():
    image = GLOBE.spde.plot()
    image.axes.set_extent([0, 30, 30, 50], ccrs.PlateCarree())
    image.figure.canvas.draw()
    lon, lat, values = shown(image)
    assert np.ptp(lat) < 30 and len(values) > 50_000
    assert_allclose(values, wave(lon, lat), atol=0.05)


@pytest.mark.parametrize(
    "ds, kind",
    [
        (GLOBE, ccrs.Robinson),
        (GLOBE.sel(lat=slice(90, 60)), ccrs.NorthPolarStereo),
        (GLOBE.sel(lat=slice(10, -10)), ccrs.PlateCarree),
        (DATELINE, ccrs.Mercator),
        (lambert(), ccrs.LambertConformal),
        (cordex(), ccrs.RotatedPole),
    ],
)
def test_default_projections(ds, kind):
    assert isinstance(ds.spde.plot().axes.projection, kind)


def test_coastlines_pass_a_known_cape_and_never_jump_across_the_map():
    ax = regular().spde.plot().axes
    finisterre = ax.projection.transform_point(-9.27, 42.88, ccrs.Geodetic())
    assert np.nanmin(np.hypot(*(coast_of(ax) - finisterre).T)) < 15_000
    ax = GLOBE.spde.plot(projection=ccrs.Robinson(100)).axes
    assert np.nanmax(np.abs(np.diff(coast_of(ax)[:, 0]))) < 0.05 * np.ptp(ax.get_xlim())


def test_coastlines_gain_detail_in_a_closer_view():
    ax = GLOBE.spde.plot(projection=ccrs.PlateCarree()).axes
    menorca = [4.1, 39.95]
    assert np.nanmin(np.hypot(*(coast_of(ax) - menorca).T)) > 0.5
    ax.set_extent([0, 8, 37, 43], ccrs.PlateCarree())
    ax.figure.canvas.draw()
    assert np.nanmin(np.hypot(*(coast_of(ax) - menorca).T)) < 0.15


def test_facets_share_one_scale_and_one_colour_bar():
    figure = over_time(regular()).spde.plot(col="time", col_wrap=2)
    assert isinstance(figure, Figure)
    *panels, bar = figure.axes
    assert [ax.get_title()[:10] for ax in panels] == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert panels[2].get_subplotspec().rowspan.start == 1
    assert len({ax.collections[0].get_clim() for ax in panels}) == 1
    lon, lat, values = shown(panels[2].collections[0])
    assert_allclose(values, wave(lon, lat) + 2, atol=0.01)
    assert bar.get_ylabel() == "Temperature [K]"


def test_dollar_signs_stay_text_and_labels_stay_on_the_page():
    field = regular().t.assign_attrs(long_name=r"a$\oops^$", units="$/$").assign_coords(run="$_$")
    mesh = field.spde.plot()
    mesh.figure.canvas.draw()
    assert mesh.colorbar.ax.get_ylabel() == r"a\$\oops^\$ [\$/\$]"
    page, drawn = mesh.figure.bbox_inches, mesh.figure.get_tightbbox()
    assert (drawn.min >= page.min).all() and (drawn.max <= page.max).all()


def test_a_users_axes_and_extent_are_kept():
    ax = plt.axes(projection=ccrs.PlateCarree())
    ax.set_extent([-5, 0, 40, 44], ccrs.PlateCarree())
    mesh = regular().spde.plot(ax=ax, vmin=0, vmax=2, add_colorbar=False)
    assert mesh.axes is ax and mesh.get_clim() == (0, 2) and len(ax.figure.axes) == 1
    assert_allclose(ax.get_xlim(), [-5, 0])


def test_planes_and_lines_use_plain_axes():
    plane = regular().rename(lon="x", lat="y")
    mesh = plane.spde.plot()
    assert not hasattr(mesh.axes, "projection") and mesh.axes.get_xlabel() == "x"
    assert_allclose(mesh.get_array(), plane.t.sortby("y"))
    line = plane.isel(x=0, drop=True).spde.plot()
    assert_allclose(line.get_ydata(), plane.t.isel(x=0).sortby("y"))


def test_fill_values_are_named_and_left_blank():
    ds = regular()
    ds.t[0, 0] = 9999
    with pytest.warns(xspde.XspdeWarning, match="9999"):
        assert ds.spde.plot().get_clim()[1] < 2
    assert ds.t[0, 0] == 9999


def test_an_empty_slice_gives_an_empty_map():
    assert (regular() * np.nan).spde.plot().get_array().mask.all()


def test_sd_and_the_field_are_told_apart():
    ds = regular().assign(t_sd=regular().t * 0 + 0.5)
    assert_allclose(ds.spde.plot.sd().get_array(), 0.5)
    assert ds.spde.plot().get_array().min() > 1


def test_a_region_of_exceedance_has_two_colours_and_typeset_units():
    (field,) = regular().data_vars.values()
    attrs = {"long_name": "region throughout which u is above 5 m s**-1, with probability 0.9"}
    region = (1.0 * (field > field.median())).rename("u_region").assign_attrs(attrs)
    bar = region.spde.plot().colorbar
    (axis,) = [own for own in (bar.ax.xaxis, bar.ax.yaxis) if own.get_label_text()]
    assert "above 5 m s⁻¹, with" in " ".join(axis.get_label_text().split())
    assert [text.get_text() for text in axis.get_ticklabels()] == ["no", "yes"]


def test_compare_finds_the_matching_time_and_shares_the_view():
    prediction = over_time(regular())
    data = over_time(points([-3, 0, 2], [41, 44, 47])).isel(time=1)
    left, right, _ = data.spde.plot.compare(prediction).axes
    assert (left.get_title(), right.get_title()) == ("Data", "Prediction")
    assert left.get_xlim() == right.get_xlim()
    lon, lat, values = shown(right.collections[0])
    assert_allclose(values, wave(lon, lat) + 1, atol=0.01)
    with pytest.raises(ValueError, match="lacks the data's 'time'"):
        data.spde.plot.compare(prediction.isel(time=0))


@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda ds: over_time(ds).spde.plot(), r"isel\(time=0\).*col="),
        (lambda ds: over_time(ds, 100).spde.plot(col="time"), "100 panels"),
        (lambda ds: ds.spde.plot(col="lon"), "col= and row="),
        (lambda ds: ds.assign(q=ds.t).spde.plot(), "Name one variable"),
        (lambda ds: ds.spde.plot.sd(), "predict"),
        (lambda ds: ds.spde.plot(projection="robinson"), "cartopy projection"),
        (lambda ds: ds.spde.plot(ax=plt.axes()), "needs a map projection"),
        (lambda ds: ds.spde.plot(projection=ccrs.Orthographic(180, -45)), "visible"),
    ],
)
def test_mistakes_say_what_to_do(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(regular())


def test_the_namespace_alone_loads_neither_matplotlib_nor_cartopy():
    code = (
        "import sys, xarray, xspde; xarray.Dataset().spde.plot;"
        "print(sorted({'matplotlib', 'cartopy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

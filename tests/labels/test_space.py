import numpy as np
import pytest
import xarray as xr
from file_layouts import EAST, NORTH, cordex, lambert, points, regular, wave, wrf
from numpy.testing import assert_allclose

from xspde.geometry.sites import embed
from xspde.labels.space import find_space
from xspde.status import XspdeWarning


def assert_values_sit_at_their_positions(ds, name="t", **options):
    space = find_space(ds, name, **options)
    field = ds[name].isel({dim: 0 for dim in ds[name].dims if dim not in space.dims})
    assert space.shape == tuple(ds.sizes[dim] for dim in space.dims)
    assert_allclose(
        field.transpose(*space.dims).values.ravel(), wave(*space.lon_lat().T), atol=1e-6
    )
    return space


def distance(sites, i, j):
    positions = embed(sites.points(), sites.manifold)
    return np.linalg.norm(positions[i] - positions[j])


@pytest.mark.parametrize(
    "x, y", [("longitude", "latitude"), ("LON", "Lat"), ("nav_lon", "nav_lat"), ("long", "lats")]
)
def test_usual_names_in_any_case_mean_the_sphere(x, y):
    space = assert_values_sit_at_their_positions(regular().rename(lon=x, lat=y).transpose())
    assert (space.dims, space.names, space.length_units) == ((y, x), (x, y), "km")
    assert space.sites.manifold == "sphere" and space.grid is space.sites


def test_attributes_outrank_names():
    ds = regular().rename(lon="y", lat="x")
    ds.y.attrs, ds.x.attrs = EAST, NORTH
    assert assert_values_sit_at_their_positions(ds).dims == ("x", "y")


def test_x_and_y_under_a_geographic_mapping_are_degrees():
    ds = regular().rename(lon="x", lat="y")
    ds.coords["spatial_ref"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    assert assert_values_sit_at_their_positions(ds).sites.manifold == "sphere"


@pytest.mark.parametrize("x, y, units", [("clon", "clat", "radian"), ("lonCell", "latCell", "")])
def test_radians(x, y, units):
    ds = points([10, 200, 300], [-80, 0, 45]).rename(lon=x, lat=y)
    for name in (x, y):
        ds[name] = np.radians(ds[name]).assign_attrs(units=units)
    assert set(assert_values_sit_at_their_positions(ds).carried(ds)) == {x, y}


def test_two_dimensional_positions_that_are_an_outer_product_make_a_grid():
    ds = regular()
    lon, lat = xr.broadcast(ds.lon, ds.lat)
    ds = ds.assign(nav_lon=lon, nav_lat=lat).drop_vars(["lon", "lat"]).rename(lon="i", lat="j")
    space = assert_values_sit_at_their_positions(ds)
    assert space.sites.rectilinear and space.dims == ("j", "i")


def test_true_positions_outrank_nominal_axes_and_bare_indices():
    ds = lambert().drop_vars("crs").drop_attrs()
    ds = ds.assign_coords(x=np.arange(30), y=np.arange(24))
    assert not assert_values_sit_at_their_positions(ds).sites.rectilinear
    ds.x.attrs, ds.y.attrs, ds.lon.attrs, ds.lat.attrs = EAST, NORTH, EAST, NORTH
    assert assert_values_sit_at_their_positions(ds).names == ("lon", "lat")


def test_wrf_has_a_space_for_each_stagger_and_an_implied_grid():
    ds = wrf()
    mass, u = (assert_values_sit_at_their_positions(ds, name) for name in ("T2", "U"))
    assert (mass.dims, u.names) == (("south_north", "west_east"), ("XLONG_U", "XLAT_U"))
    assert_allclose([np.diff(mass.grid.x)[0], np.diff(mass.grid.y)[0]], 30, rtol=0.01)
    assert mass.carried(ds)["XLAT"].dims == mass.dims


def test_a_moving_nest_has_no_single_space():
    ds = wrf()
    ds["XLONG"] = ds.XLONG.variable + xr.Variable("Time", [0, 1, 2])
    with pytest.raises(ValueError, match="move along 'Time'"):
        find_space(ds, "T2")


@pytest.mark.parametrize(
    "ds",
    [cordex(), cordex(False), cordex().drop_vars("pole"), cordex().set_coords("pole").transpose()],
)
def test_a_rotated_pole_is_a_rectilinear_sphere(ds):
    space = assert_values_sit_at_their_positions(ds)
    assert space.sites.manifold == "sphere" and space.sites.rectilinear
    assert_allclose(space.sites.x, ds.rlon)


@pytest.mark.parametrize(
    "ds", [lambert(), lambert(true_positions=False), lambert().drop_vars("crs")]
)
def test_a_small_projected_grid_is_a_plane_in_true_kilometres(ds):
    space = assert_values_sit_at_their_positions(ds)
    true = find_space(lambert(), "t", {"x": "lon", "y": "lat"}).sites
    assert space.sites.manifold == "plane" and space.sites is space.grid
    assert true.manifold == "sphere" and not true.rectilinear
    assert_allclose(distance(space.sites, 0, -1), distance(true, 0, -1), rtol=2e-3)


def test_the_map_factor_is_applied():
    mercator = {
        "grid_mapping_name": "mercator",
        "standard_parallel": 0.0,
        "longitude_of_projection_origin": 0.0,
        "earth_radius": 6371000.0,
    }
    ds = lambert(5.0, true_positions=False).assign(crs=((), 0, mercator))
    ds["y"] = ds.y.copy(data=ds.y.values + 6371000 * np.arcsinh(np.sqrt(3)))  # 60 N
    assert_allclose(np.diff(find_space(ds, "t").sites.x), 2.5, rtol=0.005)


def test_a_wide_projected_grid_is_fitted_on_the_sphere_and_keeps_its_grid():
    ds = lambert(250.0, -3600.0)
    space = assert_values_sit_at_their_positions(ds)
    assert space.sites.manifold == "sphere" and space.grid.manifold == "plane"
    assert find_space(ds, "t", geometry="plane").sites.rectilinear


def test_projected_axes_in_kilometres():
    ds = lambert(true_positions=False)
    ds = ds.assign_coords(
        {n: (n, ds[n].values / 1000, ds[n].attrs | {"units": "km"}) for n in "xy"}
    )
    assert_values_sit_at_their_positions(ds)


def test_a_mapping_that_contradicts_the_true_positions_is_not_believed():
    ds = lambert()
    ds["crs"] = ds.crs.assign_attrs(longitude_of_central_meridian=40.0)
    space = assert_values_sit_at_their_positions(ds)
    assert space.crs is None
    assert_allclose(space.to_lon_lat(space.sites.points()), space.lon_lat(), atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_mapping_stands_in_for_damaged_true_positions():
    ds = cordex()
    ds.lon[:] = 9.97e36
    assert_values_sit_at_their_positions(ds)


def test_a_lost_or_unreadable_mapping_is_named_and_metres_become_kilometres():
    ds = lambert(true_positions=False)
    with pytest.warns(XspdeWarning, match="grid mapping of 't' is missing"):
        space = find_space(ds.t.to_dataset(), "t")
    assert space.lon_lat() is None and space.length_units == "km"
    assert_allclose(np.diff(space.sites.x), 20)
    with pytest.warns(XspdeWarning, match="cannot be read"):
        find_space(ds.assign(crs=((), 0, {"grid_mapping_name": "unheard_of"})), "t")


def test_the_mapping_is_found_after_decoding_all_coordinates(tmp_path):
    lambert(true_positions=False).to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc", decode_coords="all").t.to_dataset()
    assert set(assert_values_sit_at_their_positions(ds).carried(ds)) == {"x", "y", "crs"}


def test_bare_coordinates_keep_their_units():
    ds = regular().rename(lon="x", lat="y")
    ds.x.attrs["units"] = ds.y.attrs["units"] = "m"
    space = find_space(ds, "t")
    assert (space.sites.manifold, space.length_units, space.lon_lat()) == ("plane", "m", None)
    assert_allclose(space.sites.x, ds.x)


@pytest.mark.parametrize("dim", ["x", "s", "distance"])
def test_a_lone_coordinate_is_a_line(dim):
    field = (("time", dim), np.zeros((2, 3)))
    ds = xr.Dataset({"y": field, "z": field}, {dim: [0.0, 2, 1], "time": [0, 1]})
    for name in ("y", "z", None):
        space = find_space(ds, name)
        assert (space.sites.manifold, space.dims) == ("line", (dim,))
        assert_allclose(space.sites.x, [0, 2, 1])


def test_a_zonal_mean_is_a_line_in_kilometres_and_a_meridional_mean_is_refused():
    assert_allclose(np.diff(find_space(regular().mean("lon"), "t").sites.x), -111.195, rtol=1e-5)
    with pytest.raises(ValueError, match="longitude without a latitude"):
        find_space(regular().mean("lat"), "t")


@pytest.mark.parametrize("selection", [{"lat": 2}, {"lat": [2]}, {"lon": 3}, {"lon": [3]}])
def test_a_transect_is_points_on_the_sphere(selection):
    space = assert_values_sit_at_their_positions(regular().isel(selection))
    assert space.sites.manifold == "sphere" and not space.sites.rectilinear and space.grid is None


def test_a_plane_in_degrees_is_not_cut_at_greenwich():
    space = find_space(regular(lon=[358, 359, 0, 1]), "t", geometry="plane")
    assert (space.sites.manifold, space.length_units) == ("plane", "degrees")
    assert_allclose(space.sites.x, [-2, -1, 0, 1])


def test_impossible_stations_are_named_and_left_out():
    ds = points([0, -790, 5, np.nan, 7], [0, 1, 95, 3, 4])
    before = ds.copy(deep=True)
    with pytest.warns(XspdeWarning) as caught:
        sites = find_space(ds, "t").sites
    assert "-790" in str(caught[0].message) and "95" in str(caught[1].message)
    assert caught[0].filename == __file__
    assert np.isnan(sites.points()).sum(axis=1).tolist() == [0, 2, 2, 2, 0]
    xr.testing.assert_identical(ds, before)


@pytest.mark.parametrize(
    "ds, options, message",
    [
        (regular(lat=[80, 90, 100]), {}, "'lat' holds 1 impossible"),
        (regular().sel(lat=slice(40, 45)), {}, "selection is empty along 'lat'"),
        (regular().drop_vars(["lon", "lat"]), {}, "no horizontal coordinates"),
        (regular().isel(lon=0, lat=0), {}, "one position"),
        (regular().rename(lon="a", lat="b"), {}, r"'a'.*coords="),
        (points([0, 1], [2, 3]).assign(latitude=("site", [4, 5])), {}, r"'latitude'.*coords="),
        (regular(), {"coords": {"x": "lonn"}}, "Did you mean 'lon'"),
        (regular(), {"coords": {"lon": "lon"}}, "'x', 'y' or 'time'"),
        (regular(), {"coords": {"x": "lat", "y": "lon"}}, "'x' is the longitude"),
        (regular(), {"geometry": "torus"}, "geometry="),
    ],
)
def test_bad_input_names_its_cause(ds, options, message):
    with pytest.raises(ValueError, match=message):
        find_space(ds, "t", **options)


def test_coords_settles_an_ambiguity():
    ds = regular().assign_coords(lats=regular().lat.variable + 1)
    assert find_space(ds, "t", {"y": "lats"}).names == ("lon", "lats")


def test_chunked_fields_are_not_computed(no_compute):
    with no_compute():
        assert find_space(lambert().chunk(), "t").shape == (24, 30)

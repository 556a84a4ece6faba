import healpix
import metpy.xarray  # noqa: F401
import numpy as np
import pyproj
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from file_layouts import EAST, LAMBERT_PROJ, NORTH, cordex, lambert, points, regular, wave, wrf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import xspde
from xspde.labels.charts import separation_km
from xspde.labels.reading import as_declared
from xspde.labels.space import find_space

pytestmark = pytest.mark.filterwarnings("ignore:.*need a look:xspde.XspdeWarning")
MODEL = xspde.Matern(range=900, sigma=1)


def positions(ds, name="t"):
    return find_space(as_declared(ds), name).lon_lat()


def grid(x, y, mapping, units=None):
    attrs = {"units": units} if units else {}
    values = np.random.default_rng(0).normal(size=(len(y), len(x)))
    return xr.Dataset(
        {"t": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", x, attrs), "y": ("y", y, attrs)},
    )


def wkt(code):
    return {"crs_wkt": pyproj.CRS(code).to_wkt()}


PARIS = 2.33723  # east of Greenwich
GEOSTATIONARY = {"proj4": "+proj=geos +h=35786000 +lon_0=-75 +sweep=x"}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371000"
# A mapping, a position in the units that follow, a step, and the longitude and latitude there.
PLACES = [
    (wkt(27572), 600000, 2200000, "m", 1e3, PARIS, 46.8),
    ({"epsg_code": "EPSG:27572"}, 60000, 220000, "decametres", 1e2, PARIS, 46.8),
    (wkt(4807), 10, 50, None, 0.1, 9 + PARIS, 45),
    (wkt(4807), 9, 45, "degrees", 0.1, 9 + PARIS, 45),
    (
        {"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": -17.5},
        *(30, 45, None, 0.1, 12.5, 45),
    ),
    (wkt("EPSG:32633+5773"), 5, 0, "100 km", 0.1, 15, 0),
    (wkt(2263), 984250, 0, None, 1e3, -74, 40.16667),
    (wkt(2263), 300, 0, "km", 1, -74, 40.16667),
    ({"proj4": ROTATED}, 0, 0, None, 0.1, 18, 50.75),
    ({"proj4": ROTATED + " +towgs84=0,0,0"}, 0, 0, None, 0.1, 18, 50.75),
    (GEOSTATIONARY, 1000, 0, "microradian", 50, -75 + np.degrees(35.786 / 6378.137), 0),
]


@pytest.mark.parametrize("mapping, x, y, units, step, lon, lat", PLACES)
def test_any_crs_gives_degrees_from_greenwich(mapping, x, y, units, step, lon, lat):
    space = find_space(grid(x + step * np.arange(5), y + step * np.arange(4), mapping, units), "t")
    tolerance = 25 if "towgs84" in str(mapping) else 0.2  # km; datums differ
    assert separation_km(space.lon_lat()[0], np.array([lon, lat])) < tolerance
    there = space.locate(dict(zip(("lon", "lat"), space.lon_lat()[7], strict=True)))
    assert_allclose(there.sites.points()[0], space.sites.points()[7], atol=1e-3)


def bare(ds):
    return ds.drop_vars("crs").assign(t=ds.t.drop_attrs(deep=False))


@pytest.mark.parametrize(
    "restate",
    [
        lambda ds: ds.metpy.parse_cf("t").to_dataset(),
        lambda ds: bare(ds).rio.write_crs(LAMBERT_PROJ.crs),
        lambda ds: ds.assign(crs=((), 0, {"proj4_params": LAMBERT_PROJ.srs})),
        lambda ds: ds.assign(crs=((), 0, {"spatial_ref": LAMBERT_PROJ.crs.to_wkt()})),
        lambda ds: bare(ds).assign_attrs(pyproj_srs=LAMBERT_PROJ.srs),
    ],
)
def test_a_mapping_in_any_form_survives_into_a_saved_prediction(restate, tmp_path):
    ds = restate(lambert(true_positions=False))
    fit = ds.spde.fit(model=MODEL)
    fit.to_netcdf(tmp_path / "fit.nc")
    ds.spde.predict(fit).to_netcdf(tmp_path / "out.nc")
    saved = xr.load_dataset(tmp_path / "out.nc")
    assert saved[saved.t.grid_mapping].grid_mapping_name == "lambert_conformal_conic"
    assert_allclose(positions(saved), positions(lambert()), atol=1e-6)


def test_scan_angles_without_their_mapping_warn():
    ds = grid(np.arange(4) / 100, np.arange(4) / 100, GEOSTATIONARY, "rad")
    with pytest.warns(xspde.XspdeWarning, match="grid mapping of 't' is missing"):
        find_space(ds[["t"]], "t")


def test_a_field_takes_its_own_pair_of_several():
    ds = points([1, 2, 3], [4, 5, 7]).set_coords(["lon", "lat"])
    ds = ds.assign_coords(lon_u=ds.lon + 1, lat_u=ds.lat + 1, longitude=ds.lon, latitude=ds.lat)
    ds["far_lon"], ds["far_lat"] = ("site", [7, 8, 9], EAST), ("site", [1, 2, 4], NORTH)
    ds["u"], ds["named"] = ds.t, ds.t.assign_attrs(coordinates="far_lon far_lat")
    firsts = [positions(ds, name)[0].tolist() for name in ("t", "u", "named")]
    assert firsts == [[1, 4], [2, 5], [7, 1]]


def test_coordinates_need_no_index():
    ds = xspde.tutorial.era5_like(steps=3, resolution=2.5)[["t2m"]]
    plain = ds.drop_indexes(list(ds.indexes))
    fit = plain.spde.fit(model=MODEL).isel(valid_time=[2, 0]).drop_indexes("valid_time")
    expected = ds.spde.predict(ds.spde.fit(model=MODEL)).isel(valid_time=[0, 2])
    xr.testing.assert_allclose(
        plain.spde.predict(fit, at=plain[["longitude", "latitude"]]), expected
    )


@pytest.mark.parametrize("start, transposed", [(0, False), (1, True)])
def test_ugrid_faces_lie_at_their_centres_across_the_dateline(start, transposed):
    nodes = np.random.default_rng(0).uniform([179, 0], [181, 2], (20, 2))
    faces = Delaunay(nodes).simplices
    padded = np.column_stack([faces + start, np.full(len(faces), 99)])
    table = xr.Variable(("face", "corner"), padded, {"start_index": start, "_FillValue": 99})
    topology = {"cf_role": "mesh_topology", "node_coordinates": "a b", "face_dimension": "face"}
    ds = xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "corners"}),
            "a": ("node", (nodes[:, 0] + 180) % 360 - 180, EAST),
            "b": ("node", nodes[:, 1], NORTH),
            "corners": table.T if transposed else table,
            "t": ("face", wave(*nodes[faces].mean(1).T), {"mesh": "mesh", "location": "face"}),
        }
    )
    assert separation_km(positions(ds), nodes[faces].mean(axis=1)).max() < 0.1
    predicted = ds.spde.predict(ds.spde.fit("t", model=MODEL))
    assert "mesh" not in predicted.t.attrs
    assert_allclose(positions(predicted), positions(ds))


@pytest.mark.parametrize(
    "attrs, is_nested",
    [
        ({"refinement_level": 1, "indexing_scheme": "ring"}, False),
        ({"refinement_level": 1, "indexing_scheme": "nested"}, True),
        ({"healpix_nside": 2, "healpix_order": "nest"}, True),
    ],
)
def test_healpix_cells_lie_in_themselves(attrs, is_nested):
    ds = xr.Dataset({"t": ("cell", np.zeros(48)), "crs": ((), 0, attrs)})
    ds.crs.attrs["grid_mapping_name"] = "healpix"
    for part, cells in (
        (ds, range(48)),
        (ds.assign_coords(cell=range(48)).isel(cell=[9, 4]), [9, 4]),
    ):
        assert_array_equal(healpix.ang2pix(2, *positions(part).T, is_nested, lonlat=True), cells)
    with pytest.raises(ValueError, match="Number them before selecting"):
        positions(ds.isel(cell=slice(9)))


def test_staggered_positions_follow_from_the_centres():
    ds = wrf()
    assert (
        separation_km(positions(ds.drop_vars(["XLONG_U", "XLAT_U"]), "U"), positions(ds, "U")).max()
        < 0.1
    )
    lon, lat = np.meshgrid(np.arange(5) / 10, 1 + np.arange(4) / 10)
    rho, u = ("eta_rho", "xi_rho"), ("eta_u", "xi_u")
    zeros = np.zeros((4, 4))
    roms = xr.Dataset(
        {"u": (u, zeros), "v": (("eta_v", "xi_rho"), np.zeros((3, 5)))},
        {"lon_rho": (rho, lon), "lat_rho": (rho, lat), "lon_u": (u, zeros), "lat_u": (u, zeros)},
    )
    assert_allclose(positions(roms, "u")[:, 0], lon[:, 1:].ravel() - 0.05, atol=1e-4)
    assert_allclose(positions(roms, "v")[:, 1], lat[1:].ravel() - 0.05, atol=1e-4)


def test_a_radar_sweep_surrounds_its_antenna():
    coords = {"azimuth": [0.0, 90, 180], "range": ("range", [50.0, 100], {"units": "km"})}
    ds = xr.Dataset({"t": (("azimuth", "range"), np.zeros((3, 2)))}, coords)
    lon, lat = positions(ds.assign_coords(longitude=7.0, latitude=50.0)).T
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(0 * lon + 7, 0 * lat + 50, lon, lat)
    assert_allclose([abs(bearing), metres], [[0, 0, 90, 90, 180, 180], [5e4, 1e5] * 3], atol=1e-3)
    with pytest.raises(ValueError, match="not all lengths"):
        positions(ds.rename(azimuth="a").assign_coords(a=("a", [0, 1, 2], {"units": "degrees"})))


@pytest.mark.parametrize("placeholder", [0, -1])
def test_placeholders_in_a_grid_are_unknown_positions(placeholder):
    ds = cordex().drop_vars(["rlon", "rlat", "pole"])
    is_land = np.zeros(ds.t.shape, dtype=bool)
    is_land[:3, 2:6] = True
    ds.lon.values[is_land] = ds.lat.values[is_land] = placeholder
    assert_array_equal(np.isnan(positions(ds)[:, 0]), is_land.ravel())
    with pytest.raises(ValueError, match="'lon', 'lat' are all 0"):
        positions(ds.assign_coords(lon=ds.lon * 0, lat=ds.lat * 0))


def test_a_station_at_zero_is_left_out_only_if_far_from_the_rest():
    lon, lat = np.random.default_rng(0).uniform(-5, 5, (2, 12))
    assert not np.isnan(positions(points([*lon, 0], [*lat, 0]))).any()
    with pytest.warns(xspde.XspdeWarning, match=r"exactly \(0, 0\)"):
        assert np.isnan(positions(points([*lon, 0], [*(lat + 50), 0]))[-1]).all()


@pytest.mark.parametrize("labels", [{}, {"Time": [3.0, 6, 9]}])
def test_a_moving_nest_is_fitted_where_it_is_at_each_step(labels, no_compute):
    ds = wrf()[["T2"]].isel(south_north=slice(8), west_east=slice(8)).assign_coords(labels)
    ds["XLONG"] = ds.XLONG.variable + xr.Variable("Time", [0, 0, 2])
    ds["T2"] = ds.T2 + np.random.default_rng(0).normal(0, 0.1, ds.T2.shape)
    with no_compute():
        fit = ds.assign(T2=ds.T2.variable.chunk()).spde.fit(model=MODEL)
    fit, at = fit.compute(), {"lon": -4.0, "lat": 50.0}
    whole, there = ds.spde.predict(fit), ds.spde.predict(fit, at=at)
    assert_array_equal(whole.XLONG, ds.XLONG)
    for step in (0, 2):
        one = ds.isel(Time=step)
        own = one.spde.fit(model=MODEL)
        assert_allclose(whole.T2[step], one.spde.predict(own).T2, rtol=1e-5)
        assert_allclose(there.T2[step], one.spde.predict(own, at=at).T2, rtol=1e-5)
    for refused in ({"pool": "Time"}, {"model": xspde.AdvectionDiffusion()}):
        with pytest.raises(ValueError, match="move along 'Time'"):
            ds.spde.fit(**refused)


def test_bare_longitudes_and_latitudes_get_their_units_in_a_result():
    ds = regular()
    predicted = ds.spde.predict(ds.spde.fit(model=MODEL), at={"longitude": 1, "latitude": 45})
    assert (predicted.longitude.units, predicted.latitude.units) == (
        "degrees_east",
        "degrees_north",
    )


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_false_origin_in_km_or_in_metres(unit):
    mapping = {k: v for k, v in pyproj.CRS(32631).to_cf().items() if k != "crs_wkt"}
    axes = {"x": ("x", [500.0, 510.0], {"units": "km"}), "y": ("y", [0.0, 9.0], {"units": "km"})}
    ds = xr.Dataset(coords=axes | {"crs": ((), 0, mapping | {"false_easting": 500.0 * unit})})
    np.testing.assert_allclose(find_space(ds).lon_lat()[0], [3, 0], atol=1e-6)

import numpy as np
import pytest
import xarray as xr
from file_layouts import LAMBERT_PROJ, lambert, wrf
from numpy.testing import assert_allclose

import xspde
from xspde import XspdeWarning
from xspde.labels.space import find_space


def reports(speed, direction, **attrs):
    return xr.Dataset(
        {"SPD": ("n", speed, {"units": "m/s"}), "DIR": ("n", direction, {"units": "deg"} | attrs)}
    )


def components(ds, **options):
    made = ds.spde.assign_wind_components(**options)
    return np.array([made.eastward_wind, made.northward_wind])


def test_a_northerly_blows_south_and_a_calm_needs_no_direction():
    ds = reports([2, 3, 0, 1], [360, 90, np.nan, np.nan])
    assert_allclose(components(ds), [[0, -3, 0, np.nan], [-2, 0, 0, np.nan]], atol=1e-12)


def test_the_convention_comes_from_the_user_the_variable_the_file_or_the_quantity():
    east = reports([1.0], [90.0])
    oceanographic = east.assign_attrs(comment="All directions in oceanographic convention")
    assert components(east, convention="to")[0] == 1
    assert components(reports([1.0], [90.0], standard_name="wind_to_direction"))[0] == 1
    assert components(reports([1.0], [90.0], long_name="current direction"))[0] == 1
    assert components(reports([1.0], [np.pi / 2], units="radians"))[0] == -1
    assert components(oceanographic)[0] == 1
    oceanographic.DIR.attrs["standard_name"] = "wind_from_direction"
    assert components(oceanographic)[0] == -1
    with pytest.raises(ValueError, match="'from' or 'to'"):
        components(east, convention="towards")


def test_codes_for_missing_values_are_not_turned_into_winds():
    with pytest.warns(XspdeWarning, match="impossible"):
        found = components(reports([5, 999.9, -1, 5], [990, 10, 10, 180]))
    assert np.isnan(found[:, :3]).all() and found[1, 3] == 5


@pytest.mark.parametrize("convention", ["from", "to"])
def test_direction_and_components_are_lazy_inverses(convention, no_compute):
    u, v = np.random.default_rng(0).normal(size=(2, 50)) * (np.arange(50) > 0)
    ds = xr.Dataset({"u": ("n", u), "v": ("n", v)}).chunk(n=20)
    with no_compute():
        polar = ds.spde.assign_wind_speed().spde.assign_wind_direction(convention=convention)
        back = polar.drop_vars(["u", "v"]).spde.assign_wind_components()
    direction = polar[f"wind_{convention}_direction"]
    assert np.isnan(direction[0]) and direction.min() >= 0 and direction.max() < 360
    assert_allclose([back.eastward_wind, back.northward_wind], [u, v], atol=1e-12)


def test_a_lambert_grid_is_turned_once_by_the_meridians_convergence():
    ds = lambert()
    ds = ds.assign(x_wind=ds.t * 0 + 1, y_wind=ds.t * 0)
    tilt = np.radians(np.sin(np.radians(50)) * (10 - ds.lon))
    turned = ds.spde.assign_wind_components()
    assert_allclose(components(turned), [np.cos(tilt), np.sin(tilt)], atol=5e-3)
    assert not components(ds, grid_relative=False)[1].any()
    assert_allclose(
        ds.spde.assign_wind_direction().wind_from_direction, 270 - np.degrees(tilt), 2e-3
    )
    points = ds.stack(n=("y", "x")).reset_index("n", drop=True).drop_vars("crs")
    with pytest.raises(ValueError, match="no longer describe"):
        components(points)


def c_grid(u_columns, v_rows, with_centres=True):
    """u and v equal the index of their own place, on a grid of 6 rows and 8 columns."""
    ds = xr.Dataset()
    rows, columns = np.arange(6.0), np.arange(8.0)
    for name, y, x in (("u", rows, u_columns), ("v", v_rows, columns), ("rho", rows, columns)):
        i, j = np.meshgrid(x, y)
        dims = f"eta_{name}", f"xi_{name}"
        if name != "rho":
            ds[name] = dims, i if name == "u" else j, {"long_name": f"{name}-momentum component"}
        if name != "rho" or with_centres:
            lon, lat = LAMBERT_PROJ(2e4 * i - 1e6, 2e4 * j, inverse=True)
            ds.coords.update({f"lon_{name}": (dims, lon), f"lat_{name}": (dims, lat)})
    return ds


@pytest.mark.parametrize("start, extra", [(0.5, -1), (0.5, 0), (-0.5, 0), (-0.5, 1)])
def test_staggered_components_meet_at_the_centres(start, extra):
    faces = start + np.arange(8 + extra), start + np.arange(6 + extra)
    found = components(c_grid(*faces), grid_relative=False)
    assert_allclose(found[:, 1:-1, 1:-1], np.meshgrid(np.arange(1, 7), np.arange(1, 5)))
    assert np.isfinite(found).all()
    made = c_grid(*faces, with_centres=False).spde.assign_wind_components()
    assert_allclose(made.lon_rho, c_grid(*faces).lon_rho, atol=1e-3)
    assert_allclose(made.eastward_wind, components(c_grid(*faces))[0], atol=0.02)
    assert made.eastward_wind.standard_name == "eastward_sea_water_velocity"


def test_nemo_has_one_set_of_dimensions_for_all_its_points():
    apart = c_grid(0.5 + np.arange(8), 0.5 + np.arange(6))
    ds = xr.Dataset(coords={"depthu": [5.0], "depthv": [5.0]})
    for name, side, point in (("uo", "u", "east"), ("vo", "v", "north")):
        named = {"coordinates": f"nav_lon_{side} nav_lat_{side}", "long_name": point}
        ds[name] = (f"depth{side}", "y", "x"), apart[side].values[None], named
        for axis in ("lon", "lat"):
            ds.coords[f"nav_{axis}_{side}"] = ("y", "x"), apart[f"{axis}_{side}"].values
    assert_allclose(components(ds)[:, 0], components(apart), atol=0.02)
    surface = ds.squeeze(drop=True)
    with pytest.raises(ValueError, match="other positions than 'vo'"):
        surface.spde.assign_wind_speed()
    made = surface.spde.assign_wind_components()
    fixed = {"model": xspde.Matern(range=90, sigma=2), "likelihood": xspde.Gaussian(0.1)}
    result = made.spde.predict(made.spde.fit("eastward_wind", **fixed))
    found = find_space(result, "eastward_wind").lon_lat()
    assert_allclose(found[:, 0], apart.lon_rho.values.ravel(), atol=1e-3)


def test_faces_that_were_cut_apart_are_refused():
    with pytest.raises(ValueError, match="same cells"):
        components(c_grid(np.arange(8) + 2.5, np.arange(6) + 0.5))


def test_wrf_uses_its_own_angle_or_else_its_positions():
    ds = wrf()
    ds = ds.assign(U10=ds.U10.copy(data=np.ones(ds.U10.shape)), V10=ds.V10 * 0)
    tilt = np.radians(np.sin(np.radians(50)) * (10 - ds.XLONG))
    assert_allclose(components(ds)[1], np.sin(tilt), atol=5e-3)
    assert_allclose(components(ds.assign(COSALPHA=tilt * 0 + 0.6, SINALPHA=tilt * 0 + 0.8))[1], 0.8)


def test_roms_currents_follow_its_angle_and_stop_at_the_coast(data_dir):
    ds = xr.open_dataset(data_dir / "roms_nordic.nc").isel(ocean_time=0, s_rho=-1)
    along = components(ds, grid_relative=False)
    for own in (ds, ds.drop_vars("angle")):
        east, north = components(own)
        turn = np.angle((east + 1j * north) * (along[0] - 1j * along[1]))
        assert np.nanmedian(abs(turn - ds.angle)) < 0.01
    assert (np.isnan(east) == (ds.mask_rho < 0.5)).all()


def test_a_scatterometer_gives_the_direction_to_which_the_wind_blows(data_dir):
    ds = xr.open_dataset(data_dir / "swath_ascat_wind.nc").spde.assign_wind_components()
    assert ds.eastward_wind.where((ds.lat < -40) & (ds.lat > -60)).mean() > 2  # the westerlies


@pytest.mark.parametrize(
    "speed, direction",
    [
        ("Wind Speed", "Wind Direction"),
        ("Windsnelheid", "Windrichting"),
        ("Velocidad del viento", "Dirección del viento"),
    ],
)
def test_a_tables_headers_name_a_wind(speed, direction):
    ds = xr.Dataset({speed: ("n", [2.0, 3.0]), direction: ("n", [90.0, -99.0])})
    with pytest.warns(XspdeWarning, match="such as -99"):
        assert_allclose(components(ds)[0], [-2, np.nan])
    signed = ds.assign({direction: ("n", [-90.0, -99.0])})
    assert_allclose(components(signed)[0], [2, 3 * np.sin(np.radians(99))])

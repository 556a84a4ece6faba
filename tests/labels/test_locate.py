import numpy as np
import pytest
import xarray as xr
from file_layouts import cordex, lambert, points, regular, wrf
from numpy.testing import assert_allclose

from xspde.geometry.sites import embed
from xspde.labels.space import find_space

LAYOUTS = {
    "regular": regular(),
    "stations": points([0, 3, 1, 359], [40, 41, 45, 42]),
    "rotated": cordex(False),
    "rotated, mapping lost": cordex().drop_vars("pole"),
    "projected": lambert(true_positions=False),
    "projected, mapping lost": lambert().drop_vars("crs"),
    "projected, wide": lambert(250.0, -3600.0),
}


def positions(sites):
    return embed(sites.points(), sites.manifold)


@pytest.mark.parametrize("ds", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("geometry", [None, "plane"])
def test_every_way_to_name_the_own_sites_finds_them(ds, geometry):
    space = find_space(ds, "t", geometry=geometry)
    bare = {name: (ds[name].dims, ds[name].values) for name in space.pair.names}
    for at in (ds, bare, points(*space.lon_lat().T)):
        target = space.locate(at)
        assert target.sites.manifold == space.sites.manifold
        assert_allclose(positions(target.sites), positions(space.sites), atol=0.05)


def test_a_regular_target_keeps_its_own_dimensions_on_a_rotated_grid():
    at = {"longitude": [18.0, 19, 20], "latitude": [50.75, 52]}
    target = find_space(cordex(), "t").locate(at)
    assert (target.dims, target.shape) == (("latitude", "longitude"), (2, 3))
    assert_allclose(target.sites.points()[[0, 3]], [[0, 0], [0, 1.25]], atol=1e-9)
    assert set(target.carried(at)) == set(at)


def test_another_projected_grid_is_reached_through_the_earth():
    space, at = find_space(cordex(), "t"), lambert(true_positions=False)
    target = space.locate(at)
    assert_allclose(space.to_lon_lat(target.sites.points()), target.lon_lat(), atol=1e-6)


def test_a_far_place_stays_outside_a_recovered_projection():
    space = find_space(lambert().drop_vars("crs"), "t")
    far = space.locate(points([100, -170, -5], [0, -50, 20])).sites.points()
    assert (np.linalg.norm(far - space.sites.points().mean(axis=0), axis=1) > 2000).all()


@pytest.mark.parametrize(
    "at, dims",
    [({"lon": 1.0, "lat": 45.0}, ()), ({"lon": [1.0], "lat": [45.0]}, ("lat", "lon"))],
)
def test_one_position(at, dims):
    target = find_space(regular(), "t").locate(at)
    assert target.dims == dims
    assert_allclose(target.sites.points(), [[1, 45]])


def test_other_length_units_are_converted():
    space = find_space(lambert(), "t")
    at = {name: (name, lambert()[name].values / 1000, {"units": "km"}) for name in "xy"}
    assert_allclose(space.locate(at).sites.points(), space.sites.points())


def test_overrides_and_own_names_carry_over():
    ds = regular().rename(lon="a", lat="b")
    space = find_space(ds, "t", {"x": "a", "y": "b"})
    assert space.locate({"a": [0.0, 1], "b": [2.0, 3, 4]}).shape == (3, 2)
    assert find_space(wrf(), "U").locate(wrf()).shape == (15, 21)
    line = find_space(xr.Dataset(coords={"s": [0.0, 1]}))
    assert_allclose(line.locate({"s": 0.5}).sites.x, [0.5])


def test_station_names_travel_with_their_positions():
    at = points([0, 1], [40, 41]).assign_coords(name=("site", ["a", "b"]), time=0)
    assert set(find_space(regular(), "t").locate(at).carried(at)) == {"lon", "lat", "name"}


@pytest.mark.parametrize(
    "ds, at",
    [
        (regular(), {"x": [0.0, 1], "y": [0.0, 1]}),
        (regular().rename(lon="x", lat="y"), regular()),
        (regular().rename(lon="x", lat="y"), {"x": [0.0, 1]}),
        (cordex(False).drop_vars("pole"), regular()),
    ],
)
def test_a_target_in_another_frame_is_refused(ds, at):
    with pytest.raises(ValueError, match="Give at= the coordinates"):
        find_space(ds, "t").locate(at)


def test_the_target_is_not_changed():
    at = xr.Dataset(coords={"x": [0.0, 1], "y": [0.0, 1]})
    find_space(lambert(), "t").locate(at)
    assert not at.x.attrs and set(at.variables) == {"x", "y"}

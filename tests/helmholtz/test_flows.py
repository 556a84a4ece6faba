"""Flows whose answer is known, on each kind of grid."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xspde

RADIUS = 6371e3
GLOBE = xr.Dataset(coords={"lat": np.linspace(90, -90, 25), "lon": np.arange(0, 360, 7.5)})
FIXED = {"model": xspde.Helmholtz(3000, 1, 4, 3000, 1, 4, 20), "likelihood": xspde.Gaussian(0.01)}


def rigid(lon, lat, tilt):
    """A rotation of 20 m/s about an axis that leans towards longitude 0, and its vorticity."""
    lon, lat = xr.broadcast(np.radians(lon), np.radians(lat))
    height = np.sin(lat) * np.cos(tilt) + np.cos(lat) * np.cos(lon) * np.sin(tilt)
    u = 20 * (np.cos(lat) * np.cos(tilt) - np.sin(lat) * np.cos(lon) * np.sin(tilt))
    fields = {"u": u, "v": 20 * np.sin(lon) * np.sin(tilt), "vorticity": 40 / RADIUS * height}
    return xr.Dataset(fields | {"streamfunction": -20 * RADIUS * height}).drop_attrs()


def assert_close(found, truth, share, names=("u", "v", "vorticity")):
    for name in names:
        size = 20 if name in "uv" else abs(truth[name]).max()
        assert abs(found[name] - truth[name]).max(skipna=False) < share * size, name


@pytest.mark.parametrize(("tilt", "kept"), [(1.2, 1), (0, 0.05)])
def test_solid_body_rotation_has_no_seam_or_spike(tilt, kept):
    truth = rigid(GLOBE["lon"], GLOBE["lat"], tilt).transpose("lat", "lon")
    data = truth[["u", "v"]].where(np.random.default_rng(0).random((25, 48)) < kept)
    fit = data.spde.fit(model=xspde.Helmholtz())
    found = data.spde.predict(fit)
    assert_close(found, truth, 1e-3, list(truth))
    assert abs(found["divergence"]).max() < 1e-3 * 40 / RADIUS
    assert (fit["status"] == 0).all() and (fit["rotational_share"] > 0.99).all()


@pytest.mark.parametrize(("layout", "share"), [("stations", 0.2), ("globe", 0.5), ("grid", 0.9)])
def test_the_rotational_share_is_recovered(share, layout):
    x, y = np.random.default_rng(0).uniform(0, 12_000, (2, 150))
    blank = {
        "stations": xr.Dataset(coords={"x": ("site", x), "y": ("site", y)}),
        "grid": xr.Dataset(coords={name: np.arange(26) * 600.0 for name in "yx"}),
        "globe": GLOBE,
    }[layout]
    truth = xspde.Helmholtz(3500, 5 * share**0.5, 3, 2500, 5 * (1 - share) ** 0.5, 3)
    data = blank.spde.simulate(truth, seed=0)[["u", "v"]]
    data = data.map(lambda a: a + np.random.default_rng(ord(a.name)).normal(0, 0.3, a.shape))
    model = xspde.Helmholtz(rotational_smoothness=3, divergent_smoothness=3, background_sigma=0)
    fit = data.spde.fit(model=model).isel(variable=0)
    low, high = fit["posterior"].sel(parameter="rotational_share", statistic=["q025", "q975"])
    assert low < share < high and high - low < 0.3
    assert fit["rotational_range"] == pytest.approx(3500, rel=0.25)
    low, high = fit["quantiles"].sel(parameter="noise_sd")[[0, -1]]
    assert low < 0.3 < high


def cyclic(ds):
    return xr.concat([ds, ds.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")


def test_a_repeated_meridian_or_station_counts_once():
    drawn = GLOBE.spde.simulate(xspde.Helmholtz(4000, 5, 3, 3000, 2, 3), seed=0)[["u", "v"]]
    data = drawn.map(lambda a: a + np.random.default_rng(ord(a.name)).normal(0, 1, a.shape))
    fit = data.spde.fit(model=xspde.Helmholtz())
    xr.testing.assert_allclose(cyclic(data).spde.fit(model=xspde.Helmholtz()), fit)
    xr.testing.assert_allclose(cyclic(data).spde.predict(fit), cyclic(data.spde.predict(fit)))
    few = data.isel(lat=slice(4, 9), lon=slice(6)).stack(site=["lat", "lon"]).reset_index("site")
    again = few.isel(site=np.random.default_rng(0).permutation(60) % 30)
    fits = [own.spde.fit(model=xspde.Helmholtz())["posterior"] for own in (few, again)]
    xr.testing.assert_allclose(*(own.sel(statistic=["median", "sd"]) for own in fits), rtol=0.03)


def test_stations_at_one_place_are_too_few():
    fields = {name: ("site", np.random.default_rng(0).normal(size=9)) for name in "uv"}
    data = xr.Dataset(fields, {"lon": ("site", [3.0] * 9), "lat": ("site", [40.0] * 9)})
    for model in (xspde.Helmholtz(), xspde.Coupled()):
        with pytest.warns(xspde.XspdeWarning, match="too_few_values"):
            data.spde.fit(model=model)


def test_a_covariate_is_taken_out_of_the_flow():
    rng = np.random.default_rng(0)
    x, y, height = rng.uniform(0, 1000, (3, 60))
    blank = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    stated = {"model": xspde.Helmholtz(900, 5, 4, 600, 1, 4, 3), "likelihood": xspde.Gaussian(0.01)}
    flow = blank.spde.simulate(stated["model"], seed=0)
    data = xr.Dataset({"u": flow["u"] + 0.004 * height, "v": flow["v"] - 0.002 * height})
    data = data.assign_coords(height=("site", height))
    fit = data.spde.fit(covariates="height", **stated)
    np.testing.assert_allclose(fit["beta_height"], [0.004, -0.002], atol=1e-4)
    found = data.spde.predict(fit, at=blank.assign_coords(height=("site", 0 * height)))
    expected = flow[["u", "v"]].spde.predict(flow[["u", "v"]].spde.fit(**stated))
    for name in ("u", "v", "vorticity"):
        assert (found[name] - expected[name]).std() < 0.03 * flow[name].std()
    assert "less the effect of the covariates" in found["vorticity"].attrs["long_name"]


def test_several_winds_and_other_units():
    truth = rigid(GLOBE["lon"][::2], GLOBE["lat"][::2], 1.2)
    for units, size in {"knots": 1852 / 3600, "centimeter/s": 0.01, "km h-1": 1 / 3.6}.items():
        winds = {
            "u10": truth["u"],
            "u100": 2 * truth["u"],
            "v10": truth["v"],
            "v100": 2 * truth["v"],
        }
        data = xr.Dataset({k: (a / size).assign_attrs(units=units) for k, a in winds.items()})
        found = data.spde.predict(data.spde.fit(list(data), **FIXED))
        assert (
            found["vorticity_u100"].attrs["standard_name"] == "atmosphere_upward_relative_vorticity"
        )
        assert abs(found["vorticity_u100"] - 2 * truth["vorticity"]).max() < 1e-8


def test_simulated_outputs_are_derivatives_of_each_other():
    axes = {name: (name, np.arange(40) * 4000.0, {"units": "m"}) for name in "yx"}
    flow = xr.Dataset(coords=axes).spde.simulate(xspde.Helmholtz(3e5, 5, 5, 2e5, 2, 5, 3), seed=0)
    dx, dy = (flow.differentiate(name, edge_order=2) for name in "xy")
    expected = {
        "u": dx["velocity_potential"] - dy["streamfunction"],
        "v": dy["velocity_potential"] + dx["streamfunction"],
        "vorticity": dx["v"] - dy["u"],
        "divergence": dx["u"] + dy["v"],
    }
    for name, values in expected.items():
        assert (flow[name] - values).std() < 0.02 * flow[name].std()


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("grid", ["projected", "curvilinear", "rotated"])
def test_components_along_a_tilted_grid_or_east_and_north(grid, is_turned):
    crs = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=-20 +R=6371000")
    step, names = 30e3, ("x", "y")
    x, y = 1.5e6 + step * np.arange(12), -2.5e6 + step * np.arange(10)
    attrs = [{"units": "m", "standard_name": f"projection_{name}_coordinate"} for name in "xy"]
    if grid == "rotated":
        pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
        crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | pole)
        x, y, names = 20 + np.arange(12.0), np.arange(10.0), ("rlon", "rlat")
        attrs = [{"units": "degrees", "standard_name": f"grid_{n}itude"} for n in ("long", "lat")]
    to_earth = pyproj.Transformer.from_crs(crs, "+proj=longlat +R=6371000", always_xy=True)
    lon, lat = to_earth.transform(*np.meshgrid(x, y))
    ahead = to_earth.transform(*np.meshgrid(x + 1e-3 * (x[1] - x[0]), y))
    angle = np.radians(90 - pyproj.Geod(a=RADIUS, b=RADIUS).inv(lon, lat, *ahead)[0])
    dims = names[::-1]
    truth = rigid(xr.DataArray(lon, dims=dims), xr.DataArray(lat, dims=dims), 1.2)
    if not is_turned:
        along = (truth["u"] + 1j * truth["v"]) * np.exp(-1j * angle)
        truth = truth.assign(u=along.real.assign_attrs(standard_name="x_wind"), v=along.imag)
    data = truth[["u", "v"]].assign_coords(lon=(dims, lon), lat=(dims, lat))
    if grid != "curvilinear":
        data = data.assign_coords(
            {n: (n, a, own) for n, a, own in zip(names, (x, y), attrs, strict=True)}
        )
        data = data.assign_coords(crs=((), 0, crs.to_cf()))
        for name in "uv":
            data[name].attrs["grid_mapping"] = "crs"
    fit = data.spde.fit(**FIXED)
    assert_close(data.spde.predict(fit), truth, 0.03)
    assert_close(
        data.spde.predict(fit, at={"lon": ("site", lon[3]), "lat": ("site", lat[3])}),
        truth.isel({dims[0]: 3}).rename({dims[1]: "site"}),
        0.03,
    )

"""Small made-up Datasets in the layouts of real models' files."""

import numpy as np
import pyproj
import xarray as xr

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [50.0, 50.0],
    "longitude_of_central_meridian": 10.0,
    "latitude_of_projection_origin": 50.0,
    "longitude_of_prime_meridian": 0.0,
    "earth_radius": 6371000.0,
}
LAMBERT_PROJ = pyproj.Proj("+proj=lcc +lat_1=50 +lat_2=50 +lat_0=50 +lon_0=10 +R=6371000")
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def wave(lon, lat):
    """A smooth function on the sphere, for checking that values end up at the right place."""
    return np.cos(np.radians(lat)) * np.cos(np.radians(lon - 40)) + np.sin(np.radians(lat))


def regular(lon=None, lat=None):
    lon = np.arange(-10.0, 6) if lon is None else np.asarray(lon, dtype=float)
    lat = np.arange(50.0, 38, -1) if lat is None else np.asarray(lat, dtype=float)
    attrs = {"units": "K", "long_name": "Temperature"}
    return xr.Dataset(
        {"t": (("lat", "lon"), wave(lon, lat[:, None]), attrs)}, {"lon": lon, "lat": lat}
    )


def points(lon, lat):
    lon, lat = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    return xr.Dataset({"t": ("site", wave(lon, lat)), "lon": ("site", lon), "lat": ("site", lat)})


def spiral(count=3000):
    """An even, unstructured cover of the globe."""
    index = np.arange(count) + 0.5
    return points((137.50776 * index) % 360, np.degrees(np.arcsin(1 - 2 * index / count)))


def lambert(step_km=20.0, west_km=-1200.0, true_positions=True):
    x, y = 1000 * (west_km + step_km * np.arange(30)), 1000 * step_km * np.arange(-12, 12)
    lon, lat = LAMBERT_PROJ(*np.meshgrid(x, y), inverse=True)
    ds = xr.Dataset(
        {"t": (("y", "x"), wave(lon, lat), {"grid_mapping": "crs"}), "crs": ((), 0, LAMBERT)},
        {
            "x": ("x", x, {"standard_name": "projection_x_coordinate", "units": "m"}),
            "y": ("y", y, {"standard_name": "projection_y_coordinate", "units": "m"}),
        },
    )
    if true_positions:
        ds = ds.assign_coords(lon=(("y", "x"), lon, EAST), lat=(("y", "x"), lat, NORTH))
    return ds


def cordex(true_positions=True):
    """The European domain's rotated pole, whose origin is at 18 E, 50.75 N."""
    rlon, rlat = np.arange(-24.0, 17, 2), np.arange(-20.0, 21, 2)
    lam, phi = np.radians(np.meshgrid(rlon, rlat))
    tilt = np.radians(50.75)
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    lon, lat = 18 + np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    dims = ("rlat", "rlon")
    ds = xr.Dataset(
        {"t": (dims, wave(lon, lat), {"grid_mapping": "pole"}), "pole": ((), b"", pole)},
        {
            "rlon": ("rlon", rlon, {"units": "degrees"}),
            "rlat": ("rlat", rlat, {"units": "degrees"}),
        },
    )
    if true_positions:
        ds = ds.assign_coords(lon=(dims, lon, EAST), lat=(dims, lat, NORTH))
    return ds


def wrf():
    """Staggered, without axes, and with its positions repeated at every time."""
    data, coords = {}, {}
    layout = {"MemoryOrder": "XY ", "stagger": ""}
    for names, suffix, x_dim, x in (
        (("T2", "U10", "V10"), "", "west_east", np.arange(20.0)),
        (("U",), "_U", "west_east_stag", np.arange(21.0) - 0.5),
    ):
        dims = ("Time", "south_north", x_dim)
        lon, lat = LAMBERT_PROJ(*np.meshgrid(3e4 * x - 1.2e6, 3e4 * np.arange(15)), inverse=True)
        coords["XLONG" + suffix] = (dims, np.stack([lon] * 3), {"units": "degree_east"})
        coords["XLAT" + suffix] = (dims, np.stack([lat] * 3), {"units": "degree_north"})
        data |= {name: (dims, np.stack([wave(lon, lat)] * 3), layout) for name in names}
    data["Times"] = ("Time", np.array([f"2000-01-24_{h}:00:00" for h in (12, 15, 18)], "S19"))
    return xr.Dataset(data, coords)

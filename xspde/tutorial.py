"""Simulated example data, laid out like an ERA5 download. Nothing here is an observation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM, embed

__all__ = ["era5_like"]


@dataclass(frozen=True)
class _Domain:
    west_east: tuple[float, float]
    north_south: tuple[float, float]
    resolution: float
    step_hours: int
    range_km: float
    memory_hours: float


_DOMAINS = {
    "regional": _Domain((-15, 5), (45, 30), 0.25, 1, 500.0, 36.0),
    "global": _Domain((0, 360), (90, -90), 2.5, 6, 3000.0, 120.0),
}
_FIELDS = {
    "u10": (3.0, "10 metre U wind component", "eastward_wind", "m s**-1"),
    "v10": (3.0, "10 metre V wind component", "northward_wind", "m s**-1"),
    "t2m": (2.0, "2 metre temperature", "air_temperature", "K"),
}
_DRIFT_M_S = (8.0, 3.0)  # East and north. The globe turns eastward only, at this equatorial speed.
_WAVES = 2000
_SITES_AT_ONCE = 4096
_MOST_VALUES = 50_000_000


def era5_like(
    domain: Literal["regional", "global"] = "regional",
    *,
    steps: int = 24,
    resolution: float | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Simulate ``u10``, ``v10`` and ``t2m`` over ``valid_time``, ``latitude`` and ``longitude``.

    Each is a smooth climate plus a noise-free Matérn field of smoothness 1 that drifts and slowly
    changes. Its standard deviation is 3 m/s for the winds and 2 K for the temperature.

    Parameters
    ----------
    domain
        ``"regional"`` is 15 W to 5 E and 30 to 45 N, hourly at 0.25 degrees, with a range of
        500 km and a drift of 8 m/s east and 3 m/s north. ``"global"`` is six-hourly at 2.5 degrees,
        with a range of 3000 km and an eastward drift of 8 m/s at the equator.
    steps
        The number of times.
    resolution
        The grid step in degrees, in place of the domain's own.
    seed
        The same seed gives the same data.
    """
    if domain not in _DOMAINS:
        raise ValueError(f"domain must be 'regional' or 'global', not {domain!r}.")
    spec = _DOMAINS[domain]
    resolution = spec.resolution if resolution is None else resolution
    width, height = np.ptp(spec.west_east), np.ptp(spec.north_south)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a positive whole number, not {steps!r}.")
    if not 0 < resolution <= height / 2:
        raise ValueError(f"resolution must be above 0 and at most {height / 2:g} degrees.")
    columns, rows = round(width / resolution), round(height / resolution)
    if steps * rows * columns > _MOST_VALUES:
        raise ValueError(
            f"That is more than {_MOST_VALUES:,} values of each variable: ask for fewer steps or "
            "a coarser resolution."
        )
    is_global = domain == "global"
    lon = np.linspace(*spec.west_east, columns + (not is_global), endpoint=not is_global)
    lat = np.linspace(*spec.north_south, rows + 1)
    hours = spec.step_hours * np.arange(steps)

    anomalies = _drifting_fields(spec, lon, lat, hours, is_global, np.random.default_rng(seed))
    climate = _climate(lon, lat, hours, is_global)
    dims = ("valid_time", "latitude", "longitude")
    data = {
        name: (
            dims,
            (climate[name] + sigma * anomaly).astype("float32"),
            {"long_name": long_name, "standard_name": standard_name, "units": units},
        )
        for anomaly, (name, (sigma, long_name, standard_name, units)) in zip(
            anomalies, _FIELDS.items(), strict=True
        )
    }
    times = np.datetime64("2020-01-01", "ns") + hours * np.timedelta64(1, "h")
    coords = {
        "valid_time": ("valid_time", times, {"standard_name": "time", "long_name": "time"}),
        "latitude": ("latitude", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": ("longitude", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    title = "Simulated ERA5-like data from xspde.tutorial"
    return xr.Dataset(data, coords, {"Conventions": "CF-1.11", "title": title})


def _climate(lon: Array, lat: Array, hours: Array, is_global: bool) -> dict[str, Array | float]:
    phi = np.radians(lat)[:, None]
    local_hour = hours[:, None, None] + lon / 15
    daily_cycle = 1.5 * np.cos(phi) * np.cos(2 * np.pi * (local_hour - 15) / 24)
    if not is_global:
        return {"u10": 4.0, "v10": 1.0, "t2m": 287 - 0.3 * (lat[:, None] - 37.5) + daily_cycle}
    trades_and_westerlies = -5 * np.cos(4 * phi) * np.cos(phi)
    t2m = 300 - 45 * np.sin(phi) ** 2 + daily_cycle
    return {"u10": trades_and_westerlies, "v10": 0.0, "t2m": t2m}


def _drifting_fields(
    spec: _Domain, lon: Array, lat: Array, hours: Array, is_global: bool, rng: np.random.Generator
) -> Array:
    """Matérn fields of variance 1 over (field, time, lat, lon), as sums of plane waves in 3-D."""
    kappa = np.sqrt(8) / spec.range_km
    # Evenly in the logarithm, so that the weak short waves are as well sampled as the long ones.
    wavenumbers = kappa * np.geomspace(0.08, 80, _WAVES)
    variances = wavenumbers**3 * (kappa**2 + wavenumbers**2) ** -2.5
    directions = rng.normal(size=(_WAVES, 3))
    waves = wavenumbers[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    km_per_step = 3.6 * spec.step_hours * np.array(_DRIFT_M_S)
    memory = np.exp(-spec.step_hours / spec.memory_hours * np.hypot(1, wavenumbers / kappa) ** 0.5)
    turn = np.ones(_WAVES, dtype=complex)
    if not is_global:
        centre = np.array([lon.mean(), lat.mean()])
        east_north = embed(centre + 1e-4 * np.eye(2), "sphere") - embed(centre, "sphere")
        east_north /= np.linalg.norm(east_north, axis=1, keepdims=True)
        turn = np.exp(-1j * waves @ (km_per_step @ east_north))
    amplitudes = rng.normal(size=(hours.size, len(_FIELDS), _WAVES, 2)) @ [1, 1j]
    for step in range(1, hours.size):
        renewal = np.sqrt(1 - memory**2) * amplitudes[step]
        amplitudes[step] = memory * turn * amplitudes[step - 1] + renewal
    amplitudes = (amplitudes * np.sqrt(variances / variances.sum())).reshape(-1, _WAVES)

    positions = embed(np.stack(np.meshgrid(lon, lat), axis=-1), "sphere").reshape(-1, 3)
    real, imaginary = amplitudes.real.astype("float32"), amplitudes.imag.astype("float32")
    parts = []
    for start in range(0, len(positions), _SITES_AT_ONCE):
        phases = (waves @ positions[start : start + _SITES_AT_ONCE].T).astype("float32")
        parts.append(real @ np.cos(phases) - imaginary @ np.sin(phases))
    fields = np.hstack(parts).reshape(hours.size, len(_FIELDS), lat.size, lon.size).swapaxes(0, 1)
    if is_global:
        angles = np.arange(hours.size) * km_per_step[0] / EARTH_RADIUS_KM
        shift = np.exp(-1j * np.outer(angles, np.arange(lon.size // 2 + 1)))[:, None]
        fields = np.fft.irfft(np.fft.rfft(fields) * shift, lon.size)
    return fields

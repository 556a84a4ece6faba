"""Which variables a command works on, and the winds that it derives."""

import contextlib
from collections.abc import Hashable, Sequence

import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.fields import field_names
from xspde.labels.wind import (
    EAST_NORTH,
    NoWindError,
    Wind,
    find_components,
    find_wind,
    is_staggered,
)

SPEED = "wind_speed"


def choose(
    ds: xr.Dataset, stated: Sequence[Hashable] | None, coords: cf.Coords, turns: bool
) -> tuple[xr.Dataset, list[Hashable]]:
    """The data and the names. If it ``turns``, a grid's own components become east and north."""
    if stated is not None:
        if any(name in EAST_NORTH and name not in ds for name in stated):
            try:
                ds = _east_and_north(ds, _wind(ds), coords)
            except NoWindError:
                ds = ds.spde.assign_wind_components(coords=coords or None)
        if SPEED in stated and SPEED not in ds:
            wind = wind_among(ds, [name for name in stated if name in ds]) or _wind(ds)
            if is_staggered(ds, wind.u, wind.v):
                ds, wind = _east_and_north(ds, wind, coords), Wind(*EAST_NORTH, False)
            ds = ds.spde.assign_wind_speed(wind.u, wind.v)
        return ds, field_names(ds, stated, coords)
    try:
        wind = _wind(ds)
    except NoWindError:
        names = field_names(ds, None, coords)
        if len(names) == 1:
            return ds, names
        with contextlib.suppress(NoWindError):  # from a speed and a direction
            return choose(ds.spde.assign_wind_components(), None, coords, turns)
        raise ValueError(
            f"Found no pair of wind components. Choose from {cf.listed(names, 40)} with "
            f"--variables, as in --variables {names[0]}"
        ) from None
    if is_staggered(ds, wind.u, wind.v) or (turns and wind.grid_relative):
        try:
            ds, wind = _east_and_north(ds, wind, coords), Wind(*EAST_NORTH, False)
        except ValueError:  # Each can still be fitted as it is.
            return ds, [wind.u, wind.v]
    if SPEED not in ds:
        ds = ds.spde.assign_wind_speed(wind.u, wind.v)
    return ds, [wind.u, wind.v, SPEED]


def wind_among(ds: xr.Dataset, names: Sequence[Hashable]) -> Wind | None:
    with contextlib.suppress(ValueError):
        return find_wind(ds[list(names)])
    return None


def _wind(ds: xr.Dataset) -> Wind:
    """Of a forecast's winds on several kinds of level, that at 10 m."""
    kinds = {ds[name].attrs.get("GRIB_typeOfLevel") for name in ds.data_vars}
    if len(kinds - {None}) > 1 and {"u10", "v10"} <= set(ds.data_vars):
        return find_components(ds, "u10", "v10")
    try:
        return find_components(ds)
    except NoWindError:
        raise
    except ValueError as error:
        raise ValueError(f"{error} Here, name those to fit with --variables.") from None


def _east_and_north(ds: xr.Dataset, wind: Wind, coords: cf.Coords) -> xr.Dataset:
    return ds.spde.assign_wind_components(wind.u, wind.v, coords=coords or None)

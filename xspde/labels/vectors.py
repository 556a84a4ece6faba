"""East and north components, and directions, from any way in which a file gives a vector."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels import directions
from xspde.labels.grid_angle import grid_angle
from xspde.labels.staggering import centred
from xspde.labels.wind import (
    OTHER_GRID,
    NoWindError,
    Quantity,
    find_components,
    is_staggered,
    placed_like,
    quantity_of,
)
from xspde.status import warn


@dataclass(frozen=True, eq=False)
class Vectors:
    """Components at the same positions of ``ds``, made from its variable ``name`` and another."""

    ds: xr.Dataset
    name: Hashable
    u: xr.Variable
    v: xr.Variable
    grid_relative: bool
    quantity: Quantity
    units: str
    origin: str
    centres: str | None = None  # If they were staggered, the names of any positions made for them.

    def labelled(self, values: xr.Variable, **attrs: str) -> xr.Variable:
        source = self.ds.variables[self.name].to_base_variable().copy(deep=False)
        if self.centres is not None:  # It names the positions of the faces.
            source.attrs.pop("coordinates", None)
            source.encoding.pop("coordinates", None)
            source.encoding |= {"coordinates": self.centres} if self.centres else {}
        return placed_like(source, values, attrs)

    def as_dataset(self) -> xr.Dataset:
        """``ds`` with u under ``name``, for finding its positions."""
        return self.ds.assign({self.name: self.labelled(self.u)})

    def east_and_north(self, coords: cf.Coords | None) -> tuple[xr.Variable, xr.Variable]:
        u, v = self.u, self.v
        if not self.grid_relative:
            return u, v
        angle = grid_angle(self.as_dataset(), self.name, coords).astype(u.dtype)
        cos, sin = np.cos(angle), np.sin(angle)
        return u * cos - v * sin, (v * cos + u * sin).transpose(*u.dims)


def find_vectors(
    ds: xr.Dataset,
    u: Hashable | None = None,
    v: Hashable | None = None,
    speed: Hashable | None = None,
    direction: Hashable | None = None,
    convention: str | None = None,
    grid_relative: bool | None = None,
) -> Vectors:
    """From components, if there are any and nothing is said of a speed or a direction."""
    if grid_relative not in (None, True, False):
        raise ValueError(f"grid_relative= is True, False or None, not {grid_relative!r}.")
    is_named = u is not None or v is not None
    if any(stated is not None for stated in (speed, direction, convention)):
        if is_named:
            raise ValueError("Give u= and v=, or speed=, direction= and convention=, not both.")
        return _from_direction(ds, speed, direction, convention, bool(grid_relative))
    try:
        return _from_components(ds, u, v, grid_relative)
    except NoWindError as error:
        if is_named:
            raise
        try:
            return _from_direction(ds, None, None, None, bool(grid_relative))
        except NoWindError:
            raise error from None


def _from_components(ds: xr.Dataset, u: Hashable, v: Hashable, relative: bool | None) -> Vectors:
    wind = find_components(ds, u, v)
    source, names = ds.variables[wind.u], (wind.u, wind.v)
    if relative is None and (grid := source.attrs.get(OTHER_GRID)):
        raise ValueError(
            f"These components run along the axes of another grid ({grid}), so they would point "
            "the wrong way. Fit the result of .spde.assign_wind_components() instead."
        )
    if polar := [name for name in names if directions.is_direction(name, ds.variables[name])]:
        raise ValueError(f"{polar[0]!r} is no component. Name it with direction=, and speed=.")
    first, second = (_within(ds, name) for name in names)
    centres = None
    if is_staggered(ds, *names):
        ds, first, second, centres = centred(ds, names, first, second)
    return Vectors(
        *(ds, wind.u, first, second.transpose(*first.dims)),
        grid_relative=wind.grid_relative if relative is None else relative,
        quantity=quantity_of(wind.u, source),
        units=cf.text(source, "units") or cf.text(ds.variables[wind.v], "units"),
        origin=f"from {wind.u} and {wind.v}",
        centres=centres,
    )


def _from_direction(
    ds: xr.Dataset, speed: Hashable, direction: Hashable, convention: str | None, relative: bool
) -> Vectors:
    speed, direction = directions.find_speed_and_direction(ds, speed, direction)
    if convention is None:
        convention = directions.convention_of(ds, direction)
    sign = -1 if directions.checked_convention(convention) == "from" else 1
    turn, source = directions.full_turn(ds.variables[direction]), ds.variables[speed]
    size = _within(ds, speed, low=0.0)
    angle = compass(ds, direction) * (2 * np.pi / turn)
    # A calm has no direction, and reports often leave it out.
    u, v = ((sign * size * part(angle)).where(size != 0, 0) for part in (np.sin, np.cos))
    return Vectors(
        *(ds, speed, u, v, relative, quantity_of(speed, source), cf.text(source, "units")),
        origin=f"from {speed} and {direction}, read as the direction {convention} which it flows",
    )


def compass(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """A direction, without codes such as 990 for a variable wind."""
    most = 1.001 * directions.full_turn(ds.variables[name])
    return _within(ds, name, -most, most)


def _within(ds: xr.Dataset, name: Hashable, low: float = -9e3, high: float = 9e3) -> xr.Variable:
    """Without the fill values, which nobody could recognise once they were turned or averaged."""

    def blanked(values: Array) -> Array:
        is_code = np.isin(np.abs(values), np.array([999, 999.9], values.dtype))
        is_99 = np.isin(values, np.array([-99, -99.9], values.dtype))
        # Among other negative values it may be true.
        is_code = is_code | (is_99 & ~(values[~(is_code | is_99)] < 0).any())
        if (is_bad := (values < low) | (values > high) | is_code).any():
            warn(f"{name!r} holds impossible values, such as {values[is_bad][0]:g}: they are NaN.")
        return np.where(is_bad, np.nan, values)

    source = ds.variables[name]
    data = source.data.astype(np.result_type(source.dtype, np.float32), copy=False)
    if source.chunks is None:
        return xr.Variable(source.dims, blanked(np.asarray(data)))
    return xr.Variable(source.dims, data.map_blocks(blanked, dtype=data.dtype))


def assign_wind_components(
    found: Vectors, names: Sequence[Hashable], coords: cf.Coords | None
) -> xr.Dataset:
    """The data with east and north components, which are lazy if their source is."""
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"names= takes two names, for east and north, not {names!r}.")
    velocity, made = found.quantity.velocity, {}
    parts = found.east_and_north(coords)
    for name, side, values in zip(names, ("eastward", "northward"), parts, strict=True):
        made[name] = found.labelled(
            values,
            standard_name=velocity and f"{side}_{velocity}",
            long_name=f"{side.capitalize()} {found.quantity.noun}",
            units=found.units,
            comment=found.origin,
        )
    return _assigned(found.ds, made)


def assign_wind_direction(
    found: Vectors, convention: str, name: Hashable | None, coords: cf.Coords | None
) -> xr.Dataset:
    """The data with the direction, which is lazy if its source is."""
    is_from, quantity = directions.checked_convention(convention) == "from", found.quantity
    u, v = found.east_and_north(coords)
    degrees = xr.apply_ufunc(np.arctan2, u, v, dask="allowed") * (180 / np.pi)
    direction = found.labelled(
        ((degrees + (180 if is_from else 360)) % 360).where((u != 0) | (v != 0)),
        standard_name=quantity.from_direction if is_from else quantity.to_direction,
        long_name=f"Direction {convention} which the {quantity.noun} flows",
        units="degree",
    )
    return _assigned(found.ds, {name or f"wind_{convention}_direction": direction})


def _assigned(ds: xr.Dataset, made: dict[Hashable, xr.Variable]) -> xr.Dataset:
    if taken := [name for name in made if name in ds.coords or name in ds.dims]:
        raise ValueError(f"{taken[0]!r} would replace a coordinate. Choose another name.")
    return ds.assign(made)

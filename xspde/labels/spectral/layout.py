"""How a variable's cells and steps map onto an even grid and an ascending run of times."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.axes import Axis, longitude_axis, ordered_axis
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites
from xspde.labels.checks import loop_sizes
from xspde.labels.space import Space, find_space
from xspde.labels.time import NoTimeError, Time, find_time
from xspde.limits import MAX_SITES, require_count, require_memory
from xspde.spectral.advection import DAY
from xspde.spectral.lattice import Lattice
from xspde.spectral.sphere import table_bytes
from xspde.status import XspdeWarning

_INSTEAD = "Fit each step on its own with ds.spde.predict(ds.spde.fit())."
_KM_PER_DEGREE = np.pi * EARTH_RADIUS_KM / 180
# Spacings within this share of their mean count as even.
_EVEN_ENOUGH = 0.15
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


@dataclass(frozen=True, eq=False)
class Placement:
    """Entry ``(i, j)`` of the input lies at ``(rows[i], columns[j])`` of the lattice."""

    lattice: Lattice
    rows: Array
    columns: Array

    def gather(self, values: Array, steps: Array) -> Array:
        """(time, y, x) on the lattice, with entry ``i`` at ``steps[i]``. Repeats are averaged."""
        sizes = (int(steps.max()) + 1, *self.lattice.shape)
        for axis, index in enumerate((steps, self.rows, self.columns)):
            values = _place(values, index, sizes[axis], axis)
        return values

    def scatter(self, fields: Array) -> Array:
        """Fields on the lattice, in the input's own order."""
        for axis, index in ((-2, self.rows), (-1, self.columns)):
            if not np.array_equal(index, np.arange(fields.shape[axis])):
                fields = fields.take(index, axis)
        return fields


def _place(values: Array, index: Array, size: int, axis: int) -> Array:
    if np.array_equal(index, np.arange(size)):
        return values
    places, first = np.unique(index, return_index=True)
    values = np.moveaxis(values, axis, 0)
    out = np.full((size, *values.shape[1:]), np.nan)
    out[places] = values[first]
    for place in np.flatnonzero(np.bincount(index) > 1):
        repeats = values[index == place]
        with np.errstate(invalid="ignore"):
            out[place] = np.nansum(repeats, axis=0) / np.sum(~np.isnan(repeats), axis=0)
    return np.ascontiguousarray(np.moveaxis(out, 0, axis))


@dataclass(frozen=True, eq=False)
class Layout:
    """``times`` ascend without repeats, and the input's step ``i`` is ``times[step_of[i]]``.

    Dates are seconds since 1970, so that a fit's schedules hold for any selection of the record.
    ``loop`` holds the dimensions that are neither space nor time.
    """

    space: Space
    time: Time
    placement: Placement
    times: Array
    step_of: Array
    epoch: float
    loop: dict[Hashable, int]

    @property
    def lattice(self) -> Lattice:
        return self.placement.lattice

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (*self.loop, self.time.dim, *self.space.dims)

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times))) if self.times.size > 1 else 1.0

    @property
    def is_metric(self) -> bool:
        """Whether drift can be in m/s."""
        space = self.space
        return self.time.in_seconds and space.frame != "cartesian" and space.length_units == "km"

    @property
    def year(self) -> float:
        calendar = getattr(self.time.origin, "calendar", self.time.coordinate.attrs.get("calendar"))
        return DAY * _DAYS_IN_YEAR.get(str(calendar), 365.2425)

    @property
    def units(self) -> dict[str, Any]:
        """What a fit's numbers mean, and so must be the same wherever it is used."""
        return {
            "length": self.space.length_units,
            "motion": "m" if self.is_metric else self.space.length_units,
            "time": "s" if self.time.in_seconds else "",
            "surface": "plane" if self.lattice.latitudes is None else "globe",
        }

    def offsets(self, times: Any) -> Array:
        """A user's times on the scale of `times`."""
        return self.time.offsets(times) - self.epoch


def find_layout(
    ds: xr.Dataset, name: Hashable | None, coords: Any, geometry: str | None, periodic: bool
) -> Layout:
    space = find_space(ds, name, coords, geometry)
    subject = "the data" if name is None else repr(name)
    if thin := [d for d, n in zip(space.dims, space.shape, strict=True) if n < 2]:
        raise _too_thin(thin[0])
    if space.grid is None or len(space.dims) != 2:
        kind = "a curvilinear grid" if len(space.dims) == 2 else "scattered points or a line"
        raise ValueError(
            f"The spectral method needs a rectilinear grid, and the positions of {subject} are "
            f"{kind}. Smooth with model=xspde.Heat(), or each series on its own with "
            f"model=xspde.RandomWalk2(). {_INSTEAD}"
        )
    try:
        time = find_time(ds, name, coords)
    except NoTimeError as error:
        raise NoTimeError(f"The spectral method works along time. {error} {_INSTEAD}") from None
    if time.dim in space.dims:
        raise ValueError(f"{time.dim!r} cannot be both the time and a position of {subject}.")
    require_count(space.grid.size, MAX_SITES, "cells")
    placement = _placement(space.grid, space.dims, periodic)
    epoch = 0.0 if time.origin is None else float(time.offsets("1970-01-01")[0])
    times, step_of = np.unique(time.values - epoch, return_inverse=True)
    if not np.isfinite(times).all():
        raise ValueError(f"{time.name!r} holds an infinite time: drop that step first.")
    loop = {} if name is None else loop_sizes(ds.variables[name], (time.dim, *space.dims))
    return Layout(space, time, placement, times, step_of, epoch, loop)


def _too_thin(dim: Hashable) -> ValueError:
    return ValueError(
        f"The spectral method needs two or more cells along {dim!r}. Select a wider region, or "
        "smooth each series on its own with model=xspde.RandomWalk2()."
    )


def _placement(grid: Sites, dims: tuple[Hashable, ...], periodic: bool) -> Placement:
    on_sphere = grid.manifold == "sphere"
    if np.isnan(grid.x).any() or np.isnan(grid.y).any():
        raise ValueError(f"A position along {list(dims)} is missing. Drop that row or column.")
    y, x = ordered_axis(grid.y), (longitude_axis if on_sphere else ordered_axis)(grid.x)
    for axis, dim in zip((y, x), dims, strict=True):
        if axis.values.size < 2:
            raise _too_thin(dim)
    columns, nx, dx = _even(x, dims[1])
    ends = np.diff(y.values)[[0, -1]]
    if x.periodic and y.values[0] - 1.6 * ends[0] < -90 and y.values[-1] + 1.6 * ends[1] > 90:
        require_memory(table_bytes(y.values, nx), "The spherical harmonics of this grid")
        dy = float(np.mean(np.diff(y.values)))
        spacing = (dy * _KM_PER_DEGREE, dx * _KM_PER_DEGREE * 2 / np.pi)
        lattice = Lattice((y.values.size, nx), spacing, (False, True), y.values, EARTH_RADIUS_KM)
        return Placement(lattice, y.index, columns)
    rows, ny, dy = _even(y, dims[0])
    if on_sphere:
        dy, dx = dy * _KM_PER_DEGREE, dx * _KM_PER_DEGREE * np.cos(np.radians(y.values)).mean()
    return Placement(Lattice((ny, nx), (dy, dx), (periodic, periodic or x.periodic)), rows, columns)


def _even(axis: Axis, dim: Hashable) -> tuple[Array, int, float]:
    """Each entry's place on an even axis, its length and its spacing.

    Rows or columns that were dropped from an even axis come back as missing cells.
    """
    values = np.append(axis.values, axis.values[0] + 360) if axis.periodic else axis.values
    gaps = np.diff(values)
    counts = np.ones(gaps.size, int)
    if np.abs(gaps / gaps.mean() - 1).max() > _EVEN_ENOUGH:
        multiples = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
        if np.abs(multiples - multiples.round()).max() < 0.1 and multiples.mean() < 3:
            counts = multiples.round().astype(int)
        else:
            warnings.warn(
                f"The spacing along {dim!r} runs from {gaps.min():.4g} to {gaps.max():.4g}, and "
                "the spectral method treats it as even, so lengths and drifts hold only on "
                "average. Put the data on an even grid with .interp() if that matters.",
                XspdeWarning,
                stacklevel=2,
            )
    places = np.append(0, np.cumsum(counts))
    return places[axis.index], int(places[-1]) + (not axis.periodic), np.ptp(values) / places[-1]

"""`simulate` for any model with a spectrum, on a line or a rectilinear grid."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.axes import longitude_axis
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels import conventions as cf
from xspde.labels.checks import entropy, loop_sizes
from xspde.labels.fields import field_names
from xspde.labels.markov import common
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.slicing import Job, map_slices
from xspde.labels.space import Space, find_space
from xspde.labels.spectral.source import companion
from xspde.labels.time import NoTimeError, find_time
from xspde.spectral.symbols import FirstOrder, spectrum_of
from xspde.spectral.synthesis import EvolvingDraws, StationaryDraws

# The change in a parallel's length across a grid, beyond which its distortion is pointed out.
_FLAT_ENOUGH = 1.35


def fields_to_draw(
    ds: xr.Dataset, initial: Any, coords: Any, geometry: str | None
) -> tuple[xr.Dataset, list[Hashable]]:
    """The names to draw, in a Dataset that has them. Without fields there is one, ``field``."""
    bounds = cf.bounds_names(ds)
    others = [
        name
        for name, variable in ds.data_vars.items()
        if variable.ndim and variable.dtype.kind in "iufb" and name not in (initial, *bounds)
        if not cf.role_of(name, variable.variable) and name not in (coords or {}).values()
    ]
    if others:
        return ds, [name for name in field_names(ds, None, coords, geometry) if name != initial]
    used = [variable for name, variable in ds.variables.items() if name not in bounds]
    sizes = {dim: size for dim, size in ds.sizes.items() if any(dim in v.dims for v in used)}
    return ds.assign(field=(tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())))), ["field"]


def is_flat_grid(space: Space) -> bool:
    """Whether the positions are a line, or a grid that does not circle the Earth."""
    if space.sites.manifold == "line":
        return len(space.dims) == 1 and not np.isnan(space.sites.x).any()
    grid = space.grid
    if grid is None or len(space.dims) != 2 or np.isnan(grid.x).any() or np.isnan(grid.y).any():
        return False
    return grid.manifold == "plane" or not longitude_axis(grid.x).periodic


def _positions(space: Space, model: Any) -> list[Array]:
    """Along each of the space's dimensions, in its unit of length."""
    if not is_flat_grid(space):
        raise ValueError(
            f"{type(model).__name__} is defined on a line or a plane, and is drawn on a line or a "
            "regional rectilinear grid. Select such a region, or draw on one and use .interp(). "
            "Matern, Heat and AdvectionDiffusion can be drawn on the whole sphere."
        )
    if space.sites.manifold == "line":
        return [space.sites.x]
    assert space.grid is not None
    y, x = space.grid.y, space.grid.x
    if space.grid.manifold == "plane":
        return [y, x]
    around, widths = longitude_axis(x), np.cos(np.radians(y))
    if widths.max() > _FLAT_ENOUGH * widths.min():
        cf.warn(
            f"The grid is drawn as a plane, on which east-west lengths are from "
            f"{widths.min() / widths.mean():.0%} to {widths.max() / widths.mean():.0%} of the "
            "model's. Use a narrower band of latitudes, or a projected grid."
        )
    return [KM_PER_DEGREE * y, KM_PER_DEGREE * widths.mean() * around.values[around.index]]


def simulate(ds: xr.Dataset, model: Any, *, seed: int | None, **placement: Any) -> xr.Dataset:
    initial, intercept = getattr(model, "initial", None), getattr(model, "intercept", None)
    ds, names = fields_to_draw(ds, initial, **placement)
    stream, parts = entropy(seed), []
    for name in names:
        space = find_space(ds, name, **placement)
        positions, dims, carried = _positions(space, model), list(space.dims), space.carried(ds)
        spectrum = spectrum_of(model, len(positions))
        if spectrum.has_time:
            try:
                time = find_time(ds, name, placement["coords"])
            except NoTimeError as error:
                raise NoTimeError(f"This {type(model).__name__} spans time. {error}") from None
            if time.dim in dims:
                raise ValueError(f"{time.dim!r} is both time and position, and this needs a grid.")
            positions, dims = [time.values, *positions], [time.dim, *dims]
            carried[time.name] = time.coordinate
        loop = loop_sizes(ds.variables[name], dims)
        seeds = common.lazy_like(common.slice_seeds(stream, name, loop), ds.variables[name])
        given: list[Any] = [(seeds, ["seed"])]
        if isinstance(initial, str | float):
            given.append((_start(ds, initial, space, loop, positions[1:]), space.dims))
        draws: Any
        if isinstance(spectrum, FirstOrder):
            draws = EvolvingDraws(spectrum, positions, initial is None)
        else:
            draws = StationaryDraws(spectrum, positions)
        shape = tuple(map(len, positions))
        block = _Block(draws, intercept if isinstance(intercept, float) else 0.0)
        values = map_slices(Job("simulate", block, shape, 24 * math.prod(shape)), given, loop)
        parts.append(labelled_field(ds[name], xr.Variable((*loop, *dims), values), None, carried))
    return merge_fields(parts)


def _start(
    ds: xr.Dataset, initial: str | float, space: Space, loop: dict, positions: list[Array]
) -> xr.Variable:
    start = xr.Variable((), initial)
    if isinstance(initial, str):
        start = companion(ds, initial, "initial state", [*loop, *space.dims])
        if start.chunks is None and not np.isfinite(start.values).all():
            raise ValueError(f"The initial state {initial!r} has missing values. Fill them first.")
        for dim, gaps in zip(space.dims, (np.diff(np.sort(p)) for p in positions), strict=True):
            if gaps.size and np.ptp(gaps) > 0.05 * gaps.mean():
                raise ValueError(
                    f"A start from a variable needs even spacing along {dim!r}. Use .interp() "
                    "first, or on a line use Heat."
                )
    return start.set_dims({**start.sizes, **dict(zip(space.dims, space.shape, strict=True))})


@dataclass(frozen=True)
class _Block:
    draws: Any
    level: float

    def __call__(self, blocks: list[Array], advance: Callable[[int], None] | None) -> Array:
        fields = []
        for seed in blocks[0].tolist():
            fields.append(self.draws.draw(np.random.default_rng(seed)))
            if advance is not None:
                advance(1)
        carried = [self.draws.carry(first - self.level) for first in blocks[1]] if blocks[1:] else 0
        return np.array(fields) + carried + self.level

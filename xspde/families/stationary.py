"""The family of models that are known by their spectra, and drawn on a line or a regional grid."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.slices import Arrays, Input
from xspde.families.base import Target
from xspde.families.blocks import BlockFamily, generators
from xspde.geometry.axes import longitude_axis
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels.places import Places, Sizes, companion
from xspde.labels.space import Space
from xspde.models.base import INTERCEPT, ParameterInfo
from xspde.models.symbols import Symbol, arguments_of
from xspde.stationary.spectra import FirstOrder, spectrum_of
from xspde.stationary.synthesis import EvolvingDraws, StationaryDraws
from xspde.status import warn

# The change in a parallel's length across a grid, beyond which its distortion is pointed out.
_FLAT_ENOUGH = 1.35


class StationaryFamily(BlockFamily):
    supports = frozenset({"simulate"})
    cures: ClassVar = {"fit": "Draw from it with simulate(), or fit another model."}

    @classmethod
    def spans_time(cls, model: Any) -> bool:
        if isinstance(model, Symbol):
            return "omega" in arguments_of(model.function) + arguments_of(model.forcing)
        return True

    @cached_property
    def stated(self) -> dict[str, Any]:
        """The spectrum asks for the other numbers itself."""
        return {"intercept": getattr(self.model, "intercept", None)}

    def undeclared(self, name: str) -> ParameterInfo:
        """A model without an intercept has a mean of 0."""
        return INTERCEPT

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Any:
        positions = _positions(self.space, self.model)
        spectrum = spectrum_of(self.model, len(positions))
        if targets.is_scattered:
            raise ValueError(f"{self.time.dim!r} is both time and position, and this needs a grid.")
        for dim, along in zip(self.space.dims, positions, strict=True) if self.inputs else ():
            gaps = np.diff(np.sort(along))
            if gaps.size and np.ptp(gaps) > 0.05 * gaps.mean():
                raise ValueError(
                    f"A start from a variable needs even spacing along {dim!r}. Use .interp() "
                    "first, or on a line use Heat."
                )
        positions = [self.time.values, *positions] if self.time else positions
        if isinstance(spectrum, FirstOrder):
            return EvolvingDraws(spectrum, positions, getattr(self.model, "initial", None) is None)
        return StationaryDraws(spectrum, positions)

    def own_inputs(
        self, data: xr.Dataset, pooled: Sizes, target: Target | None
    ) -> dict[str, Input]:
        initial, sizes = getattr(self.model, "initial", None), self.places.site_sizes
        if not isinstance(initial, str | float):
            return {}
        allowed = self.places.loop(data.variables[self.names[0]]) | sizes
        first = companion(data, initial, "initial state", allowed)
        if first.chunks is None and not np.isfinite(first.values).all():
            raise ValueError(f"The initial state {initial!r} has missing values. Fill them first.")
        return {"first": (first, [{dim: size} for dim, size in sizes.items()])}

    def simulate_one(self, one: Arrays, draws: Any, values: dict[str, float]) -> Array:
        level = values["intercept"]
        carried = draws.carry(one["first"] - level) if "first" in one else 0
        return draws.draw(generators(one)[0]) + carried + level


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
        warn(
            f"The grid is drawn as a plane, on which east-west lengths are from "
            f"{widths.min() / widths.mean():.0%} to {widths.max() / widths.mean():.0%} of the "
            "model's. Use a narrower band of latitudes, or a projected grid."
        )
    return [KM_PER_DEGREE * y, KM_PER_DEGREE * widths.mean() * around.values[around.index]]

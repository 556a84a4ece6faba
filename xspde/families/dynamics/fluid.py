"""The family of `ThirdGradeFluid`."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.dynamics.fluid import FluidEquation, Side
from xspde.families.dynamics.base import DynamicsFamily
from xspde.geometry.axes import ordered_axis
from xspde.limits import require_memory
from xspde.models.base import Prior, fixed
from xspde.models.matern import Matern
from xspde.stationary.spectra import matern_spectrum
from xspde.stationary.synthesis import StationaryDraws
from xspde.status import warn

# Where the modes miss more than this share of a given start, in root mean squares, that is told.
_MOST_LOST = 0.1


class FluidFamily(DynamicsFamily):
    supports = frozenset({"simulate"})
    cures: ClassVar = {"fit": "Draw from it with simulate(), and fit another model to that."}
    joins_variables = True

    def __init__(self, ds: xr.Dataset, *arguments: Any) -> None:
        super().__init__(ds, *arguments)
        self.check_speeds(ds, self.model.initial if isinstance(self.model.initial, tuple) else ())
        if isinstance(getattr(self.model.initial, "intercept", None), Prior):
            raise ValueError("The fluid is never fitted, so its start takes numbers, not a prior.")
        grid = self.space.grid
        if grid is None or grid.manifold != "plane" or len(self.space.dims) != 2:
            raise ValueError(
                "ThirdGradeFluid needs a rectangle: a grid with plain or projected x and y. To "
                "take degrees as lengths, pass geometry='plane'."
            )
        require_memory(400 * grid.size, "Simulating on this grid")
        self._axes = ordered_axis(grid.y), ordered_axis(grid.x)
        for axis in self._axes:
            self.spacing(axis)
        self._cells: Any = (slice(None), *np.ix_(*(axis.index for axis in self._axes)))

    @property
    def fields(self) -> list[list[Hashable]]:
        """One flow, whatever the variables that lend it their dimensions are called."""
        return [["u"]]

    def outputs(self, data: xr.Dataset, names: Sequence[Hashable]) -> list[xr.DataArray]:
        like, outputs = data[self.names[0]].drop_attrs(deep=False), []
        for name, long_name, units in (
            ("u", "velocity along x", "m s-1"),
            ("v", "velocity along y", "m s-1"),
            ("vorticity", "vorticity", "s-1"),
        ):
            attrs = {"long_name": long_name} | ({"units": units} if self.is_metric else {})
            outputs.append(like.rename(name).assign_attrs(attrs))
        return outputs

    def start(
        self, given: dict[str, Array], values: dict[str, float], rng: np.random.Generator
    ) -> tuple[FluidEquation, Array, Callable[[Array], Array]]:
        initial, force = self.model.initial, self.model.forcing
        if isinstance(force, tuple):
            force = self._ascending([given[name] for name in force])
        y, x = (Side(axis.values.size, self.unit * np.ptp(axis.values)) for axis in self._axes)
        equation = FluidEquation(y, x, self.model, self._force if callable(force) else force)
        z = np.zeros(equation.damping.shape)
        if isinstance(initial, Matern):
            draws = StationaryDraws(matern_spectrum(initial, 2), [a.values for a in self._axes])
            z = equation.from_vorticity(draws.draw(rng) + (fixed(initial.intercept) or 0))
        elif initial is not None:
            is_pair = isinstance(initial, tuple)
            stated = self._ascending([given[name] for name in (initial if is_pair else [initial])])
            z = equation.from_velocity(stated) if is_pair else equation.from_vorticity(stated[0])
            lost = (equation.fields(z)[:2] if is_pair else equation.fields(z)[2:]) - stated
            if np.linalg.norm(lost[:, 1:-1, 1:-1]) > _MOST_LOST * np.linalg.norm(stated):
                warn(
                    "The start is too rough for this grid, or has divergence, or does not slip "
                    "along the walls. The run begins from the nearest flow that is none of these."
                )
        return equation, z, partial(self._read, equation)

    def _read(self, equation: FluidEquation, z: Array) -> Array:
        return equation.fields(z)[self._cells]

    def _ascending(self, parts: Sequence[Any]) -> Array:
        """Values at the sites, as ``(parts, y, x)`` with both axes ascending."""
        arranged = np.empty((len(parts), *(axis.values.size for axis in self._axes)))
        arranged[self._cells] = np.reshape(parts, (len(parts), *self.space.shape))
        return arranged

    def _force(self, time: float) -> Array:
        x, y = np.meshgrid(self.space.native.x, self.space.native.y)
        parts = [np.broadcast_to(part, x.shape) for part in self.model.forcing(x, y, time)]
        if len(parts) != 2 or not np.isfinite(parts).all():
            raise ValueError("forcing(x, y, t) must give two finite components, along x and y.")
        return self._ascending(parts)

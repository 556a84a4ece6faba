"""A user's first-order equation as the Kalman smoother reads it, and as a fit stores it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import RectBivariateSpline

from xspde._types import Array
from xspde.spectral.bases import Modes
from xspde.spectral.grid import Grid

Density = Callable[..., Array]

# Values below this share of a table's usual size need not keep their relative accuracy.
_SMALL = 1e-9
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Table:
    """The rate's real and imaginary parts and the forcing, over (ky, kx), both at ``nodes``."""

    nodes: Array
    values: Array

    def rate(self, ky: Array, kx: Array) -> Array:
        return np.maximum(self._read(0, ky, kx), 0) + 1j * self._read(1, ky, kx)

    def forcing(self, ky: Array, kx: Array) -> Array:
        return np.maximum(self._read(2, ky, kx), 0)

    @property
    def mirrored(self) -> tuple[bool, bool]:
        """Whether all stay the same when the wavenumber along y, or along x, changes sign."""
        y, x = (
            np.allclose(self.values, np.flip(self.values, a), rtol=1e-9, atol=0) for a in (1, 2)
        )
        return y, x

    @cached_property
    def _splines(self) -> list[tuple[RectBivariateSpline, float]]:
        """Powers of the wavenumber are nearly straight once both sides are taken through asinh."""
        place, splines = self._place(self.nodes), []
        for number, values in enumerate(self.values):
            # The imaginary part passes through 0, so it is left as it is.
            unit = (1e6 if number == 1 else _SMALL) * np.median(np.abs(values))
            unit = unit or _SMALL * np.abs(values).max() or 1.0
            spline = RectBivariateSpline(place, place, np.arcsinh(values / unit), kx=5, ky=5)
            splines.append((spline, unit))
        return splines

    def _place(self, k: Array) -> Array:
        return np.arcsinh(k / (5 * self.nodes[self.nodes.size // 2 + 1]))

    def _read(self, number: int, ky: Array, kx: Array) -> Array:
        spline, unit = self._splines[number]
        return unit * np.sinh(spline.ev(self._place(ky), self._place(kx)))


def highest_wavenumber(grid: Grid) -> float:
    return math.pi / min(grid.spacing)


def tabulate(rate: Density, forcing: Density, grid: Grid) -> tuple[Table, float]:
    """A table for the grid's wavenumbers, and its greatest relative error between the nodes."""
    lowest, highest = 0.1 / grid.sides.max(), 1.1 * highest_wavenumber(grid)
    for size in (32, 64, 128):
        half = lowest * np.sinh(np.linspace(0, np.arcsinh(highest / lowest), 2 * size + 1))
        fine = np.append(-half[:0:-1], half)
        k = np.meshgrid(fine, fine, indexing="ij")
        with np.errstate(all="ignore"):
            rates, forcings = rate(*k), forcing(*k)
        if not np.isfinite(rates + forcings).all():
            raise ValueError("The rate and the forcing must be finite at every wavenumber, 0 too.")
        table = Table(fine[::2], np.array([rates.real, rates.imag, forcings])[:, ::2, ::2])
        between = (slice(1, None, 2),) * 2
        probes = k[0][between], k[1][between]
        error = max(
            np.max(np.abs(found - true) / (np.abs(true) + 1e-6 * np.median(np.abs(true)) + 1e-300))
            for found, true in (
                (table.rate(*probes), rates[between]),
                (table.forcing(*probes), forcings[between]),
            )
        )
        if error < _TOLERANCE:
            break
    return table, float(error)


@dataclass(frozen=True, eq=False)
class Equation:
    """A symbol for the smoother. ``mirrored`` tells along which of y and x it is even, and
    ``unit_sd`` is the field's marginal sd at a ``scale`` of 1."""

    own_rate: Density
    own_forcing: Density
    mirrored: tuple[bool, bool]
    velocity: tuple[float, float]
    unit_sd: float
    scale: float = 1.0
    order = 1
    steady = True

    def rate(self, modes: Modes, time: float | Array) -> Array:
        rate = self.own_rate(*self._wavenumbers(modes))
        if modes.radius is not None:  # the field turns about the poles
            return rate.real + 1j * self.velocity[1] * modes.kx
        return rate

    def forcing(self, modes: Modes) -> Array:
        return self.scale**2 * self.own_forcing(*self._wavenumbers(modes))

    def _wavenumbers(self, modes: Modes) -> list[Array]:
        if modes.radius is not None:
            return [np.zeros(modes.size), np.sqrt(modes.squared)]
        pairs = zip((modes.ky, modes.kx), self.mirrored, strict=True)
        return [np.abs(k) if is_even else k for k, is_even in pairs]

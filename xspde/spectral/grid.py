"""An evenly spaced grid, and the bases that suit it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from xspde._types import Array
from xspde.spectral.bases import Basis, Modes, Waves
from xspde.spectral.process import Symbol
from xspde.spectral.sphere import Harmonics

Pair = tuple[bool, bool]

# Widths of the unobserved padding of a region, in lengths of its side. Half a side keeps the
# edges apart, and the upper limits bound the cost.
_LEAST_PADDING, _MOST_PADDING, _MOST_FORECAST_PADDING = 0.5, 1.5, 3.0
# After so many decay times, 5% of a wave is left.
_DECAYS = 3.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Pairs are (y, x), both ascending. A global grid has ``latitudes`` and a ``radius``."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    periodic: Pair = (False, False)
    latitudes: Array | None = None
    radius: float | None = None

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cell(self) -> float:
        return float(np.sqrt(self.spacing[0] * self.spacing[1]))

    @property
    def sides(self) -> Array:
        return np.multiply(self.shape, self.spacing)

    @property
    def has_boundary(self) -> Pair:
        """Whether each axis ends at an edge."""
        closed = self.latitudes is not None
        return not (closed or self.periodic[0]), not (closed or self.periodic[1])

    def basis(self, padded_axes: Pair = (False, False), padding: tuple[int, int] = (0, 0)) -> Basis:
        """The grid's own basis, but with Fourier modes and ``padding`` along ``padded_axes``."""
        if self.latitudes is not None and self.radius is not None:
            return Harmonics(self.latitudes, self.shape[1], self.radius)
        shape = (self.shape[0] + padding[0], self.shape[1] + padding[1])
        periodic = (self.periodic[0] or padded_axes[0], self.periodic[1] or padded_axes[1])
        return Waves(shape, self.spacing, periodic)

    def padded_basis(
        self, symbol: Symbol, times: Array, beyond: float = 0.0, always: bool = False
    ) -> Basis:
        """A basis in which nothing that leaves by one edge comes back in by another.

        Cosines serve along an axis where the equation is the same in a mirror, unless ``always``.
        Otherwise the axis is padded by as far as a wave travels before it has decayed, within
        ``times`` and then over a forecast that reaches ``beyond`` them.
        """
        probes = times[:1] if symbol.steady else times[:: max(times.size // 64, 1)]
        padded_axes, padding = [False, False], [0, 0]
        for axis in (0, 1):
            if not self.has_boundary[axis] or (symbol.mirrored[axis] and not always):
                continue
            longest = self.modes_at(*(2 * np.pi / self.sides * (np.arange(2) == axis))[:, None])
            rates = np.array([symbol.rate(longest, time) for time in probes])
            sides_per_time = np.abs(rates.imag).max() / (2 * np.pi)
            lifetime = _DECAYS / max(rates.real.min(), 1e-300)
            within = sides_per_time * min(lifetime, np.ptp(times))
            ahead = min(sides_per_time * min(lifetime, beyond), _MOST_FORECAST_PADDING)
            share = np.clip(within, _LEAST_PADDING, _MOST_PADDING) + ahead + always
            n = self.shape[axis]
            padded_axes[axis] = True
            padding[axis] = fft.next_fast_len(n + max(round(share * n), 4), real=True) - n
        return self.basis((padded_axes[0], padded_axes[1]), (padding[0], padding[1]))

    def modes_at(self, ky: Array, kx: Array) -> Modes:
        """Travelling waves of any wavenumbers, to probe a model with."""
        ones = np.ones(kx.size)
        return Modes(kx, ky, kx**2 + ky**2, ones, ones, ones > 0, self.cell**2, self.radius)

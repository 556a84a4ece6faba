"""An evenly spaced grid, and the bases that suit it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from xspde._types import Array
from xspde.spectral.bases import Basis, Modes, Waves
from xspde.spectral.process import Symbol
from xspde.spectral.sphere import Harmonics

Pair = tuple[bool, bool]

# Widths of the unobserved padding of a region, in lengths of its side.
_LEAST_PADDING, _MOST_PADDING, _MOST_FORECAST_PADDING = 0.5, 1.5, 3.0
_DECAYS = 3.0


@dataclass(frozen=True, eq=False)
class Lattice:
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
    def edged(self) -> Pair:
        """Whether each axis ends at an edge."""
        closed = self.latitudes is not None
        return not (closed or self.periodic[0]), not (closed or self.periodic[1])

    def basis(self, opened: Pair = (False, False), padding: tuple[int, int] = (0, 0)) -> Basis:
        """The grid's own basis, but with Fourier modes and ``padding`` along ``opened`` axes."""
        if self.latitudes is not None and self.radius is not None:
            return Harmonics(self.latitudes, self.shape[1], self.radius)
        shape = (self.shape[0] + padding[0], self.shape[1] + padding[1])
        periodic = (self.periodic[0] or opened[0], self.periodic[1] or opened[1])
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
        opened, padding = [False, False], [0, 0]
        for axis in (0, 1):
            if not self.edged[axis]:
                continue
            k = 2 * np.pi / self.sides
            waves = np.array([k * (np.arange(2) == axis), k, k * (1 - 2 * (np.arange(2) == axis))])
            rates = np.array([symbol.rate(self.modes_at(*waves.T), time) for time in probes])
            if np.array_equal(rates[:, 1], rates[:, 2]) and not always:
                continue
            sides_per_time = np.abs(rates[:, 0].imag).max() / (2 * np.pi)
            lifetime = _DECAYS / max(rates[:, 0].real.min(), 1e-300)
            within = sides_per_time * min(lifetime, np.ptp(times))
            ahead = min(sides_per_time * min(lifetime, beyond), _MOST_FORECAST_PADDING)
            share = np.clip(within, _LEAST_PADDING, _MOST_PADDING) + ahead + always
            n = self.shape[axis]
            opened[axis] = True
            padding[axis] = fft.next_fast_len(n + max(round(share * n), 4), real=True) - n
        return self.basis((opened[0], opened[1]), (padding[0], padding[1]))

    def modes_at(self, ky: Array, kx: Array) -> Modes:
        """Travelling waves of any wavenumbers, to probe a model with."""
        ones = np.ones(kx.size)
        return Modes(kx, ky, kx**2 + ky**2, ones, ones, ones > 0, self.cell**2, self.radius)

"""A region that is faded out towards its edges, and the model that its Fourier modes then follow.

Each mode of the tapered field mixes the waves around it, most of all the longer and stronger
ones. Left uncorrected, that slows the drift and hastens the decay.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from xspde._types import Array
from xspde.spectral.bases import Modes
from xspde.spectral.grid import Grid, Pair
from xspde.spectral.process import stationary_variance
from xspde.spectral.state_space import MeanTerm, StateSpaceModel

# Halfway between no window and Hann's, which is the usual form of Tukey's.
_TAPERED_SHARE = 0.5
# The mixing is a quadrature over this many waves along each axis, within so many fundamentals.
_NODES, _REACH = 5, 5


@dataclass(frozen=True, eq=False)
class _Tabulated:
    """A steady symbol on one set of modes."""

    order: int
    rates: Array
    forcings: Array
    steady = True
    mirrored = (False, False)

    def rate(self, modes: Modes, time: float | Array) -> Array:
        return self.rates

    def forcing(self, modes: Modes) -> Array:
        return self.forcings


class Taper:
    """Tukey's window along the ``padded_axes``. ``weights`` has a mean square of 1."""

    def __init__(self, grid: Grid, padded_axes: Pair, modes: Modes) -> None:
        axes = zip(grid.shape, padded_axes, strict=True)
        windows = [_tukey(n) if is_padded else np.ones(n) for n, is_padded in axes]
        self.weights = np.outer(*windows)
        (dy, share_y), (dx, share_x) = (
            _leakage(window) if is_padded else (np.zeros(1), np.ones(1))
            for window, is_padded in zip(windows, padded_axes, strict=True)
        )
        self._shares = np.outer(share_y, share_x).ravel()
        ky = np.add.outer(np.repeat(dy, dx.size) / grid.spacing[0], modes.ky)
        kx = np.add.outer(np.tile(dx, dy.size) / grid.spacing[1], modes.kx)
        self._waves = grid.modes_at(ky.ravel(), kx.ravel())

    def seen_through(self, model: StateSpaceModel, step: float) -> StateSpaceModel:
        """A model for this taper's modes alone, which is right at lags of 0 and ``step``."""
        symbol, count = model.symbol, self._shares.size
        if count == 1 or not symbol.steady:
            return model
        rate = symbol.rate(self._waves, 0.0)
        power = stationary_variance(rate, symbol.forcing(self._waves))
        rate, power = rate.reshape(count, -1), power.reshape(count, -1) * self._shares[:, None]
        variance = power.sum(0)
        power /= variance
        frequency = np.sum(power * rate.imag, axis=0)
        scatter = np.sum(power * (rate.imag - frequency) ** 2, axis=0)
        if symbol.order == 2:
            decay = np.sqrt(np.sum(power * rate.real**2, axis=0) + scatter)
        else:
            least = rate.real.min(0)
            kept = np.sum(power * np.exp((least - rate.real) * step), axis=0)
            decay = least - np.log(kept) / step + scatter * step / 2
        mixed = _Tabulated(symbol.order, decay + 1j * frequency, 2 * decay * variance)
        mean = tuple(MeanTerm(partial(self._mix, term.density), term.period) for term in model.mean)
        return replace(model, symbol=mixed, mean=mean)

    def _mix(self, density: Callable[[Modes], Array], modes: Modes) -> Array:
        return self._shares @ density(self._waves).reshape(self._shares.size, -1)


def _tukey(n: int) -> Array:
    from_edge = np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) / (n + 1)
    window = np.sin(np.pi * np.minimum(from_edge / _TAPERED_SHARE, 0.5)) ** 2
    return window / np.sqrt(np.mean(window**2))


def _leakage(window: Array) -> tuple[Array, Array]:
    """Gauss's nodes, in radians per cell, and weights for the window's power spectrum."""
    shifts = np.linspace(-1, 1, 101) * min(2 * np.pi * _REACH / window.size, np.pi)
    power = np.abs(np.exp(1j * np.outer(shifts, np.arange(window.size))) @ window) ** 2
    # Orthonormal polynomials by QR, and the eigenvalues of multiplication by the shift among them.
    polynomials = np.linalg.qr(np.sqrt(power)[:, None] * np.vander(shifts, _NODES, True))[0]
    nodes, vectors = linalg.eigh(polynomials.T @ (shifts[:, None] * polynomials))
    return nodes, vectors[0] ** 2

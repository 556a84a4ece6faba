"""Orthogonal transforms between a grid and the modes that evolve independently on it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import fft

from xspde._types import Array

# Up to these lengths a matrix product beats the FFT, by whether their factors suit the FFT.
_LONGEST_MATRIX = {True: 64, False: 256}
# The first mode of each band, by wavenumber. The domain's mean has a band to itself, and each
# other band spans a factor of about 3 in wavelength.
BANDS = (0, 1, 8, 64, 512)


@dataclass(frozen=True, eq=False)
class Modes:
    """What a model needs to know of each mode.

    ``kx`` and ``ky`` are wavenumbers in radians per length, and ``squared`` is the eigenvalue of
    minus the Laplacian. ``count`` is the number of real values that a coefficient stands for, and
    ``noise`` its variance under white noise of variance 1. A mode that is not ``travelling`` is
    its own conjugate, so it has no phase to turn. ``radius`` is set on the sphere only.
    """

    kx: Array
    ky: Array
    squared: Array
    count: Array
    noise: Array
    travelling: Array
    cell_area: float
    radius: float | None = None

    @property
    def size(self) -> int:
        return self.kx.size

    def bands(self) -> Array:
        """Each mode's band of wavenumbers, numbered from the longest waves."""
        edges = np.sort(self.squared)[[first for first in BANDS if first < self.size]]
        return np.searchsorted(edges, self.squared, "right") - 1

    def take(self, index: Array | slice) -> "Modes":
        arrays = (self.kx, self.ky, self.squared, self.count, self.noise, self.travelling)
        kx, ky, squared, count, noise, travelling = (array[index] for array in arrays)
        return Modes(kx, ky, squared, count, noise, travelling, self.cell_area, self.radius)


class Basis(Protocol):
    """Fields are ``(time, y, x)`` and coefficients ``(time, mode)``."""

    shape: tuple[int, int]
    modes: Modes
    dtype: type
    # Each cell's size relative to the mean. The transform is orthogonal under these weights.
    weights: Array | float

    def forward(self, fields: Array) -> Array: ...

    def inverse(self, coefficients: Array) -> Array: ...

    def cell_variance(self, variances: Array) -> Array:
        """The variance of each cell, broadcastable to fields, given that of independent modes."""
        ...

    def flat_patches(self) -> "list[tuple[Array, Waves]]":
        """Masks of rows, each with a plane grid that resembles this one along those rows."""
        ...


class Waves:
    """Fourier modes along periodic axes, and cosines, which mirror at the edges, along others."""

    weights: Array | float = 1.0

    def __init__(
        self, shape: tuple[int, int], spacing: tuple[float, float], periodic: tuple[bool, bool]
    ) -> None:
        self.shape, self.spacing, self.periodic = shape, spacing, periodic
        self.dtype: type = complex if any(periodic) else float
        self._fourier = tuple(axis for axis in (1, 2) if periodic[axis - 1])
        self._cosine = tuple(axis for axis in (1, 2) if not periodic[axis - 1])
        halved = self._fourier[-1] if self._fourier else None

        cycles = [_cycles(shape[a - 1], periodic[a - 1], a == halved) for a in (1, 2)]
        fy, fx = np.meshgrid(*cycles, indexing="ij")
        self._layout = fy.shape
        # At frequency 0 and at the Nyquist frequency, a wave and its conjugate coincide.
        own_y, own_x = (
            np.isin(f, (0.0, 0.5)) | (not p) for f, p in zip((fy, fx), periodic, strict=True)
        )
        if all(periodic):
            fx = np.where((fx == 0.5) & (fy < 0), -0.5, fx)
        count = np.where(own_x if halved == 2 else own_y, 1.0, 2.0)
        ky, kx = 2 * np.pi * fy.ravel() / spacing[0], 2 * np.pi * fx.ravel() / spacing[1]
        self.modes = Modes(
            kx,
            ky,
            kx**2 + ky**2,
            count.ravel(),
            np.ones(kx.size),
            ~(own_y & own_x).ravel(),
            spacing[0] * spacing[1],
        )

    def forward(self, fields: Array) -> Array:
        if self._cosine:
            fields = _cosines(fields, self._cosine, is_inverse=False)
        if self._fourier:
            fields = fft.rfftn(fields, axes=self._fourier, norm="ortho")
        return np.ascontiguousarray(fields).reshape(len(fields), -1)

    def inverse(self, coefficients: Array) -> Array:
        fields = coefficients.reshape(-1, *self._layout)
        if self._fourier:
            lengths = [self.shape[axis - 1] for axis in self._fourier]
            fields = fft.irfftn(fields, lengths, axes=self._fourier, norm="ortho")
        if self._cosine:
            fields = _cosines(fields, self._cosine, is_inverse=True)
        return fields

    def cell_variance(self, variances: Array) -> Array:
        total = (variances * self.modes.count).reshape(-1, *self._layout)
        for axis in (1, 2):
            n = self.shape[axis - 1]
            if axis in self._fourier:
                total = total.sum(axis, keepdims=True) / n
            else:
                total = np.moveaxis(_sum_squared_cosines(np.moveaxis(total, axis, -1)), -1, axis)
        return total

    def flat_patches(self) -> "list[tuple[Array, Waves]]":
        return [(np.ones(self.shape[0], bool), self)]

    def lag_covariance(self, covariances: Array) -> Array:
        """Covariance by cell offset on the torus that the mirror images of the grid tile.

        The covariance of two cells is the sum of this over the images of one of them.
        """
        table = covariances.reshape(-1, *self._layout)
        if self._fourier:
            lengths = [self.shape[axis - 1] for axis in self._fourier]
            table = fft.irfftn(table, lengths, axes=self._fourier)
        for axis in self._cosine:
            table = fft.irfft(table, 2 * self.shape[axis - 1], axis=axis)
        return table


def _cosines(fields: Array, axes: tuple[int, ...], is_inverse: bool) -> Array:
    """The orthonormal cosine transform of (time, y, x) along ``axes``."""
    for axis in axes:
        n = fields.shape[axis]
        if n > _LONGEST_MATRIX[fft.next_fast_len(n, real=True) == n]:
            fields = (fft.idct if is_inverse else fft.dct)(fields, axis=axis, norm="ortho")
            continue
        matrix = _cosine_matrix(n).T if is_inverse else _cosine_matrix(n)
        is_y = axis == 1
        fields = (
            matrix @ fields if is_y else (fields.reshape(-1, n) @ matrix.T).reshape(fields.shape)
        )
    return fields


@lru_cache(maxsize=8)
def _cosine_matrix(n: int) -> Array:
    return fft.dct(np.eye(n), axis=0, norm="ortho")


def _cycles(n: int, periodic: bool, halved: bool) -> Array:
    """Cycles per cell of each mode along one axis, with the Nyquist frequency positive."""
    if not periodic:
        return np.arange(n) / (2 * n)
    index = np.arange(n // 2 + 1 if halved else n)
    return np.where(2 * index > n, index - n, index) / n


def _sum_squared_cosines(weights: Array) -> Array:
    """Sum of ``weights[..., k]`` times the square of the k-th orthonormal cosine at each cell."""
    n = weights.shape[-1]
    # 2 cos^2(a) = 1 + cos(2a), and the doubled angles form a discrete Fourier transform.
    shifted = weights * np.exp(-1j * np.pi * np.arange(n) / n)
    doubled = fft.fft(shifted, axis=-1).real
    return (weights.sum(-1, keepdims=True) + doubled - weights[..., :1]) / n

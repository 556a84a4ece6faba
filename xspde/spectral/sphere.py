"""Spherical harmonics on a global grid with regular or Gaussian latitudes."""

import threading
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from xspde._types import Array
from xspde.spectral.bases import Modes, Waves

_BUILDING = threading.Lock()


class Harmonics:
    """An FFT along longitude, then one orthogonal matrix in latitude for each zonal wavenumber.

    The matrices come from orthonormalising the associated Legendre functions on the grid in order
    of degree. The harmonics that the grid's quadrature resolves are left exact, and the rest
    complete the basis, so that nothing in the data is lost.
    """

    dtype: type = complex

    def __init__(self, latitudes: Array, n_longitudes: int, radius: float) -> None:
        n = latitudes.size
        self.shape, self._latitudes, self._radius = (n, n_longitudes), latitudes, radius
        orders = np.arange(n_longitudes // 2 + 1)
        self._symmetric = is_symmetric(latitudes)
        with _BUILDING:
            weights, self._tables = _tables(tuple(latitudes), orders.size)
        self.weights: Array | float = weights[:, None]
        self._root = np.sqrt(weights)[:, None]
        self._rows = self._tables[0].shape[1]

        steps = np.r_[0:n:2, 1:n:2] if self._symmetric else np.arange(n)
        degree = (orders[:, None] + steps).ravel()
        order = np.repeat(orders, n)
        travelling = (order > 0) & (2 * order != n_longitudes)
        # Cells shrink towards the poles, so white noise is not quite white among the harmonics.
        noise = [np.einsum("j,mjl,mjl->ml", weights[: t.shape[1]], t, t) for t in self._tables]
        self.modes = Modes(
            order / radius,
            np.zeros(order.size),
            degree * (degree + 1.0) / radius**2,
            np.where(travelling, 2.0, 1.0),
            np.concatenate(noise, axis=1).ravel(),
            travelling,
            4 * np.pi * radius**2 / (n * n_longitudes),
            radius,
        )

    def forward(self, fields: Array) -> Array:
        zonal = fft.rfft(fields * self._root, axis=2, norm="ortho")
        columns = np.ascontiguousarray(zonal.transpose(2, 1, 0)).view(float)
        parts = self._fold(columns) if self._symmetric else [columns]
        products = [t.transpose(0, 2, 1) @ p for t, p in zip(self._tables, parts, strict=True)]
        coefficients = np.concatenate(products, axis=1).view(complex)
        return np.ascontiguousarray(coefficients.reshape(-1, len(fields)).T)

    def inverse(self, coefficients: Array) -> Array:
        columns = np.ascontiguousarray(coefficients.T, dtype=complex).view(float)
        columns = columns.reshape(-1, self.shape[0], columns.shape[1])
        split = np.split(columns, [self._rows], axis=1)
        parts = [table @ part for table, part in zip(self._tables, split, strict=False)]
        zonal = (self._unfold(*parts) if self._symmetric else parts[0]).view(complex)
        fields = fft.irfft(zonal.transpose(2, 1, 0), self.shape[1], axis=2, norm="ortho")
        return fields / self._root

    def cell_variance(self, variances: Array) -> Array:
        n = self.shape[0]
        by_order = (variances * self.modes.count).reshape(len(variances), -1, n)
        total = np.zeros((len(variances), n))
        for table, part in zip(self._tables, np.split(by_order, [self._rows], 2), strict=False):
            for order, matrix in enumerate(table):
                total[:, : len(matrix)] += part[:, order] @ (matrix**2).T
        if self._symmetric:
            total[:, : n // 2] /= 2
            total[:, self._rows :] = total[:, : n // 2][:, ::-1]
        return total[:, :, None] / (self.shape[1] * self.weights)

    def flat_patches(self) -> list[tuple[Array, Waves]]:
        ring = np.maximum(np.cos(np.radians(self._latitudes)), 0.1)
        band = np.round(-3 * np.log(ring))
        dy, dx = np.pi * self._radius / self.shape[0], 2 * np.pi * self._radius / self.shape[1]
        patches = []
        for rows in (band == value for value in np.unique(band)):
            waves = Waves(self.shape, (dy, dx * ring[rows].mean()), (False, True))
            waves.modes = replace(waves.modes, radius=self._radius)
            patches.append((rows, waves))
        return patches

    def _fold(self, columns: Array) -> list[Array]:
        """The parts that are even and odd about the equator."""
        half = self.shape[0] // 2
        south, north = columns[:, :half], columns[:, ::-1][:, :half]
        even = np.concatenate([(south + north) * 0.5**0.5, columns[:, half : self._rows]], axis=1)
        return [even, (south - north) * 0.5**0.5]

    def _unfold(self, even: Array, odd: Array) -> Array:
        half = self.shape[0] // 2
        south, north = (even[:, :half] + odd) * 0.5**0.5, (even[:, :half] - odd) * 0.5**0.5
        return np.concatenate([south, even[:, half:], north[:, ::-1]], axis=1)


def is_symmetric(latitudes: Array) -> bool:
    return bool(np.abs(latitudes + latitudes[::-1]).max() < 1e-3 * np.diff(latitudes).min())


def table_bytes(latitudes: Array, n_longitudes: int) -> int:
    """The memory that the transform's matrices take."""
    return (n_longitudes // 2 + 1) * latitudes.size**2 * (4 if is_symmetric(latitudes) else 8)


def _quadrature_weights(latitudes: Array) -> Array:
    """Weights of mean 1 that integrate polynomials exactly: Gauss's on Gaussian latitudes."""
    n = latitudes.size
    edges = np.r_[-90, (latitudes[1:] + latitudes[:-1]) / 2, 90]
    areas = np.diff(np.sin(np.radians(edges))) * n / 2
    legendre = np.polynomial.legendre.legvander(np.sin(np.radians(latitudes)), n - 1)
    exact = np.linalg.lstsq(legendre.T, n * np.eye(n)[0])[0]
    return exact if np.all(np.abs(exact / areas - 1) < 0.6) else areas


@lru_cache(maxsize=1)
def _tables(key: tuple[float, ...], n_orders: int) -> tuple[Array, list[Array]]:
    """Weights, and ``(order, latitude, degree)`` matrices: one set per parity if symmetric."""
    latitudes = np.array(key)
    n = latitudes.size
    weights = _quadrature_weights(latitudes)
    sizes, scale = [n], np.sqrt(weights)
    if is_symmetric(latitudes):
        weights = (weights + weights[::-1]) / 2
        sizes = [(n + 1) // 2, n // 2]
        scale = np.sqrt(weights * np.where(np.arange(n) < n // 2, 2, 1))
    tables = [np.empty((n_orders, size, size)) for size in sizes]

    angle = np.radians(latitudes[: sizes[0]])
    order = np.arange(n_orders)[:, None]
    previous = np.zeros((n_orders, sizes[0]))
    current = scale[: sizes[0]] * np.cos(angle) ** order
    below = np.zeros((n_orders, 1))
    for step in range(n):
        table = tables[step % len(tables)]
        table[:, :, step // len(tables)] = current[:, : table.shape[1]]
        degree = order + step + 1
        above = np.sqrt((degree**2 - order**2) / (4 * degree**2 - 1))
        previous, current = current, (np.sin(angle) * current - below * previous) / above
        below = above
    for table in tables:
        for matrix in table:
            # Values this small only slow the arithmetic down, as subnormal numbers.
            matrix[np.abs(matrix) < 1e-100] = 0
            matrix[:] = linalg.qr(matrix, check_finite=False)[0]
    return weights, tables

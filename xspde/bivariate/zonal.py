"""Exact cokriging of a grid whose rows are whole circles of latitude.

The covariance is the same at every longitude, so each zonal wavenumber is a small problem.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from xspde._types import Array
from xspde.bivariate.covariance import Covariance
from xspde.geometry.axes import longitude_axis
from xspde.geometry.sites import Sites

# The factors of a one-degree globe just fit.
_MOST_BYTES = 4e8
_ENTRIES_AT_ONCE = 2**22
# Of a cell's width: it allows for longitudes in single precision.
_EVEN_ENOUGH = 1e-3


@dataclass(frozen=True, eq=False)
class Circles:
    """``index``, ``(latitudes, longitudes)``, holds the sites, with longitudes evenly eastward.

    A meridian that the grid repeats is in it once. ``same`` is the one that stands for each site.
    """

    index: Array
    same: Array
    latitudes: Array

    @classmethod
    def of(cls, sites: Sites) -> "Circles | None":
        if sites.manifold != "sphere" or not sites.rectilinear:
            return None
        if np.isnan(sites.x).any() or np.isnan(sites.y).any():
            return None
        axis = longitude_axis(sites.x)
        cells = (axis.values - axis.values[0]) * axis.values.size / 360
        if not axis.periodic or np.abs(cells - np.arange(cells.size)).max() > _EVEN_ENOUGH:
            return None
        index = np.arange(sites.size).reshape(sites.y.size, -1)
        index = index[:, np.unique(axis.index, return_index=True)[1]]
        return cls(index, index[:, axis.index].ravel(), sites.y)

    def can_krige(self, columns: Array) -> bool:
        """Whether each component of each row is either complete or absent, and memory allows."""
        missing = np.isnan(columns[self.index, :, 0])
        is_even = (missing == missing[:, :1]).all()
        return bool(is_even) and 32 * self.index.size * self.latitudes.size <= _MOST_BYTES

    def krige(
        self, covariance: Covariance, sites: Array, columns: Array, outputs: int
    ) -> tuple[Array, Array]:
        """As `kriging.krige`, at the sites themselves."""
        rows, count = self.index.shape
        data = columns[self.index.T].reshape(count, 2 * rows, -1)
        seen = ~np.isnan(data[0, :, 0])
        # Evenly spaced to rounding, or the small wavenumbers would leak into the large.
        grid = _around_axis(sites[self.index[:, 0]], count)

        def spectra(part: slice, outputs: int) -> Array:
            """``(wavenumbers, rows * outputs, values in a column of the grid)``."""
            cross = covariance.between(grid[:rows][part], grid, outputs)
            cross = cross.reshape(-1, count, 2 * rows).compress(seen, axis=2)
            return np.ascontiguousarray(fft.rfft(cross, axis=1).conj().swapaxes(0, 1))

        step = max(_ENTRIES_AT_ONCE // (2 * outputs * len(sites)), 1)
        parts = [slice(start, start + step) for start in range(0, rows, step)]
        inverses = np.concatenate([spectra(part, 2) for part in parts], axis=1)
        inverses = inverses if seen.all() else inverses[:, seen]
        noise = np.diag(np.tile(covariance.noise, rows)[seen])
        for matrix in inverses:
            root = np.linalg.cholesky(matrix + noise)
            matrix[:] = lapack.ztrtri(root, lower=True)[0].conj().T
        white = (fft.rfft(data[:, seen], axis=0).conj().swapaxes(1, 2) @ inverses).conj()
        orders = np.arange(len(inverses))
        shares = np.where((orders == 0) | (2 * orders == count), 1, 2) / count

        means = np.empty((len(sites), outputs, columns.shape[-1]))
        explained = np.empty((len(sites), outputs))
        for part in parts:
            gain, index = spectra(part, outputs) @ inverses, self.index[part].T
            mean = fft.irfft(gain @ white.swapaxes(1, 2), count, axis=0)
            means[index] = mean.reshape(*index.shape, *means.shape[1:])
            squares = np.einsum("mij,mij->mi", gain.view(float), gain.view(float))
            explained[index] = (shares @ squares).reshape(-1, outputs)
        return means[self.same], explained[self.same]


def _around_axis(meridian: Array, count: int) -> Array:
    """``count`` copies of the points, each turned further about the Earth's axis."""
    vectors = np.tile(meridian.reshape(-1, 3), (count, 1, 1))
    turns = np.exp(2j * np.pi * np.arange(count) / count)[:, None]
    turned = (vectors[..., 0] + 1j * vectors[..., 1]) * turns
    vectors[..., 0], vectors[..., 1] = turned.real, turned.imag
    return vectors.reshape(-1, 9)

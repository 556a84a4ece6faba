"""The likelihood of a complete globe, whose vector spherical harmonics are independent.

Each octave of degrees counts alike. Most harmonics lie at the shortest scales, where reanalysis is
smoothed or truncated, and would otherwise make NCEP's sigma eight times too large.
"""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import fft, linalg
from scipy.special import ive, sph_legendre_p_all

from xspde._types import Array
from xspde.bivariate.covariance import JITTER
from xspde.bivariate.likelihood import Whitened
from xspde.bivariate.radial import LOG_STEP, gamma_weights
from xspde.bivariate.zonal import Circles
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.helmholtz.covariance import PARTS, Potential

# The tables grow as the cube of the degree, and take 50 MB for a one-degree grid.
_HIGHEST_DEGREE = 128
# Up to this degree, which holds the 24 longest waves, each harmonic counts in full.
_LOWEST_OCTAVE = 4
# Each Gaussian of the mixture that makes a Matérn covariance is exp(sharpness * (cos(angle) - 1)).
_SHARPNESS = np.exp(np.arange(-12, 20, LOG_STEP))


def is_globe(circles: Circles, values: Array) -> bool:
    """Whether complete rows run about evenly from pole to pole, as Gaussian ones also do."""
    latitudes = circles.latitudes
    if min(circles.index.shape) < 8:
        return False
    if np.isnan(values[:, circles.index[np.abs(latitudes) < 90]]).any():
        return False
    ordered, step = np.sort(latitudes), 180 / latitudes.size
    is_even = np.abs(np.diff(ordered) / step - 1).max() < 0.2
    return bool(is_even and ordered[0] < step - 90 and ordered[-1] > 90 - step)


class GlobeLikelihood:
    """For ``(members, sites, 2)`` winds, with none missing off the poles."""

    def __init__(self, circles: Circles, values: Array) -> None:
        rows = np.flatnonzero(np.abs(circles.latitudes) < 90)
        count = circles.index.shape[1]
        self._top = min(rows.size - 1, (count - 1) // 2, _HIGHEST_DEGREE)
        zonal = fft.rfft(values[:, circles.index[rows]], axis=2, norm="forward")
        power, noise = np.zeros((2, 2, self._top + 1))
        for order, matrix in enumerate(_analysis(tuple(circles.latitudes[rows]), self._top)):
            wind = np.hstack([zonal[:, :, order, 0], 1j * zonal[:, :, order, 1]])
            degrees, repeats = slice(max(order, 1), None), 2 if order else 1
            squares = np.square(wind.real @ matrix.T) + np.square(wind.imag @ matrix.T)
            power[:, degrees] += repeats * squares.mean(axis=0).reshape(2, -1)
            noise[:, degrees] += repeats * np.square(matrix).sum(axis=1).reshape(2, -1) / count
        # The cells beside a pole are so narrow that their short zonal waves are noise alone.
        polar = rows[np.argsort(circles.latitudes[rows])[[0, -1]]]
        short = fft.fft(values[:, circles.index[polar]], axis=2, norm="ortho")
        short = short[:, :, count // 4 : count - count // 4]
        self._least_noise = JITTER * np.nanmean(values**2)
        self._polar_power, self._polar_count = np.mean(np.abs(short) ** 2), short.size
        self._modes = 2 * np.arange(1, self._top + 1) + 1
        self._power, self._noise = power[:, 1:] / self._modes, noise[:, 1:] / self._modes
        octaves = np.minimum(_LOWEST_OCTAVE / np.arange(1, self._top + 1), 1) ** 2
        self._weights = len(values) * self._modes * octaves

    def __call__(self, values: Mapping[str, float]) -> Whitened:
        """One entry for each degree of each potential, for all its orders, and one for noise."""
        spectra = np.array([_spectrum(Potential.of(values, part), self._top) for part in PARTS])
        total = sum(values[f"{part}_sigma"] ** 2 for part in PARTS)
        # What the harmonics do not resolve is aliased among them, much as noise is.
        unresolved = max(total - (spectra @ self._modes).sum() / (8 * np.pi), 0)
        spectra[0, 0] += 8 * np.pi / 3 * values["background_sigma"] ** 2
        spectra += self._noise * (values["noise_sd"] ** 2 + self._least_noise + unresolved)
        variances = np.append(spectra, values["noise_sd"] ** 2 + self._least_noise)
        power = np.append(self._power, self._polar_power)
        weights = np.concatenate([self._weights, self._weights, [self._polar_count]])
        white = np.sqrt(weights * power / variances)
        return Whitened(weights * np.log(variances) / 2, white[:, None])


def _spectrum(potential: Potential, top: int) -> Array:
    """The variance of the wind's coefficient of each orthonormal harmonic, from degree 1."""
    squared = (potential.kappa * EARTH_RADIUS_KM) ** 2
    weights = gamma_weights(squared / (2 * _SHARPNESS), potential.smoothness)
    return potential.scale**2 / squared * (_gaussian_spectra(top) @ weights)


@functools.lru_cache(maxsize=4)
def _gaussian_spectra(top: int) -> Array:
    degree = np.arange(1, top + 1)[:, None]
    bessel = np.sqrt(np.pi / (2 * _SHARPNESS)) * ive(degree + 0.5, _SHARPNESS)
    return 4 * np.pi * degree * (degree + 1) * bessel


@functools.lru_cache(maxsize=1)
def _analysis(latitudes: tuple[float, ...], top: int) -> list[Array]:
    """For each order, least squares from (u, iv) by latitude to (psi, i chi) by degree."""
    angle = np.radians(latitudes)
    legendre, southward = sph_legendre_p_all(top, top, np.pi / 2 - angle, diff_n=1)
    root_area, matrices = np.tile(np.sqrt(np.cos(angle)), 2), []
    for order in range(top + 1):
        degree = np.arange(max(order, 1), top + 1)
        norm = np.sqrt(degree * (degree + 1))
        along = order * legendre[degree, order].T / np.cos(angle)[:, None] / norm
        across = southward[degree, order].T / norm
        synthesis = np.block([[across, along], [-along, -across]]) * root_area[:, None]
        matrices.append(linalg.solve(synthesis.T @ synthesis, synthesis.T * root_area))
    return matrices

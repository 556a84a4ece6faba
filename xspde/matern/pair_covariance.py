"""The exact correlation between many pairs of points, on a plane or the sphere.

It is read from a cubic spline in the squared distance. That reproduces the leading powers of a
smooth field's correlation exactly, which keeps its matrix positive definite.
"""

import functools

import numpy as np
import scipy  # loads its slow parts only when they are used

from xspde._compile import kernel
from xspde._types import Array
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.matern.covariance import correlation
from xspde.matern.mixture import Mixture

# The knots are the doubles with this many bits of mantissa, so a number's own bits give its cell.
_BITS = 5
_SHIFT = 52 - _BITS
_FIRST, _LAST = (int(np.float64(end).view(np.int64)) >> _SHIFT for end in (2.0**-46, 4.0))
_KNOTS = (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(np.float64)


@functools.lru_cache(maxsize=64)
def correlation_spline(practical_range: float, smoothness: float, sphere: bool) -> Array:
    """``(cells, 4)`` coefficients for `correlations`. Lengths are in a unit in which no two points
    are more than 2 apart; on the sphere that is its radius, and distances are chords."""
    if sphere:
        mixture, variograms = _heat_kernels()
        values = (
            1 - variograms @ mixture.shares(EARTH_RADIUS_KM * practical_range, smoothness, 0.0)[0]
        )
    else:
        values = correlation(np.sqrt(8 * smoothness * _KNOTS) / practical_range, smoothness)
    return np.ascontiguousarray(scipy.interpolate.CubicSpline(_KNOTS, values).c.T)


def correlations(spline: Array, first: Array, second: Array | None = None) -> Array:
    """Between ``(points, 3)`` positions. Without ``second``, only the upper triangle is filled."""
    others = np.ascontiguousarray((first if second is None else second).T)
    out = np.zeros((len(first), others.shape[1]))
    squares = np.empty(others.shape[1])
    _fill(spline, _KNOTS, first, others, second is None, squares, squares.view(np.int64), out)
    return out


@functools.cache
def _heat_kernels() -> tuple[Mixture, Array]:
    """On the sphere, with their variograms at the knots. They serve for any parameters."""
    chords = EARTH_RADIUS_KM * np.sqrt(_KNOTS)
    mixture = Mixture("sphere", chords[0], 1e3 * chords[-1])
    return mixture, mixture.variograms(chords)


@kernel
def _fill(
    spline: Array, knots: Array, first: Array, second: Array, upper: bool,
    squares: Array, bits: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(len(first)):
        x, y, z = first[i, 0], first[i, 1], first[i, 2]
        for j in range(squares.size):
            squares[j] = (x - second[0, j]) ** 2 + (y - second[1, j]) ** 2 + (z - second[2, j]) ** 2
        for j in range(np.uint64(i * upper), np.uint64(squares.size)):
            place = (bits[j] >> _SHIFT) - _FIRST
            cell = np.uint64(min(max(place, 0), len(spline) - 1))
            past = squares[j] - knots[cell]
            value = (spline[cell, 0] * past + spline[cell, 1]) * past + spline[cell, 2]
            out[i, j] = value * past + spline[cell, 3] if place >= 0 else 1.0

"""The exact correlation between many pairs of points, on a plane or the sphere.

It is read from a cubic spline in the squared distance. That reproduces the leading powers of a
smooth field's correlation exactly, which keeps its matrix positive definite.
"""

import functools
import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import legendre_p_all

from xspde._compile import kernel
from xspde._types import Array
from xspde.matern.covariance import correlation

# The knots are the doubles with this many bits of mantissa, so a number's own bits give its cell.
_BITS = 5
_SHIFT = 52 - _BITS
_FIRST, _LAST = (int(np.float64(end).view(np.int64)) >> _SHIFT for end in (2.0**-46, 4.0))
_KNOTS = (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(np.float64)

# The trapezoid rule in the log of the heat kernel's time errs by about exp(-pi² / step).
_LOG_STEP = 0.3
# Before this time the heat kernel's expansion holds to 1e-7, and after it so many degrees suffice.
_SHORT_TIME, _DEGREES = 0.003, 110


@functools.lru_cache(maxsize=64)
def correlation_spline(kappa: float, smoothness: float, sphere: bool) -> Array:
    """``(cells, 4)`` coefficients for `correlations`. Lengths are in a unit in which no two points
    are more than 2 apart; on the sphere that is its radius, and distances are chords."""
    if sphere:
        values = _on_sphere(kappa, smoothness)
    else:
        values = correlation(kappa * np.sqrt(_KNOTS), smoothness)
    return np.ascontiguousarray(CubicSpline(_KNOTS, values).c.T)


def correlations(spline: Array, first: Array, second: Array | None = None) -> Array:
    """Between ``(points, 3)`` positions. Without ``second``, only the upper triangle is filled."""
    others = np.ascontiguousarray((first if second is None else second).T)
    out = np.zeros((len(first), others.shape[1]))
    squares = np.empty(others.shape[1])
    _fill(spline, _KNOTS, first, others, second is None, squares, squares.view(np.int64), out)
    return out


def _on_sphere(kappa: float, smoothness: float) -> Array:
    """(kappa² - Laplacian)^-alpha is a gamma mixture of the heat kernels exp(time Laplacian)."""
    times, kernels = _heat_kernels()
    weights = times ** (smoothness + 1) * np.exp(-(kappa**2) * times)
    covariance = weights @ kernels
    earlier = times[0] ** smoothness / (4 * math.pi * math.expm1(smoothness * _LOG_STEP))
    return covariance[1:] / (covariance[0] + earlier)


@functools.cache
def _heat_kernels() -> tuple[Array, Array]:
    """Times, and the unit sphere's heat kernel at each, at distance zero and at the knots."""
    times = np.exp(np.arange(math.log(_KNOTS[0] / 200), 12.0, _LOG_STEP))
    angles = 2 * np.arcsin(np.sqrt(np.append(0.0, _KNOTS)) / 2)
    short, long = times[times < _SHORT_TIME, None], times[times >= _SHORT_TIME, None]
    near = angles.clip(1e-3, 3.0)  # where the expansion's terms neither cancel nor blow up
    growth = 1 / 4 + (1 - near / np.tan(near)) / (4 * near**2)
    exponents = np.maximum(short * growth - angles**2 / (4 * short), -200)
    expanded = np.exp(exponents) / short / np.sqrt(np.sinc(np.minimum(angles, 3.0) / np.pi))
    degrees = np.arange(_DEGREES + 1)
    decays = np.exp(np.maximum(-long * degrees * (degrees + 1), -200))
    summed = (2 * degrees + 1) * decays @ legendre_p_all(_DEGREES, np.cos(angles))[0]
    return times, np.vstack([expanded, summed]) / (4 * np.pi)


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

"""The Matérn correlation as a function of q = (kappa * distance)², with its derivatives in q.

It is the mean of ``exp(-q / 4t)`` over a gamma variable ``t`` whose shape is the smoothness. So one
matrix product tabulates it for any smoothness, far sooner than Bessel functions would.
"""

import functools
import math
from typing import Any

import numpy as np

from xspde._compile import kernel
from xspde._types import Array

# The trapezoidal rule in log t is exact to rounding at this step, up to a smoothness of 20.
LOG_STEP = 0.16
_TIMES = np.exp(np.arange(-36, 5.1, LOG_STEP))
# A cell of the table is the floats that share an exponent and four more bits. A quintic in each is
# within 1e-10. Below the first cell q counts as zero, and beyond the last the correlation does.
_SHIFT, _TERMS, _DERIVATIVES = 48, 6, 4
_FIRST, _LAST = (int(np.float64(q).view(np.int64)) >> _SHIFT for q in (2.0**-44, 2.0**12))
_HALF_CELL = 1 << (_SHIFT - 1)


def kappa(practical_range: float, smoothness: float) -> float:
    return math.sqrt(8 * smoothness) / practical_range


def gamma_weights(times: Array, smoothness: float) -> Array:
    """The probabilities of ``times`` whose logs are `LOG_STEP` apart."""
    return LOG_STEP * np.exp(smoothness * np.log(times) - times - math.lgamma(smoothness))


def spherical_mean(radius: float, smoothness: float) -> float:
    """Of the correlation over a sphere, whose ``radius`` is in units of 1/kappa."""
    reach = radius**2 / _TIMES
    return float(gamma_weights(_TIMES, smoothness) @ (-np.expm1(-reach) / reach))


@functools.cache
def _gaussians() -> Array:
    centres = ((np.arange(_FIRST + 1, _LAST, dtype=np.int64) << _SHIFT) + _HALF_CELL).view(float)
    exponents = np.outer(centres, 0.25 / _TIMES)
    return np.where(exponents < 200, np.exp(-exponents.clip(max=200)), 0.0)


@functools.lru_cache(maxsize=16)
def table(smoothness: float) -> Array:
    """``(cells, derivatives, terms)`` Taylor coefficients, for `locate` and `derivative`."""
    powers = (-0.25 / _TIMES[:, None]) ** np.arange(_DERIVATIVES + _TERMS - 1)
    slopes = _gaussians() @ (gamma_weights(_TIMES, smoothness)[:, None] * powers)
    orders = np.add.outer(np.arange(_DERIVATIVES), np.arange(_TERMS))
    found = np.zeros((len(slopes) + 2, *orders.shape))
    found[1:-1] = slopes[:, orders] / [math.factorial(term) for term in range(_TERMS)]
    # A derivative that is infinite at zero is only ever multiplied by a distance.
    for order in range(min(math.ceil(smoothness), _DERIVATIVES)):
        moment = math.gamma(smoothness - order) / math.gamma(smoothness)
        found[0, order, 0] = (-0.25) ** order * moment
    return found


@kernel
def locate(q: float) -> tuple[int, float]:
    """The cell of the table, and how far ``q`` is from its centre."""
    bits: Any = np.float64(q).view(np.int64)
    cell = min(max(bits >> _SHIFT, _FIRST), _LAST)
    centre: Any = np.int64((cell << _SHIFT) + _HALF_CELL).view(np.float64)
    return cell - _FIRST, q - centre


@kernel
def derivative(coefficients: Array, order: int, cell: int, offset: float) -> float:
    total = coefficients[cell, order, _TERMS - 1]
    for term in range(_TERMS - 2, -1, -1):
        total = total * offset + coefficients[cell, order, term]
    return total

"""Rational approximation of a fractional power, over the spectrum of a mesh's operator.

x^-p, for p between 0 and 1, is an integral of 1/(x + t) against a positive measure. So the rational
function that interpolates it at positive points is a Gauss rule for that integral, and has positive
weights and shifts. Near Zolotarev's points its relative error is close to the least, and falls
geometrically with the order. It is smooth in p and in the interval, and exact at p = 0 and p = 1.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ellipj, ellipkm1

from xspde._types import Array

# A power this close to a whole number is taken to be that number.
_WHOLE = 1e-5
# On a narrower interval, the highest orders would be degenerate in double precision.
_LEAST_WIDTH = 30.0
# Most eigenvalues are near the top of the spectrum, so the points lean that way.
_LEANING = 1.3
_LOG_STEP, _LOG_MARGIN = 0.4, 30.0


class Fractions(NamedTuple):
    """The function ``constant + sum(weights / (x + shifts))``."""

    constant: float
    weights: Array
    shifts: Array


def split_power(power: float) -> tuple[int, float]:
    """The whole part and the fraction."""
    whole = math.floor(power + _WHOLE)
    return whole, power - whole if power - whole > _WHOLE else 0.0


def partial_fractions(power: float, order: int, low: float, high: float) -> Fractions:
    """x^-power between ``low`` and ``high``, with ``order`` poles."""
    if power == 0:
        return Fractions(1.0, np.zeros(0), np.zeros(0))
    constant, weights, shifts = _from_one(power, order, high / low + _LEAST_WIDTH)
    return Fractions(constant * low**-power, weights * low ** (1 - power), shifts * low)


@functools.lru_cache(maxsize=256)
def _from_one(power: float, order: int, high: float) -> Fractions:
    count = 2 * order + 1
    # Both halves come from the upper one, where the elliptic function is accurate.
    turns = (np.arange(order + 1) + 0.5) / count * ellipkm1(high**-2)
    upper = high * ellipj(turns, 1 - high**-2)[2]
    points = np.concatenate([upper, high / upper[-2::-1]])
    points = high ** (1 - (1 - np.log(points) / math.log(high)) ** _LEANING)

    log_t = np.arange(-_LOG_MARGIN, math.log(high) + _LOG_MARGIN, _LOG_STEP)
    t = np.exp(log_t)
    log_measure = (1 - power) * log_t - np.log(t[:, None] + points).sum(axis=1)
    log_measure[0] -= math.log(-math.expm1((power - 1) * _LOG_STEP))  # the tail towards zero
    shifts = _gauss_nodes(t, np.exp((log_measure - log_measure.max()) / 2), order)

    terms = np.column_stack([np.ones(count), 1 / (points[:, None] + shifts)])
    terms *= points[:, None] ** power
    sizes = np.linalg.norm(terms, axis=0)
    solution = np.linalg.lstsq(terms / sizes, np.ones(count), rcond=None)[0]
    solution = np.maximum(solution, 1e-14) / sizes
    return Fractions(float(solution[0]), solution[1:], shifts)


def _gauss_nodes(t: Array, root_measure: Array, count: int) -> Array:
    """By the Lanczos process, for a discrete measure at ``t``."""
    basis = [root_measure / np.linalg.norm(root_measure)]
    while len(basis) < count:
        vector = t * basis[-1]
        for earlier in basis * 2:
            vector -= (earlier @ vector) * earlier
        basis.append(vector / np.linalg.norm(vector))
    return np.linalg.svd(np.array(basis) * np.sqrt(t), compute_uv=False)[::-1] ** 2

"""Closed forms of the Matérn field, and the variance that a mesh misses between its nodes."""

import functools
import math

import numpy as np
from scipy.special import kve

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.geometry.elements import Stencils
from xspde.geometry.sites import EARTH_RADIUS_KM

_TABLE_LOW, _TABLE_HIGH, _TABLE_SIZE = math.log(1e-4), math.log(60.0), 8192
_EXACT_DEGREES = 12


def correlation(scaled_distance: Array, smoothness: float) -> Array:
    """At distances in units of 1/kappa."""
    x = np.maximum(scaled_distance, 1e-100)
    log_front = (1 - smoothness) * math.log(2) - math.lgamma(smoothness)
    return np.minimum(np.exp(log_front + smoothness * np.log(x) - x) * kve(smoothness, x), 1.0)


@kernel
def log_unit_variance(log_range: float, smoothness: float, dimension: int, sphere: bool) -> float:
    """Log marginal variance of the solution of (kappa² - Laplacian)^(alpha/2) u = white noise."""
    log_kappa = 0.5 * math.log(8 * smoothness) - log_range
    alpha = smoothness + dimension / 2
    if not sphere:
        constant = (
            math.lgamma(smoothness) - math.lgamma(alpha) - dimension / 2 * math.log(4 * math.pi)
        )
        return constant - 2 * smoothness * log_kappa
    # The first harmonics exactly, and the rest as an integral.
    squared = math.exp(2 * log_kappa) * EARTH_RADIUS_KM**2
    total = (squared + _EXACT_DEGREES**2 - 1 / 6) ** -smoothness / smoothness
    for degree in range(_EXACT_DEGREES):
        total += (2 * degree + 1) * (squared + degree * (degree + 1)) ** -alpha
    return math.log(total / (4 * math.pi)) + 2 * smoothness * math.log(EARTH_RADIUS_KM)


def variance_between_nodes(
    stencils: Stencils, node_positions: Array, practical_range: float, smoothness: float
) -> Array:
    """The variance of the error of interpolating a field of variance 1 from its nodes."""
    kappa = math.sqrt(8 * smoothness) / practical_range
    nodes = stencils.nodes.astype(np.int64)
    table = _variogram_table(smoothness)
    errors = _interpolation_errors(
        stencils.positions, node_positions, nodes, stencils.weights, kappa, table
    )
    return np.clip(stencils.share * errors, 0.0, 1.0)


@functools.lru_cache(maxsize=16)
def _variogram_table(smoothness: float) -> Array:
    distances = np.exp(np.linspace(_TABLE_LOW, _TABLE_HIGH, _TABLE_SIZE))
    return np.maximum(1 - correlation(distances, smoothness), 1e-300)


@kernel
def _interpolation_errors(
    targets: Array, positions: Array, nodes: Array, weights: Array, kappa: float, table: Array
) -> Array:
    errors = np.zeros(len(targets))
    for site in range(len(targets)):
        for i in range(nodes.shape[1]):
            if weights[site, i] == 0:
                continue
            here = positions[nodes[site, i]]
            total = _variogram(here, targets[site], kappa, table)
            for j in range(i):
                if weights[site, j] != 0:
                    other = positions[nodes[site, j]]
                    total -= weights[site, j] * _variogram(here, other, kappa, table)
            errors[site] += 2 * weights[site, i] * total
    return errors


@inner
def _variogram(first: Array, second: Array, kappa: float, table: Array) -> float:
    squared = 0.0
    for axis in range(first.size):
        squared += (first[axis] - second[axis]) ** 2
    if squared == 0:
        return 0.0
    step = (_TABLE_HIGH - _TABLE_LOW) / (_TABLE_SIZE - 1)
    place = (0.5 * math.log(squared * kappa**2) - _TABLE_LOW) / step
    if place < 0:  # a power law
        return table[0] * (table[1000] / table[0]) ** (place / 1000)
    cell = min(int(place), _TABLE_SIZE - 2)
    return table[cell] + min(place - cell, 1.0) * (table[cell + 1] - table[cell])

"""The empirical variogram of a slice, and the one that its fit implies for the same pairs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xspde._types import Array
from xspde.geometry.sites import Sites, embed
from xspde.geometry.stretching import tensor
from xspde.inference.parameters import Values
from xspde.matern.mixture import Correlation

_ANCHORS, _PAIRS_PER_BIN, _FEWEST_PAIRS, _BINS = 300, 4000, 30, 18
_MOST_PARTNERS = 40_000


class Variogram(NamedTuple):
    distance: Array
    empirical: Array
    fitted: Array


def variograms(
    sites: Sites, residuals: Array, ranges: Array, sigmas: Array, noise: Array, values: Values
) -> list[Variogram]:
    """One for all directions or, with anisotropy, one along the longest range and one across it.

    The arrays hold a value for each site. The bins are even in log distance, out to half the
    domain. Two local ranges combine as in a convolution of Gaussian kernels.
    """
    rng, points = np.random.default_rng(0), sites.points()
    seen = np.flatnonzero(np.isfinite(residuals + ranges + sigmas + noise + points.sum(axis=1)))
    anchors, partners = rng.permutation(seen)[:_ANCHORS], rng.permutation(seen)[:_MOST_PARTNERS]
    positions = embed(points, sites.manifold)
    distances = cdist(positions[anchors], positions[partners])
    distances[distances <= 1e-7 * distances.max(initial=0)] = np.nan
    if np.isnan(distances).all():
        raise ValueError("This slice has no two usable values at different places.")
    nearest = np.nanmedian(np.nanmin(distances, axis=1))
    edges = [*np.sort(np.geomspace(0.9 * nearest, np.nanmax(distances) / 2, _BINS + 1))]
    # A bin under half a cell wide would hold only one direction, in one part of the map.
    for number in range(1, _BINS):
        if edges[number] < edges[number - 1] + nearest / 2:
            edges[number] = edges[number - 1]
    bins = np.searchsorted(edges, distances.ravel())

    ratio, direction = values.get("anisotropy", 1.0), values.get("direction", 0.0)
    xx, yy, xy = tensor(ratio, direction)
    typical = math.exp(np.log(ranges[seen]).mean())
    correlation = Correlation(
        sites.manifold, typical, values["smoothness"], values.get("blur", 0.0)
    )
    rows: list[list] = [[] for _ in range(1 + ("anisotropy" in values))]
    for number in range(1, _BINS + 1):
        pairs = np.flatnonzero(bins == number)
        pairs = rng.choice(pairs, min(pairs.size, _PAIRS_PER_BIN * len(rows) ** 2), replace=False)
        i, j = anchors[pairs // partners.size], partners[pairs % partners.size]
        distance, bearing = distances.ravel()[pairs], _bearing(sites, points[i], points[j])
        cosine, sine = np.cos(bearing), np.sin(bearing)
        stretched = distance * np.sqrt(yy * cosine**2 + xx * sine**2 - 2 * xy * cosine * sine)
        squared = (ranges[i] ** 2 + ranges[j] ** 2) / 2
        overlap = (ranges[i] * ranges[j] / squared) ** (0.5 if sites.manifold == "line" else 1)
        # The blur is stretched with the local range.
        shared = (
            sigmas[i] * sigmas[j] * overlap * correlation(stretched * typical / np.sqrt(squared))
        )
        fitted = (sigmas[i] ** 2 + sigmas[j] ** 2 + noise[i] ** 2 + noise[j] ** 2) / 2 - shared
        table = np.array([distance, (residuals[i] - residuals[j]) ** 2 / 2, fitted])
        along = np.cos(2 * (bearing - np.radians(direction)))
        sectors = [along > 0.6, along < -0.6] if len(rows) > 1 else [np.isfinite(along)]
        for row, chosen in zip(rows, sectors, strict=True):
            if chosen.sum() >= _FEWEST_PAIRS:
                row.append(table[:, chosen].mean(axis=1))
    if not any(rows):
        raise ValueError("This slice has too few values for a variogram.")
    return [Variogram(*np.reshape(row, (-1, 3)).T) for row in rows]


def _bearing(sites: Sites, first: Array, second: Array) -> Array:
    """In radians anticlockwise from x, half way between the points."""
    east, north = (second - first).T
    if sites.manifold == "sphere":
        east = ((east + 180) % 360 - 180) * np.cos(np.radians(first[:, 1] + north / 2))
    return np.arctan2(north, east)

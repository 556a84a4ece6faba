"""A part of a large set of sites, whose fit tells a search of the whole where to begin."""

import itertools
import math

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites, embed


def window(sites: Sites, observed: Array, size: int) -> tuple[Sites, Array]:
    """About ``size`` compact, well observed sites near the middle, and their indices."""
    if not sites.rectilinear:
        seen = np.flatnonzero(observed)
        positions = embed(sites.points()[seen], sites.manifold)
        middle = positions[np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin()]
        kept = seen[np.argsort(np.linalg.norm(positions - middle, axis=1))[:size]]
        return Sites(sites.manifold, sites.x[kept], sites.y[kept]), kept
    index = np.arange(sites.size).reshape(sites.y.size, sites.x.size)
    height = min(sites.y.size, max(math.isqrt(size), size // sites.x.size))
    width = min(sites.x.size, size // height)
    starts = itertools.product([3, 2, 4, 1, 5, 0, 6], repeat=2)
    corners = (
        (j * (sites.y.size - height) // 6, i * (sites.x.size - width) // 6) for j, i in starts
    )
    parts = ((slice(j, j + height), slice(i, i + width)) for j, i in corners)
    rows, columns = max(parts, key=lambda part: observed[index[part]].sum())
    kept = index[rows, columns].ravel()
    return Sites(sites.manifold, sites.x[columns], sites.y[rows], True), kept

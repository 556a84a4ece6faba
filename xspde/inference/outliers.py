"""Finding gross outliers, by leaving each value out and predicting it from its neighbours.

The prediction is the neighbours' median, and not a fitted model's. Outliers inflate a model's noise
until they hide each other, and its residuals would cost more than the fit of a slice does.
`benchmarks/outliers.py` measures the false alarms and the power of the thresholds.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri, stdtrit

from xspde._types import Array
from xspde.geometry.sites import Sites, embed

# The ring around a cell of a grid, and the fewest values that can outvote one.
_NEIGHBOURS, _FEWEST = 8, 6
# The residuals' sd comes from this quantile of their sizes, so that a tenth may be outliers.
_QUANTILE = 0.9
# A normal residual is beyond 7 sds once in 4e11 values, which leaves room for real fields' tails.
_SDS = 7.0
# At a front the neighbours differ too. An outlier is this many times their spread from them.
_SPREADS = 2.0
# A grid has no typing errors, but has islands and showers of one cell. So its outlier is also this
# many times the sd of the whole map, and the residual of all but a few of its sharpest cells.
_GRID_FACTOR, _SHARPEST = 5.0, 0.02


class Map(NamedTuple):
    """The ``values`` of one time, NaN where missing, with their ``(covariates, values)``."""

    sites: Array
    values: Array
    covariates: Array


class Outliers(NamedTuple):
    """For each one: its map and its entry there, and what its neighbours predict."""

    map: Array
    entry: Array
    expected: Array


class _Neighbours(NamedTuple):
    """Of each site: the nearest other positions, and its distance from them over the
    usual one, or 1 if they are closer."""

    nearest: Array
    remoteness: Array


class OutlierSearch:
    """``is_grid`` tells that the sites are cells, where their positions alone may not."""

    def __init__(self, sites: Sites, is_grid: bool = False) -> None:
        self._sites, self._is_known_grid = sites, is_grid or sites.rectilinear
        self._latest: tuple[Array, _Neighbours | None] | None = None

    def find(self, maps: Iterable[Map], strictness: float = 1.0) -> Outliers:
        """In the maps of one record. A lower ``strictness`` lowers each threshold in proportion."""
        found = [Outliers(np.empty(0, int), np.empty(0, int), np.empty(0))]
        parts = {}
        for number, (sites, values, covariates) in enumerate(maps):
            if values.size < _FEWEST or (self._is_grid and not _has_spike(values)):
                continue
            seen = np.flatnonzero(~np.isnan(values) & (self._positions[1][sites] >= 0))
            if (near := self._neighbours(sites[seen])) is not None:
                residual, spread = _residuals(values[seen], covariates[:, seen], near.nearest)
                size = np.abs(residual) / near.remoteness
                parts[number] = size, seen, values[seen], residual, spread
        if not parts:
            return found[0]
        # A few stations cannot tell the residuals' sd, but their whole record can.
        pooled = np.concatenate([size for size, *_ in parts.values()])
        least = _sd(pooled) if len(parts) > 1 else 0.0
        # Student's quantile allows for the error of the sd, which is half as efficient as an RMS.
        sds = _SDS * stdtrit(pooled.size / 2, 1e-4) / ndtri(1e-4)
        for number, (size, seen, values, residual, spread) in parts.items():
            limit = sds * max(_sd(size), least)
            if self._is_grid or _is_intermittent(values):
                limit = max(limit, _GRID_FACTOR * _largest(size, _SHARPEST))
            if self._is_grid:
                limit = max(limit, _GRID_FACTOR * values.std())
            is_apart = np.abs(residual) > strictness * _SPREADS * spread
            bad = np.flatnonzero((size > strictness * limit) & is_apart)
            if limit > 0 and bad.size:
                found.append(Outliers(0 * bad + number, seen[bad], (values - residual)[bad]))
        return Outliers(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _positions(self) -> tuple[Array, Array]:
        """Each site's Cartesian position, and a label that the sites at one place share."""
        points = embed(self._sites.points(), self._sites.manifold)
        placed, labels = ~np.isnan(points).any(axis=1), np.full(len(points), -1)
        own = points[placed]
        if own.size:
            own = np.round(own / (1e-9 * np.ptp(own, axis=0).max() or 1.0))
            order = np.lexsort(own.T)
            is_new = np.append(True, np.diff(own[order], axis=0).any(axis=1))
            labels[np.flatnonzero(placed)[order]] = np.cumsum(is_new) - 1
        return points, labels

    @cached_property
    def _is_grid(self) -> bool:
        """In a list of cells, four in five have their two nearest neighbours about equally far
        away. A quarter of random points do, and half of those that are rounded onto a lattice."""
        if self._is_known_grid:
            return self._sites.manifold != "line" or self._sites.size > 100
        points, labels = self._positions
        points = points[np.unique(labels, return_index=True)[1][int(labels.min() < 0) :]]
        if len(points) <= 100:
            return False
        distances = cKDTree(points).query(points[:: len(points) // 100], 3)[0]
        return bool(np.quantile(distances[:, 2] / distances[:, 1], 0.8) < 1.15)

    def _neighbours(self, seen: Array) -> _Neighbours | None:
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], seen):
            return latest[1]
        (points, labels), near = self._positions, None
        _, first, place = np.unique(labels[seen], return_index=True, return_inverse=True)
        if first.size >= _FEWEST:
            own = points[seen[first]]
            distances, index = cKDTree(own).query(own, min(_NEIGHBOURS + 1, first.size))
            # The sd of a difference grows at most in proportion to the distance.
            reach = distances[:, 1:].mean(axis=1)
            remoteness = np.maximum(reach / _largest(reach, 0.25), 1)
            near = _Neighbours(first[index[place, 1:]], remoteness[place])
        self._latest = seen, near
        return near


def _is_intermittent(values: Array) -> bool:
    """Like rain, which is often at its floor, and as sharp at gauges as on a grid."""
    return bool(np.count_nonzero(values == values.min()) > values.size / 4)


def _has_spike(values: Array) -> bool:
    """A quick test that nearly every map of a grid fails: a far jump from both adjacent cells."""
    seen = values[~np.isnan(values)]
    if seen.size < _FEWEST or _is_intermittent(seen):  # a shower may be of any size
        return False
    jumps, limit = np.abs(np.diff(seen)), _GRID_FACTOR / 2 * seen.std()
    return bool(max(jumps[0], jumps[-1], np.minimum(jumps[1:], jumps[:-1]).max()) > limit)


def _residuals(values: Array, covariates: Array, neighbours: Array) -> tuple[Array, Array]:
    """Each value less its neighbours' median, and their range without the two extremes."""
    if covariates.size:
        values = values - _explained(values, covariates.T, neighbours[:, 0])
    around = np.sort(values[neighbours], axis=1)
    count = around.shape[1]
    median = (around[:, (count - 1) // 2] + around[:, count // 2]) / 2
    return values - median, around[:, -2] - around[:, 1]


def _explained(values: Array, design: Array, nearest: Array) -> Array:
    """The covariates' share, by least absolute deviations of the differences between neighbours."""
    rises, steps = values - values[nearest], design - design[nearest]
    steps, design = (part / (np.abs(steps).max(axis=0) + 1e-300) for part in (steps, design))
    misses = np.ones_like(rises)
    for _ in range(6):
        weighted = steps.T / np.maximum(misses, 0.1 * misses.mean() or 1.0)
        slopes = np.linalg.lstsq(weighted @ steps, weighted @ rises)[0]
        misses = np.abs(rises - steps @ slopes)
    return design @ slopes


def _largest(sizes: Array, share: float) -> float:
    """The largest that is left without this ``share`` of them, and without two at least."""
    rank = max(sizes.size - 1 - max(int(share * sizes.size), 2), 0)
    return float(np.partition(sizes, rank)[rank])


def _sd(sizes: Array) -> float:
    """Zeros, as in dry weather, tell nothing of how large the other residuals are."""
    sizes = sizes[sizes > 0]
    return _largest(sizes, 1 - _QUANTILE) / ndtri((1 + _QUANTILE) / 2) if sizes.size else 0.0

"""Cokriging: from all the data where that is affordable, and otherwise tile by tile."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial import KDTree

from xspde._types import Array
from xspde.bivariate.covariance import Covariance, factor
from xspde.bivariate.ordering import coarse_to_fine, compact_groups, level_ends
from xspde.linalg.dense import whiten
from xspde.progress import advance

# The values in one factor, which then takes a second and 130 MB.
MOST_VALUES = 4000
# Variances come from all the data if that takes fewer operations than this: a second or two.
_MOST_OPERATIONS = 3e10
# A tile has up to so many targets, and is cut if their nearest sites are more than so many.
_TILE_TARGETS, _TILE_SITES = 128, 400
# Each target's nearest sites; the tile's nearest in each coarser level; and the coarsest level.
_NEAREST, _NEAREST_COARSE, _COARSEST = 24, 80, 48
_RING = np.exp(2j * np.pi * np.arange(24) / 24).view(float).reshape(-1, 2)
_ENTRIES_AT_ONCE = 2**20


def krige(
    covariance: Covariance,
    sites: Array,
    columns: Array,
    targets: Array,
    outputs: int,
    with_variances: bool,
) -> tuple[Array, Array]:
    """``(targets, outputs, count)`` means, and the ``(targets, outputs)`` variances explained.

    ``columns``, ``(sites, 2, count)``, are sets of data with the same NaN and a mean of zero.
    """

    def using(chosen: Array, wanted: Array, with_variances: bool) -> tuple[Array, Array]:
        """Exact, given the ``chosen`` sites."""
        given, own = sites[chosen], seen[chosen]
        root = factor(covariance, given, own)
        weights = cho_solve((root, True), columns[chosen][own], check_finite=False)
        means = np.empty((len(wanted), outputs, columns.shape[-1]))
        explained = np.zeros((len(wanted), outputs))
        step = max(_ENTRIES_AT_ONCE // (outputs * own.size), 1)
        for start in range(0, len(wanted), step):
            part = slice(start, start + step)
            cross = covariance.between(wanted[part], given, outputs)
            cross = cross if own.all() else cross.compress(own.ravel(), axis=1)
            means[part] = (cross @ weights).reshape(-1, *means.shape[1:])
            if with_variances:
                white = whiten(root, cross.T)
                explained[part] = np.einsum("ij,ij->j", white, white).reshape(-1, outputs)
        return means, explained

    seen = ~np.isnan(columns[..., 0])
    count = float(seen.sum())
    operations = with_variances * count**2 * len(targets) * outputs
    is_small = count <= 2 * _TILE_SITES or operations <= _MOST_OPERATIONS
    if count <= MOST_VALUES and is_small:
        return using(np.flatnonzero(seen.any(axis=1)), targets, with_variances)
    order = coarse_to_fine(sites[:, :3], seen)
    means = np.empty((len(targets), outputs, columns.shape[-1]))
    explained = np.empty((len(targets), outputs))
    for tile, near in _tiles(sites[:, :3], seen, order, targets):
        means[tile], explained[tile] = using(near, targets[tile], with_variances)
        advance()
    # Tiles would leave seams in what depends on far data, so that comes from one even sample.
    shared = slice(None) if count <= MOST_VALUES else covariance.distant
    if means[:, shared].size:
        sample = order[np.cumsum(seen[order].sum(axis=1)) <= MOST_VALUES]
        means[:, shared] = using(sample, targets, False)[0][:, shared]
    return means, explained


def _tiles(
    sites: Array, seen: Array, order: Array, targets: Array
) -> Iterator[tuple[Array, Array]]:
    """Compact sets of targets, each with sites that thin out with distance."""
    components = [own for own in (order[seen[order, c]] for c in range(2)) if own.size]
    if len(components) == 2 and np.array_equal(*components):
        components.pop()
    finest = [(own, KDTree(sites[own])) for own in components]
    coarser = [
        (own, KDTree(sites[own[:end]]))
        for own in components
        for end in level_ends(own.size, _COARSEST)[1:]
    ]

    def nearest(trees: list[tuple[Array, KDTree]], points: Array, count: int) -> list[Array]:
        return [own[tree.query(points, min(count, tree.n))[1]].ravel() for own, tree in trees]

    positions = np.ascontiguousarray(targets[:, :3])
    pending = compact_groups(positions, np.arange(len(targets)), _TILE_TARGETS)
    while pending:
        tile = pending.pop()
        near = np.unique(np.concatenate(nearest(finest, positions[tile], _NEAREST)))
        if near.size > _TILE_SITES:
            pending += compact_groups(positions, tile, (tile.size + 1) // 2)
            continue
        chosen = [
            near,
            *nearest(coarser, positions[tile].mean(axis=0, keepdims=True), _NEAREST_COARSE),
        ]
        for own, tree in finest:
            # In a hole, the sites nearest to a ring about the deepest target are all of its rim.
            depths = tree.query(positions[tile])[0]
            deepest = targets[tile[depths.argmax()]].reshape(3, 3)
            ring = deepest[0] + 2 * depths.max() * _RING @ deepest[1:]
            chosen += [own[:_COARSEST], *nearest([(own, tree)], ring, _NEAREST)]
        yield tile, np.unique(np.concatenate(chosen))

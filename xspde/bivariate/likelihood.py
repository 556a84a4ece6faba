"""The likelihood as a product over blocks of sites, each given some of the sites before it.

One block of all the sites is exact. Small blocks that are given only their nearest earlier sites
make Vecchia's approximation, whose cost is linear in the number of sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde._types import Array
from xspde.bivariate.covariance import Covariance, factor
from xspde.bivariate.ordering import by_position, coarse_to_fine, compact_groups, level_ends
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.linalg.dense import whiten

# The sites in a block, and the earlier sites of each component that it is given.
_OWN, _GIVEN = 24, 36
# The exact likelihood is used if it costs no more than one factor of this many values.
_MOST_EXACT = 1000
# Up to this many, it is about as quick as the rough one.
_MOST_QUICK = 300


class Whitened(NamedTuple):
    """Each value's conditional log sd, and the mean's columns and then the data over that sd."""

    log_sds: Array
    columns: Array


class Block(NamedTuple):
    """``columns`` are each member's in turn. The last ``own`` rows are the block's."""

    sites: Array
    seen: Array
    columns: Array
    own: int
    level: int


class Pool:
    """``(members, sites, 2, columns)``: the mean's design, and last the data, NaN where missing.

    `complete` blocks hold every value. The `fitted` ones are as many as a search can afford, and
    the `rough` ones are few enough to find the way from a poor start.
    """

    def __init__(self, sites: Array, columns: Array) -> None:
        self._sites, self._width = sites, columns.shape[-1]
        alike: dict[bytes, list[Array]] = {}
        for member in columns:
            if not (missing := np.isnan(member[..., -1])).all():
                alike.setdefault(missing.tobytes(), []).append(member)
        groups = [np.concatenate(members, axis=-1) for members in alike.values()]
        local = [self._local_blocks(group) for group in groups]
        self.complete = [block for blocks in local for block in blocks]
        # About 3,000 sites in all, and 400 or more for each pattern of gaps in a pool.
        most = max(128 // len(groups), 16)
        self.fitted = [block for blocks in local for block in _thinned(blocks, most)]
        self.rough = _thinned(self.fitted, 40)
        seen = [~np.isnan(group[..., -1]) for group in groups]
        cost = sum(float(own.sum()) ** 3 for own in seen)
        if cost <= _MOST_EXACT**3:
            used = [by_position(sites[:, :3], np.flatnonzero(own.any(axis=1))) for own in seen]
            self.complete = self.fitted = [
                self._block(group, np.empty(0, int), own, 0)
                for group, own in zip(groups, used, strict=True)
            ]
            self.rough = self.fitted if cost <= _MOST_QUICK**3 else self.rough

    def whitened(self, blocks: Sequence[Block], covariance: Covariance) -> Whitened:
        log_sds, columns = [], []
        for block in blocks:
            root = factor(covariance, block.sites, block.seen)
            white = whiten(root, block.columns)[-block.own :].reshape(-1, self._width)
            log_sds.append(np.log(root.diagonal()[-block.own :]).repeat(len(white) // block.own))
            columns.append(white)
        return Whitened(np.concatenate(log_sds), np.concatenate(columns))

    def _block(self, group: Array, given: Array, own: Array, level: int) -> Block:
        chosen = np.concatenate([given, own])
        seen = ~np.isnan(group[chosen, :, -1])
        count = int(seen[given.size :].sum())
        return Block(self._sites[chosen], seen, group[chosen][seen], count, level)

    def _local_blocks(self, group: Array) -> list[Block]:
        positions, seen = self._sites[:, :3], ~np.isnan(group[..., -1])
        order, blocks, start = coarse_to_fine(positions, seen), [], 0
        is_done = np.zeros(len(seen), dtype=bool)
        for level, end in enumerate(level_ends(order.size, 2 * _OWN)):
            parts = compact_groups(positions, order[start:end], _OWN)
            centres = [positions[part].mean(axis=0) for part in parts]
            # Most of the nearest sites of this level come later, and so cannot be used.
            near = [
                _nearest(positions, order[:end][seen[order[:end], component]], centres, 6 * _GIVEN)
                for component in range(2)
            ]
            for part, *candidates in zip(parts, *near, strict=True):
                given = np.union1d(*(own[is_done[own]][:_GIVEN] for own in candidates))
                blocks.append(self._block(group, given, part, level))
                is_done[part] = True
            start = end
        return blocks


def without_polar_rows(sites: Array, values: Array) -> Array:
    """A grid repeats one value along a pole, which would seem to show that there is no noise."""
    is_polar = np.abs(sites[:, 2]) > EARTH_RADIUS_KM * (1 - 1e-14)
    return np.where(is_polar[:, None] & (is_polar.sum() > 2), np.nan, values)


def _nearest(positions: Array, among: Array, centres: list[Array], count: int) -> Array:
    if not among.size:
        return np.empty((len(centres), 0), int)
    found = KDTree(positions[among]).query(centres, min(count, among.size))[1]
    return among[found.reshape(len(centres), -1)]


def _thinned(blocks: list[Block], most: int) -> list[Block]:
    """At most ``most``, shared equally among the levels, so that no scale is left out."""
    levels = sorted({block.level for block in blocks})
    by_level = sorted(([b for b in blocks if b.level == level] for level in levels), key=len)
    kept: list[Block] = []
    for done, own in enumerate(by_level):
        count = min(len(own), (most - len(kept)) // (len(levels) - done))
        kept += [own[(2 * i + 1) * len(own) // (2 * count)] for i in range(count)]
    return kept

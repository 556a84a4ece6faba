"""Sites from coarse to fine, and compact groups of them."""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array

# So many sites are spread evenly, at a cost of one pass over all sites each. The rest are shuffled.
_SPREAD = 2048
# Each level has half the spacing of the one before.
_GROWTH = 4


def by_position(positions: Array, members: Array) -> Array:
    """In an order that depends neither on the data's, nor on rounding."""
    return members[np.lexsort(positions[members].T.astype(np.float32).round(6))]


def coarse_to_fine(positions: Array, seen: Array) -> Array:
    """The sites where either component is ``seen``. Those of a much rarer component come first."""
    counts = seen.sum(axis=0)
    is_early = seen[:, counts.argmin()] & (2 * counts.min() < counts.max())
    order = []
    for group in map(np.flatnonzero, (is_early, seen.any(axis=1) & ~is_early)):
        shuffled = np.random.default_rng(0).permutation(by_position(positions, group))
        _spread(np.ascontiguousarray(positions[shuffled]), shuffled)
        order.append(shuffled)
    return np.concatenate(order)


@kernel
def _spread(positions: Array, labels: Array) -> None:
    """Move to the front, one by one, the point that is furthest from those before it."""
    gaps = np.full(len(labels), np.inf)
    for done in range(min(_SPREAD, len(labels)) - 1):
        furthest = first = done + 1
        x, y, z = positions[done]
        for i in range(first, len(labels)):
            gap = (positions[i, 0] - x) ** 2 + (positions[i, 1] - y) ** 2
            gaps[i] = min(gaps[i], gap + (positions[i, 2] - z) ** 2)
            if gaps[i] > gaps[furthest]:
                furthest = i
        labels[first], labels[furthest] = labels[furthest], labels[first]
        gaps[first], gaps[furthest] = gaps[furthest], gaps[first]
        for axis in range(3):
            kept = positions[first, axis]
            positions[first, axis], positions[furthest, axis] = positions[furthest, axis], kept


def level_ends(count: int, first: int) -> list[int]:
    """Where each level of ``count`` ordered sites ends."""
    ends = [min(first, count)]
    while ends[-1] < count:
        ends.append(min(_GROWTH * ends[-1], count))
    return ends


def compact_groups(positions: Array, members: Array, size: int) -> list[Array]:
    """Cut ``members`` across their longest side, until no group has more than ``size``."""
    parts = -(-members.size // size)
    if parts <= 1:
        return [members]
    own = positions[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    halves = np.split(members, [members.size * (parts // 2) // parts])
    return [group for half in halves for group in compact_groups(positions, half, size)]

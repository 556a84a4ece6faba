"""Geometric nested dissection (George 1973), and the block structure of the factor it gives."""

from typing import NamedTuple

import numpy as np

from xspde._compile import inner, kernel
from xspde._types import Array

_LEAF_SIZE = 32
# The median of so many nodes, taken at this odd stride, balances a cut as well as the true one.
_SAMPLES, _SAMPLE_STRIDE = 63, 40503


class Tree(NamedTuple):
    """Blocks of consecutive columns, children before parents.

    Block ``s`` has columns ``first[s]:first[s + 1]``. Its panel of the factor is column-major, at
    ``panel_start[s]``, with its own rows and then ``rows[row_start[s]:row_start[s + 1]]``.
    ``in_parent`` gives the place of each of those rows in the parent's panel. A factorisation
    keeps the block's update to its ancestors at ``update_start[s]``.
    """

    first: Array
    parent: Array
    row_start: Array
    rows: Array
    in_parent: Array
    panel_start: Array
    update_start: Array


def dissect(indptr: Array, indices: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Order a graph by cutting it at the median of whichever of ``directions`` cuts fewest nodes.

    Returns the order, each block's first column and each block's parent.
    """
    size = indptr.size - 1
    order, met = np.arange(size), np.empty((2 * size + 1, 2), dtype=np.int64)
    work = np.zeros((4, size), dtype=np.int64), np.empty((size + 1, 3), dtype=np.int64)
    blocks = _dissect(indptr, indices, directions, order, met, *work, np.empty(_SAMPLES))
    # Blocks were met parent first and right before left, so the reverse is a postorder.
    starts, parents = met[:blocks][::-1].T
    return order, np.append(starts, size), np.where(parents < 0, -1, blocks - 1 - parents)


@kernel
def _dissect(
    indptr: Array, indices: Array, directions: Array, order: Array, met: Array,
    work: Array, pending: Array, sample: Array,
) -> int:  # fmt: skip
    """Fill ``met`` with each block's first column and its parent, and count the blocks."""
    side, part, best_part, moved = work[0], work[1], work[2], work[3]
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, order.size, -1
    waiting, blocks, stamp = 1, 0, 0
    while waiting:
        waiting -= 1
        low, high = pending[waiting, 0], pending[waiting, 1]
        count = high - low
        fewest = count
        for direction in range(directions.shape[0] if count > _LEAF_SIZE else 0):
            stamp += 1
            along, nodes = directions[direction], order[low:high]
            cut = _cut(indptr, indices, along, nodes, side, stamp, part, sample)
            if cut < fewest:
                fewest, part, best_part = cut, best_part, part
        met[blocks, 0], met[blocks, 1] = low, pending[waiting, 2]
        blocks += 1
        if 2 * fewest > count:
            continue
        end = low
        for label in range(3):
            begin = end
            for i in range(count):
                if best_part[i] == label:
                    moved[end] = order[low + i]
                    end += 1
            if label == 2:
                met[blocks - 1, 0] = begin
            elif end > begin:
                pending[waiting, 0], pending[waiting, 1] = begin, end
                pending[waiting, 2] = blocks - 1
                waiting += 1
        for i in range(low, high):
            order[i] = moved[i]
    return blocks


@inner
def _cut(
    indptr: Array, indices: Array, along: Array, nodes: Array, side: Array, stamp: int,
    part: Array, sample: Array,
) -> int:  # fmt: skip
    """Label ``nodes`` 0 (near), 1 (far) or 2 (separator) in ``part``, and count the last."""
    samples = nodes.size if nodes.size < _SAMPLES else _SAMPLES
    for i in range(samples):
        value = along[nodes[(i * _SAMPLE_STRIDE if samples < nodes.size else i) % nodes.size]]
        place = i
        while place > 0 and sample[place - 1] > value:
            sample[place] = sample[place - 1]
            place -= 1
        sample[place] = value
    threshold = sample[samples // 2]
    far = 0
    for i in range(nodes.size):
        part[i] = along[nodes[i]] > threshold
        if part[i]:
            side[nodes[i]] = stamp
            far += 1
    if far == 0:
        return nodes.size
    cut = 0
    for i in range(nodes.size):
        if part[i] == 0:
            for entry in range(indptr[nodes[i]], indptr[nodes[i] + 1]):
                if side[indices[entry]] == stamp:
                    part[i] = 2
                    cut += 1
                    break
    return cut


def build_tree(indptr: Array, indices: Array, first: Array, parent: Array) -> Tree:
    """The symbolic factor of an ordered lower triangle, given by columns."""
    row_start, rows = np.zeros(parent.size + 1, dtype=np.int64), np.empty(16 * first[-1], np.int64)
    while not _rows_below(
        indptr, indices, first, parent, np.full(first[-1], -1), parent.copy(), row_start, rows
    ):
        rows = np.empty(4 * rows.size, dtype=np.int64)
    rows = rows[: row_start[-1]]
    blocks = np.repeat(np.arange(parent.size), np.diff(row_start))
    span = np.int64(first[-1])
    keys = np.sort(blocks * span + rows)
    rows = keys - blocks * span
    above = parent[blocks]
    in_parent = np.where(
        rows < first[above + 1],
        rows - first[above],
        np.searchsorted(keys, above * span + rows) - row_start[above] + np.diff(first)[above],
    )
    widths = np.diff(first)
    panel_start = np.concatenate([[0], np.cumsum(widths * (widths + np.diff(row_start)))])
    update_start = stack_offsets(parent, np.diff(row_start))
    return Tree(first, parent, row_start, rows, in_parent, panel_start, update_start)


def stack_offsets(parent: Array, sides: Array) -> Array:
    """Places for one square a block, such that none overlaps an ancestor's."""
    offsets, above = np.zeros(parent.size, dtype=np.int64), parent
    while (has_more := above >= 0).any():
        offsets += has_more * sides[above] ** 2
        above = np.where(has_more, parent[above], -1)
    return offsets


@kernel
def _rows_below(
    indptr: Array, indices: Array, first: Array, parent: Array, seen: Array, children: Array,
    row_start: Array, rows: Array,
) -> bool:  # fmt: skip
    """Fill ``row_start`` and ``rows``, unless that may be too short. ``children`` is a stack."""
    count, waiting = 0, 0
    for block in range(parent.size):
        end = first[block + 1]
        if count + seen.size > rows.size:
            return False
        for entry in range(indptr[first[block]], indptr[end]):
            row = indices[entry]
            if row >= end and seen[row] != block:
                seen[row], rows[count] = block, row
                count += 1
        while waiting and parent[children[waiting - 1]] == block:
            waiting -= 1
            for entry in range(row_start[children[waiting]], row_start[children[waiting] + 1]):
                if rows[entry] >= end and seen[rows[entry]] != block:
                    seen[rows[entry]], rows[count] = block, rows[entry]
                    count += 1
        row_start[block + 1], children[waiting] = count, block
        waiting += 1
    return True


def panel_places(indptr: Array, indices: Array, tree: Tree) -> Array:
    """Where each entry of an ordered lower triangle sits in the panels."""
    places = np.empty(indices.size, dtype=np.int64)
    _place(indptr, indices, tree, np.empty(tree.first[-1], dtype=np.int64), places)
    return places


@kernel
def _place(indptr: Array, indices: Array, tree: Tree, local: Array, places: Array) -> None:
    for block in range(tree.parent.size):
        low, high = tree.first[block], tree.first[block + 1]
        below = tree.rows[tree.row_start[block] : tree.row_start[block + 1]]
        for i in range(high - low):
            local[low + i] = i
        for i in range(below.size):
            local[below[i]] = high - low + i
        for column in range(low, high):
            top = tree.panel_start[block] + (column - low) * (high - low + below.size)
            for entry in range(indptr[column], indptr[column + 1]):
                places[entry] = top + local[indices[entry]]

"""Geometric nested dissection (George 1973), and the block structure of the factor it gives."""

from typing import NamedTuple

import numpy as np

from xspde._compile import kernel
from xspde._types import Array

_LEAF_SIZE = 32


class Tree(NamedTuple):
    """Blocks of consecutive columns, children before parents.

    Block ``s`` has columns ``first[s]:first[s + 1]``. Its panel of the factor is column-major, at
    ``panel_start[s]``, with its own rows and then ``rows[row_start[s]:row_start[s + 1]]``.
    ``in_parent`` gives the place of each of those rows in the parent's panel.
    """

    first: Array
    parent: Array
    row_start: Array
    rows: Array
    in_parent: Array
    panel_start: Array


@kernel
def dissect(indptr: Array, indices: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Order a graph by cutting it at the median of whichever of ``directions`` cuts fewest nodes.

    Returns the order, each block's first column and each block's parent.
    """
    size = indptr.size - 1
    order = np.arange(size)
    side = np.zeros(size, dtype=np.int64)
    part, best_part = np.empty(size, dtype=np.int8), np.empty(size, dtype=np.int8)
    moved = np.empty(size, dtype=np.int64)
    starts, parents = [0][:0], [0][:0]
    pending = [(0, size, -1)]
    stamp = 0
    while pending:
        low, high, above = pending.pop()
        count = high - low
        fewest = count
        for direction in range(directions.shape[0] if count > _LEAF_SIZE else 0):
            stamp += 1
            cut = _cut(indptr, indices, directions[direction], order[low:high], side, stamp, part)
            if cut < fewest:
                fewest = cut
                for i in range(count):
                    best_part[i] = part[i]
        parents.append(above)
        if 2 * fewest > count:
            starts.append(low)
            continue
        end = low
        for label in range(3):
            begin = end
            for i in range(count):
                if best_part[i] == label:
                    moved[end] = order[low + i]
                    end += 1
            if label == 2:
                starts.append(begin)
            elif end > begin:
                pending.append((begin, end, len(parents) - 1))
        for i in range(low, high):
            order[i] = moved[i]

    # Blocks were met parent first and right before left, so the reverse is a postorder.
    blocks = len(starts)
    first, parent = np.full(blocks + 1, size), np.full(blocks, -1)
    for met in range(blocks):
        first[blocks - 1 - met] = starts[met]
        if parents[met] >= 0:
            parent[blocks - 1 - met] = blocks - 1 - parents[met]
    return order, first, parent


@kernel
def _cut(
    indptr: Array, indices: Array, along: Array, nodes: Array, side: Array, stamp: int, part: Array
) -> int:
    """Label ``nodes`` 0 (near), 1 (far) or 2 (separator) in ``part``, and count the last."""
    # The median of a spread sample balances as well as the true one.
    samples = min(nodes.size, 63)
    sample = np.empty(samples)
    for i in range(samples):
        value = along[nodes[(i * 40503 if samples < nodes.size else i) % nodes.size]]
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
    row_start, rows = _rows_below(indptr, indices, first, parent)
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
    return Tree(first, parent, row_start, rows, in_parent, panel_start)


@kernel
def _rows_below(indptr: Array, indices: Array, first: Array, parent: Array) -> tuple[Array, Array]:
    seen = np.full(first[-1], -1)
    row_start = np.zeros(parent.size + 1, dtype=np.int64)
    rows, waiting = [0][:0], [0][:0]
    for block in range(parent.size):
        end = first[block + 1]
        for entry in range(indptr[first[block]], indptr[end]):
            row = np.int64(indices[entry])
            if row >= end and seen[row] != block:
                seen[row] = block
                rows.append(row)  # type: ignore[arg-type]
        while waiting and parent[waiting[-1]] == block:
            child = waiting.pop()
            for entry in range(row_start[child], row_start[child + 1]):
                if rows[entry] >= end and seen[rows[entry]] != block:
                    seen[rows[entry]] = block
                    rows.append(rows[entry])
        row_start[block + 1] = len(rows)
        waiting.append(block)
    return row_start, np.array(rows)


@kernel
def panel_places(indptr: Array, indices: Array, tree: Tree) -> Array:
    """Where each entry of an ordered lower triangle sits in the panels."""
    places = np.empty(indices.size, dtype=np.int64)
    local = np.empty(tree.first[-1], dtype=np.int64)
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
    return places

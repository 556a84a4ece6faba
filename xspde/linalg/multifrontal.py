"""Multifrontal Cholesky factorisation (Duff and Reid 1983) and its triangular solves."""

import numpy as np

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.linalg import blas
from xspde.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, address
from xspde.linalg.dissection import Tree


def factorise(tree: Tree, places: Array, values: Array, panels: Array, blocks: int) -> bool:
    """Fill the zeroed ``panels`` with the factor of the first so many ``blocks``; false if the
    matrix is not positive definite."""
    heights, offsets = np.diff(tree.row_start), tree.update_start
    # NumPy asks for huge pages, which are far cheaper to touch than those that a kernel gets.
    updates, started = np.empty((offsets + heights**2).max() + 1), np.zeros(heights.size, bool)
    return _factorise(tree, places, values, panels, blocks, heights, offsets, updates, started)


@kernel
def _factorise(
    tree: Tree, places: Array, values: Array, panels: Array, blocks: int,
    heights: Array, offsets: Array, updates: Array, started: Array,
) -> bool:  # fmt: skip
    for entry in range(values.size):
        panels[places[entry]] = values[entry]
    for block in range(blocks):
        width, height = tree.first[block + 1] - tree.first[block], heights[block]
        panel, lead = address(panels, tree.panel_start[block]), width + height
        if width and blas.dpotrf(LOWER, width, panel, lead):
            return False
        if height == 0:
            continue
        below = panel + 8 * width
        blas.dtrsm(RIGHT, LOWER, TRANSPOSED, PLAIN, height, width, 1, panel, lead, below, lead)
        update = address(updates, offsets[block])
        blas.dsyrk(LOWER, PLAIN, height, width, -1, below, lead, started[block], update, height)

        parent = tree.parent[block]
        parent_width, parent_height = tree.first[parent + 1] - tree.first[parent], heights[parent]
        if not started[parent]:
            started[parent] = True
            update_above = updates[offsets[parent] :]
            for entry in range(parent_height * parent_height):
                update_above[entry] = 0.0
        target = tree.in_parent[tree.row_start[block] : tree.row_start[block + 1]]
        for j in range(height):
            source = updates[offsets[block] + j * height + j : offsets[block] + (j + 1) * height]
            if target[j] < parent_width:
                top = tree.panel_start[parent] + target[j] * (parent_width + parent_height)
                _scatter_add(source, target[j:], top, panels)
            else:
                top = offsets[parent] + (target[j] - parent_width) * parent_height - parent_width
                _scatter_add(source, target[j:], top, updates)
    return True


@inner
def _scatter_add(source: Array, places: Array, offset: int, target: Array) -> None:
    for i in range(source.size):
        # Unsigned, so that numba skips its check for negative indices.
        target[np.uint64(offset + places[i])] += source[i]


def solve(tree: Tree, panels: Array, rhs: Array, transposed: bool) -> None:
    """Overwrite the row-major ``rhs`` with inverse(L) rhs, or with inverse(L') rhs."""
    buffer = np.empty((np.diff(tree.row_start).max() + 1, rhs.shape[1]))
    _solve(tree, panels, rhs, transposed, buffer)


@kernel
def _solve(tree: Tree, panels: Array, rhs: Array, transposed: bool, buffer: Array) -> None:
    count, rest = rhs.shape[1], address(buffer, 0)
    for step in range(tree.parent.size):
        block = tree.parent.size - 1 - step if transposed else step
        width = tree.first[block + 1] - tree.first[block]
        if width == 0:
            continue
        below = tree.rows[tree.row_start[block] : tree.row_start[block + 1]]
        panel, lead = address(panels, tree.panel_start[block]), width + below.size
        own, lower = address(rhs, tree.first[block] * count), panel + 8 * width
        if transposed:
            for i in range(below.size):
                row = np.uint64(below[i])
                for column in range(count):
                    buffer[i, column] = rhs[row, column]
            blas.dgemm(
                PLAIN, PLAIN, count, width, below.size, -1, rest, count, lower, lead, 1, own, count
            )
            blas.dtrsm(RIGHT, LOWER, PLAIN, PLAIN, count, width, 1, panel, lead, own, count)
            continue
        blas.dtrsm(RIGHT, LOWER, TRANSPOSED, PLAIN, count, width, 1, panel, lead, own, count)
        blas.dgemm(
            PLAIN, TRANSPOSED, count, below.size, width, 1, own, count, lower, lead, 0, rest, count
        )
        for i in range(below.size):
            row = np.uint64(below[i])
            for column in range(count):
                rhs[row, column] -= buffer[i, column]

"""Multifrontal Cholesky factorisation (Duff and Reid 1983) and its triangular solves."""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.linalg import blas
from xspde.linalg.blas import PLAIN, TRANSPOSED, address
from xspde.linalg.dissection import Tree


@kernel
def stack_offsets(parent: Array, sides: Array) -> tuple[Array, int]:
    """Places for one square a block, such that none overlaps an ancestor's; and the total size."""
    offsets = np.zeros(parent.size, dtype=np.int64)
    total = 1
    for block in range(parent.size - 1, -1, -1):
        if parent[block] >= 0:
            offsets[block] = offsets[parent[block]] + sides[parent[block]] ** 2
        total = max(total, offsets[block] + sides[block] ** 2)
    return offsets, total


@kernel
def factorise(tree: Tree, places: Array, values: Array, panels: Array, blocks: int) -> bool:
    """Fill the zeroed ``panels`` with the factor of the first so many ``blocks``; false if the
    matrix is not positive definite."""
    for entry in range(values.size):
        panels[places[entry]] = values[entry]
    heights = tree.row_start[1:] - tree.row_start[:-1]
    offsets, total = stack_offsets(tree.parent, heights)
    updates = np.empty(total)
    started = np.zeros(tree.parent.size, dtype=np.bool_)
    work = blas.workspace()
    for block in range(blocks):
        width, height = tree.first[block + 1] - tree.first[block], heights[block]
        panel, lead = address(panels, tree.panel_start[block]), width + height
        if width and not blas.cholesky(work, width, panel, lead):
            return False
        if height == 0:
            continue
        blas.divide_by_triangle(
            work, TRANSPOSED, height, width, panel, lead, panel + 8 * width, lead
        )
        blas.subtract_outer(
            work, height, width, panel + 8 * width, lead,
            1.0 if started[block] else 0.0, address(updates, offsets[block]),
        )  # fmt: skip

        parent = tree.parent[block]
        parent_width, parent_height = tree.first[parent + 1] - tree.first[parent], heights[parent]
        if not started[parent]:
            started[parent] = True
            updates[offsets[parent] : offsets[parent] + parent_height**2] = 0.0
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


@kernel
def _scatter_add(source: Array, places: Array, offset: int, target: Array) -> None:
    for i in range(source.size):
        # Unsigned, so that numba skips its check for negative indices.
        target[np.uint64(offset + places[i])] += source[i]


@kernel
def solve_lower(tree: Tree, panels: Array, rhs: Array) -> None:
    """Overwrite the row-major ``rhs`` with inverse(L) rhs."""
    count = rhs.shape[1]
    buffer = np.empty((np.max(tree.row_start[1:] - tree.row_start[:-1]) + 1, count))
    work = blas.workspace()
    for block in range(tree.parent.size):
        width = tree.first[block + 1] - tree.first[block]
        if width == 0:
            continue
        below = tree.rows[tree.row_start[block] : tree.row_start[block + 1]]
        panel, lead = address(panels, tree.panel_start[block]), width + below.size
        own = address(rhs, tree.first[block] * count)
        blas.divide_by_triangle(work, TRANSPOSED, count, width, panel, lead, own, count)
        blas.gemm(
            work, PLAIN, TRANSPOSED, count, below.size, width, 1.0,
            own, count, panel + 8 * width, lead, 0.0, address(buffer, 0), count,
        )  # fmt: skip
        for i in range(below.size):
            row = np.uint64(below[i])
            for column in range(count):
                rhs[row, column] -= buffer[i, column]


@kernel
def solve_upper(tree: Tree, panels: Array, rhs: Array) -> None:
    """Overwrite the row-major ``rhs`` with inverse(L') rhs."""
    count = rhs.shape[1]
    buffer = np.empty((np.max(tree.row_start[1:] - tree.row_start[:-1]) + 1, count))
    work = blas.workspace()
    for block in range(tree.parent.size - 1, -1, -1):
        width = tree.first[block + 1] - tree.first[block]
        if width == 0:
            continue
        below = tree.rows[tree.row_start[block] : tree.row_start[block + 1]]
        panel, lead = address(panels, tree.panel_start[block]), width + below.size
        own = address(rhs, tree.first[block] * count)
        for i in range(below.size):
            row = np.uint64(below[i])
            for column in range(count):
                buffer[i, column] = rhs[row, column]
        blas.gemm(
            work, PLAIN, PLAIN, count, width, below.size, -1.0,
            address(buffer, 0), count, panel + 8 * width, lead, 1.0, own, count,
        )  # fmt: skip
        blas.divide_by_triangle(work, PLAIN, count, width, panel, lead, own, count)

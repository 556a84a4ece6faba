"""Selected inversion by the recursions of Takahashi, Fagan and Chin (1973), block by block."""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.linalg import blas
from xspde.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, address
from xspde.linalg.dissection import Tree, stack_offsets


def selected_inverse(tree: Tree, panels: Array, indptr: Array, places: Array) -> Array:
    """The entries of the inverse at the matrix's own pattern.

    It walks the symbolic structure, so entries of the factor that happen to be zero do no harm.
    """
    widths, inverse = np.diff(tree.first), np.empty(places.size)
    sides = widths + np.diff(tree.row_start)
    offsets = stack_offsets(tree.parent, sides)
    work = np.empty((offsets + sides**2).max()), np.empty((widths * sides).max())
    _invert(tree, panels, indptr, places, widths, sides, offsets, *work, inverse)
    return inverse


@kernel
def _invert(
    tree: Tree, panels: Array, indptr: Array, places: Array, widths: Array, sides: Array,
    offsets: Array, fronts: Array, scratch: Array, inverse: Array,
) -> None:  # fmt: skip
    for block in range(tree.parent.size - 1, -1, -1):
        width, side, parent = widths[block], sides[block], tree.parent[block]
        height = side - width
        front = fronts[offsets[block] : offsets[block] + side * side]
        source = tree.in_parent[tree.row_start[block] : tree.row_start[block + 1]]
        for j in range(height):
            top = offsets[parent] + source[j] * sides[parent]
            column = front[(width + j) * side + width :]
            for i in range(height):
                column[i] = fronts[np.uint64(top + source[i])]
        if width == 0:
            continue

        # With T = inverse(L11) and Y = L21 T: S21 = -S22 Y and S11 = T'T - Y'S21.
        panel = panels[tree.panel_start[block] :]
        for i in range(width * side):
            scratch[i] = panel[i]
        t, y = address(scratch, 0), address(scratch, width)
        s11, s21 = address(front, 0), address(front, width)
        s22 = s21 + 8 * width * side
        blas.dtrsm(RIGHT, LOWER, PLAIN, PLAIN, height, width, 1, t, side, y, side)
        blas.dtrtri(LOWER, PLAIN, width, t, side)
        blas.dgemm(PLAIN, PLAIN, height, width, height, -1, s22, side, y, side, 0, s21, side)
        blas.dgemm(TRANSPOSED, PLAIN, width, width, width, 1, t, side, t, side, 0, s11, side)
        blas.dgemm(TRANSPOSED, PLAIN, width, width, height, -1, y, side, s21, side, 1, s11, side)
        for i in range(width, side):
            for j in range(width):
                front[i * side + j] = front[j * side + i]
        for entry in range(indptr[tree.first[block]], indptr[tree.first[block + 1]]):
            inverse[entry] = front[places[entry] - tree.panel_start[block]]

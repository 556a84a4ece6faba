"""Selected inversion by the recursions of Takahashi, Fagan and Chin (1973), block by block."""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.linalg import blas
from xspde.linalg.blas import PLAIN, TRANSPOSED, address
from xspde.linalg.dissection import Tree
from xspde.linalg.multifrontal import stack_offsets


@kernel
def selected_inverse(tree: Tree, panels: Array, indptr: Array, places: Array) -> Array:
    """The entries of the inverse at the matrix's own pattern.

    It walks the symbolic structure, so entries of the factor that happen to be zero do no harm.
    """
    widths = tree.first[1:] - tree.first[:-1]
    sides = widths + tree.row_start[1:] - tree.row_start[:-1]
    offsets, total = stack_offsets(tree.parent, sides)
    fronts = np.empty(total)
    scratch = np.empty(np.max(widths * sides))
    inverse = np.empty(places.size)
    work = blas.workspace()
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
        blas.divide_by_triangle(work, PLAIN, height, width, t, side, y, side)
        blas.invert_triangle(work, width, t, side)
        blas.gemm(
            work, PLAIN, PLAIN, height, width, height, -1.0,
            s21 + 8 * width * side, side, y, side, 0.0, s21, side,
        )  # fmt: skip
        blas.gemm(
            work, TRANSPOSED, PLAIN, width, width, width, 1.0, t, side, t, side, 0.0, s11, side
        )
        blas.gemm(
            work, TRANSPOSED, PLAIN, width, width, height, -1.0, y, side, s21, side, 1.0, s11, side
        )
        for i in range(width, side):
            for j in range(width):
                front[i * side + j] = front[j * side + i]
        for entry in range(indptr[tree.first[block]], indptr[tree.first[block + 1]]):
            inverse[entry] = front[places[entry] - tree.panel_start[block]]
    return inverse

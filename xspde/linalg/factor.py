"""The factor interface: analyse a `Pattern` once, then factorise any values on it."""

import functools
import os

import numpy as np
import scipy.sparse as sp

from xspde._compile import kernel
from xspde._types import Array
from xspde.limits import require_memory
from xspde.linalg import cholmod, multifrontal
from xspde.linalg.dissection import build_tree, dissect, panel_places
from xspde.linalg.selected import selected_inverse

BACK_ENDS = ("builtin", "cholmod")
OUT_OF_PRECISION = (
    "The precision matrix is not positive definite to rounding: the range is too long for so fine "
    "a mesh at this smoothness. Use a shorter range, a lower smoothness or a coarser grid."
)


def back_end() -> str:
    """The back end that ``XSPDE_CHOLESKY`` names, or else the faster one."""
    name = os.environ.get("XSPDE_CHOLESKY") or "builtin"
    if name not in BACK_ENDS:
        raise ValueError(f"XSPDE_CHOLESKY is {name!r}. Set it to one of {BACK_ENDS}, or unset it.")
    if name == "cholmod" and cholmod.library() is None:
        raise ImportError(
            "XSPDE_CHOLESKY asks for CHOLMOD, but scikit-sparse does not import. Install the "
            "'cholmod' extra, or unset the variable."
        )
    return name


class Pattern:
    """The places where a family of symmetric matrices may be non-zero, ordered and analysed.

    ``structure`` is symmetric and includes the diagonal. ``directions`` has a row of node positions
    for each direction along which the nodes may be cut in two. The nodes that are ``last`` keep
    their order, in a final block.
    """

    def __init__(self, structure: sp.sparray, directions: Array, last: Array | None = None) -> None:
        graph = sp.csr_array(structure)
        self.size = graph.shape[0]
        free = graph if last is None else graph[~last][:, ~last]
        along = directions if last is None else directions[:, ~last]
        self.order, first, parent = dissect(
            *_index_arrays(free), np.ascontiguousarray(along, dtype=float)
        )
        if last is not None:
            self.order = np.append(np.flatnonzero(~last)[self.order], np.flatnonzero(last))
            first = np.append(first, self.size)
            parent = np.append(np.where(parent < 0, parent.size, parent), -1)
        self.rank = np.empty(self.size, dtype=np.int32)
        self.rank[self.order] = np.arange(self.size)
        self.indptr, self.indices = _ordered_lower(graph, self.order, self.rank)
        self.tree = build_tree(self.indptr, self.indices, first, parent)
        self.factor_bytes = 8 * int(self.tree.panel_start[-1])
        require_memory(1.5 * self.factor_bytes, f"A factor for {self.size:,} unknowns")
        self.places = panel_places(self.indptr, self.indices, self.tree)

    def values_of(self, matrix: sp.sparray) -> Array:
        """The entries of a symmetric ``matrix``, in the layout that `factorise` takes."""
        rows = sp.csr_array(matrix)
        values = np.zeros(self.indices.size)
        arrays = (*_index_arrays(rows), rows.data.astype(float, copy=False))
        place = np.full(self.size, -1)
        if not _gather(*arrays, self.indptr, self.indices, self.order, self.rank, place, values):
            raise ValueError("The matrix has entries outside the pattern.")
        return values

    def normal_values(self, rows: sp.csr_array, weights: Array) -> Array:
        """The values of ``rows' diag(weights) rows``, which must lie on the pattern."""
        values = np.zeros(self.indices.size)
        self._pair_up(rows, values, np.array(weights, dtype=float), accumulate=True)
        return values

    def factorise(self, values: Array) -> "Factor":
        """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""
        panels = np.zeros(self.tree.panel_start[-1])
        if back_end() == "cholmod":
            positive = self._cholmod.factorise(values, panels)
        else:
            positive = multifrontal.factorise(
                self.tree, self.places, values, panels, self.tree.parent.size
            )
        factor = Factor(self, panels) if positive else None
        if factor is None or not np.isfinite(factor.log_determinant):
            raise np.linalg.LinAlgError(OUT_OF_PRECISION)
        return factor

    def schur_complement(self, values: Array) -> tuple["Factor", Array]:
        """Eliminate all but the ``last`` nodes. Gives the factor of the rest, whose last block is
        the identity, and the matrix that is left."""
        tree, panels = self.tree, np.zeros(self.tree.panel_start[-1])
        if not multifrontal.factorise(tree, self.places, values, panels, tree.parent.size - 1):
            raise np.linalg.LinAlgError(OUT_OF_PRECISION)
        last = panels[tree.panel_start[-2] :].reshape(self.size - tree.first[-2], -1)
        left, last[:] = symmetric(last), np.eye(len(last))
        return Factor(self, panels), left

    @functools.cached_property
    def diagonal_places(self) -> Array:
        return self.places[self.indptr[:-1]]

    @functools.cached_property
    def _cholmod(self) -> cholmod.Analysis:
        lower = (np.ones(self.indices.size), self.indices, self.indptr)
        return cholmod.Analysis(sp.csc_matrix(lower, (self.size, self.size)), self.tree)

    def _pair_up(self, rows: sp.csr_array, values: Array, per_row: Array, accumulate: bool) -> None:
        arrays = (*_index_arrays(rows), rows.data, self.indptr, self.indices, self.rank)
        _pair_up(*arrays, values, per_row, accumulate, np.zeros(self.size))


class Factor:
    """The Cholesky factor L of a matrix P on a `Pattern`. Right-hand sides are columns."""

    def __init__(self, pattern: Pattern, panels: Array) -> None:
        self.pattern, self._panels = pattern, panels
        self.log_determinant = 2 * float(np.log(panels[pattern.diagonal_places]).sum())

    def whiten(self, rhs: Array) -> Array:
        """W with W'W = rhs' inverse(P) rhs, at half the cost of `solve`."""
        ordered = np.take(np.asarray(rhs, dtype=float), self.pattern.order, axis=0)
        return self.whiten_ordered(ordered)

    def whiten_ordered(self, rhs: Array) -> Array:
        """As `whiten`, in place, for C-contiguous rows that are already in ``pattern.order``."""
        if rhs.size:
            columns = rhs.reshape(self.pattern.size, -1)
            multifrontal.solve(self.pattern.tree, self._panels, columns, transposed=False)
        return rhs

    def colour(self, white: Array) -> Array:
        """Turn standard normal columns into draws with covariance inverse(P)."""
        return self.finish(np.array(white, dtype=float, order="C"))

    def solve(self, rhs: Array) -> Array:
        """inverse(P) rhs."""
        return self.finish(self.whiten(rhs))

    def variances(self, rows: sp.csr_array) -> Array:
        """The diagonal of ``rows inverse(P) rows'``. ``rows' rows`` must lie on the pattern."""
        pattern = self.pattern
        inverse = selected_inverse(pattern.tree, self._panels, pattern.indptr, pattern.places)
        variances = np.zeros(rows.shape[0])
        pattern._pair_up(rows, inverse, variances, accumulate=False)
        return variances

    def finish(self, half: Array) -> Array:
        """The second half of `solve`, which overwrites what `whiten` gave."""
        if half.size:
            columns = half.reshape(self.pattern.size, -1)
            multifrontal.solve(self.pattern.tree, self._panels, columns, transposed=True)
        return np.take(half, self.pattern.rank, axis=0)


def symmetric(triangle: Array) -> Array:
    """The whole matrix, from one that is zero on one side of its diagonal."""
    whole = np.add(triangle, triangle.T, order="C")
    np.fill_diagonal(whole, triangle.diagonal())
    return whole


def _index_arrays(matrix: sp.csr_array) -> tuple[Array, Array]:
    """One pair of index types, so that each kernel compiles once."""
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


def _ordered_lower(graph: sp.csr_array, order: Array, rank: Array) -> tuple[Array, Array]:
    """The lower triangle of the graph in this ``order``, by columns, each with ascending rows."""
    arrays = *_index_arrays(graph), order, rank
    starts = np.zeros(order.size + 1, dtype=np.int64)
    _list_lower(*arrays, starts[1:], np.empty(0, dtype=np.int32))
    starts = np.cumsum(starts)
    rows = np.empty(starts[-1], dtype=np.int32)
    _list_lower(*arrays, starts.copy(), rows)
    return starts, rows


@kernel
def _list_lower(
    indptr: Array, indices: Array, order: Array, rank: Array, ends: Array, rows: Array
) -> None:
    """Add each column's entries to ``rows`` at its ``ends``, or only count them if it is empty."""
    for row in range(order.size):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = rank[indices[entry]]
            if column <= row:
                if rows.size:
                    rows[ends[column]] = row
                ends[column] += 1


@kernel
def _gather(
    indptr: Array, indices: Array, data: Array,
    starts: Array, rows: Array, order: Array, rank: Array, place: Array, values: Array,
) -> bool:  # fmt: skip
    for column in range(order.size):
        for entry in range(starts[column], starts[column + 1]):
            place[rows[entry]] = entry
        for entry in range(indptr[order[column]], indptr[order[column] + 1]):
            row = rank[indices[entry]]
            if row >= column and data[entry] != 0:
                if place[row] < starts[column]:
                    return False
                values[place[row]] += data[entry]
    return True


@kernel
def _pair_up(
    indptr: Array, indices: Array, data: Array,
    starts: Array, rows: Array, rank: Array, values: Array, per_row: Array, accumulate: bool,
    dense: Array,
) -> None:  # fmt: skip
    """Visit each row's pairs of entries: add them to ``values``, or sum ``values`` over them."""
    for row in range(per_row.size):
        if accumulate and per_row[row] == 0:
            continue
        for entry in range(indptr[row], indptr[row + 1]):
            dense[rank[indices[entry]]] = data[entry]
        for entry in range(indptr[row], indptr[row + 1]):
            column = rank[indices[entry]]
            low, high = starts[column], starts[column + 1]
            if accumulate:
                scale = per_row[row] * data[entry]
                for place in range(low, high):
                    values[np.uint64(place)] += scale * dense[np.uint32(rows[np.uint64(place)])]
            else:
                total = 0.5 * values[low] * data[entry]
                for place in range(low + 1, high):
                    total += values[np.uint64(place)] * dense[np.uint32(rows[np.uint64(place)])]
                per_row[row] += 2 * total * data[entry]
        for entry in range(indptr[row], indptr[row + 1]):
            dense[rank[indices[entry]]] = 0.0

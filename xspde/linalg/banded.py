"""Many banded systems at once, one for each wavenumber along x, with the wavenumber innermost.

A *band table* ``[row, offset, degree]`` holds a symmetric matrix whose entries are polynomials in a
number ``a`` of each wavenumber; the middle offset is the diagonal. Vectors are
``[column, row, part, wavenumber]``, where the two parts are the cosine's and the sine's.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from xspde._compile import inner, kernel
from xspde._types import Array


@inner
def _evaluate(table: Array, a: Array, out: Array) -> None:
    """One row's entries at each wavenumber."""
    for offset in range(table.shape[0]):
        entry, top = out[offset], table.shape[1] - 1
        first, second, third = table[offset, top], table[offset, top - 1], table[offset, top - 2]
        for m in range(a.size):
            entry[m] = (first * a[m] + second) * a[m] + third
        for degree in range(top - 3, -1, -1):
            coefficient = table[offset, degree]
            for m in range(a.size):
                entry[m] = entry[m] * a[m] + coefficient


@inner
def _eliminate(row: int, prior: Array, normal: Array, factor: Array, scaled: Array) -> None:
    """One row of L D L' = prior + normal. ``factor[row, k]`` is L[row, row - k], or 1/D at 0."""
    width, ring, count = factor.shape[1] - 1, factor.shape[0], factor.shape[2]
    own = factor[row % ring]
    for k in range(min(width, row), -1, -1):
        above, entry, first, second = (
            factor[(row - k) % ring],
            scaled[k],
            prior[width - k],
            normal[width - k],
        )
        for m in range(count):
            entry[m] = first[m] + second[m]
        for further in range(k + 1, min(width, row) + 1):
            left, right = scaled[further], above[further - k]
            for m in range(count):
                entry[m] -= left[m] * right[m]
        target, pivot = own[k], above[0]
        if k:
            for m in range(count):
                target[m] = entry[m] * pivot[m]
        else:
            for m in range(count):
                target[m] = 1 / entry[m]


@inner
def _forward(row: int, matrix: Array, vector: Array, own: Array, half: Array) -> None:
    """One row of inverse(L) (matrix vector). ``half`` is a ring of the latest rows."""
    width, ring = own.shape[0] - 1, half.shape[0]
    cosine, sine = half[row % ring, 0], half[row % ring, 1]
    entry, first, second = matrix[width], vector[row, 0], vector[row, 1]
    for m in range(entry.size):
        cosine[m], sine[m] = entry[m] * first[m], entry[m] * second[m]
    for k in range(1, width + 1):
        if row + k < vector.shape[0]:
            entry, first, second = matrix[width + k], vector[row + k, 0], vector[row + k, 1]
            for m in range(entry.size):
                cosine[m] += entry[m] * first[m]
                sine[m] += entry[m] * second[m]
        if row >= k:
            entry, lower = matrix[width - k], own[k]
            for part in range(2):
                out, given, done = (
                    half[row % ring, part],
                    vector[row - k, part],
                    half[(row - k) % ring, part],
                )
                for m in range(entry.size):
                    out[m] += entry[m] * given[m] - lower[m] * done[m]


@kernel
def sweep(
    prior: Array,
    normal: Array,
    a: Array,
    vectors: Array,
    columns: Array,
    pairs: Array,
    factor: Array,
    half: Array,
) -> tuple[Array, Array]:
    """Factorise P = Q + N row by row; give each log |P|, and x' N inverse(P) Q y for ``pairs``.

    ``pairs`` number the ``columns`` of ``vectors``. Unlike x'Nx - x'N inverse(P) N x, this form
    does not cancel as the noise vanishes. ``factor`` and ``half`` (inverse(L) N x) may hold all
    rows, or just one more than the bandwidth.
    """
    rows, width = prior.shape[0], prior.shape[1] // 2
    q, n = np.empty((2 * width + 1, a.size)), np.empty((2 * width + 1, a.size))
    scaled = np.empty((width + 1, a.size))
    other = np.empty((columns.size, width + 1, 2, a.size))
    log_determinants, running, products = np.zeros(a.size), np.ones(a.size), np.zeros(len(pairs))
    for row in range(rows):
        _evaluate(prior[row], a, q)
        _evaluate(normal[row], a, n)
        _eliminate(row, q, n, factor, scaled)
        own = factor[row % factor.shape[0]]
        pivot = own[0]
        for m in range(a.size):
            running[m] *= pivot[m] if pivot[m] > 0 else np.nan
        if row % 8 == 7 or row == rows - 1:  # a logarithm costs as much as the rest of a row
            for m in range(a.size):
                log_determinants[m] -= math.log(running[m])
                running[m] = 1.0
        for column in range(columns.size):
            _forward(row, n, vectors[columns[column]], own, half[column])
            if len(pairs):
                _forward(row, q, vectors[columns[column]], own, other[column])
        for pair in range(len(pairs)):
            total = 0.0
            for part in range(2):
                left = half[pairs[pair, 0], row % half.shape[1], part]
                right = other[pairs[pair, 1], row % (width + 1), part]
                for m in range(a.size):
                    total += left[m] * right[m] * pivot[m]
            products[pair] += total
    return log_determinants, products


@kernel
def backward(factor: Array, vectors: Array) -> None:
    """Overwrite ``vectors`` with inverse(L') inverse(D) vectors."""
    rows, width = factor.shape[0], factor.shape[1] - 1
    for column in range(vectors.shape[0]):
        for row in range(rows - 1, -1, -1):
            for part in range(2):
                out, pivot = vectors[column, row, part], factor[row, 0]
                for m in range(out.size):
                    out[m] *= pivot[m]
                for k in range(1, min(width, rows - 1 - row) + 1):
                    lower, done = factor[row + k, k], vectors[column, row + k, part]
                    for m in range(out.size):
                        out[m] -= lower[m] * done[m]


@kernel
def banded_inverse(factor: Array) -> Array:
    """``[row, k]`` is entry (row, row + k) of inverse(P), by Takahashi's recursion."""
    rows, width = factor.shape[0], factor.shape[1] - 1
    inverse = np.zeros(factor.shape)
    for row in range(rows - 1, -1, -1):
        reach = min(width, rows - 1 - row)
        for k in range(reach, -1, -1):
            out = inverse[row, k]
            for m in range(out.size if k == 0 else 0):
                out[m] = factor[row, 0, m]
            for step in range(1, reach + 1):
                lower, known = factor[row + step, step], inverse[row + min(step, k), abs(step - k)]
                for m in range(out.size):
                    out[m] -= lower[m] * known[m]
    return inverse


def solve_tridiagonal(table: Array, a: Array, vectors: Array) -> None:
    """In place, for a diagonally dominant matrix, which need not be symmetric."""
    lower, pivot, upper = (table @ a ** np.arange(table.shape[2])[:, None]).swapaxes(0, 1)
    rows = vectors.swapaxes(0, 1)
    for row in range(len(table)):
        if row:
            pivot[row] -= lower[row] * upper[row - 1]
            rows[row] -= lower[row] * rows[row - 1]
        upper[row] /= pivot[row]
        rows[row] /= pivot[row]
    for row in range(len(table) - 2, -1, -1):
        rows[row] -= upper[row] * rows[row + 1]


def band_table(polynomial: Sequence[sp.sparray], width: int) -> Array:
    """Of the matrices that multiply ascending powers of ``a``."""
    table = np.zeros((polynomial[0].shape[0], 2 * width + 1, max(len(polynomial), 3)))
    for degree, matrix in enumerate(polynomial):
        entries = sp.coo_array(matrix)
        table[entries.row, entries.col - entries.row + width, degree] = entries.data
    return table


def times_tridiagonal(left: Array, right: Array) -> Array:
    """The product of two band tables, where ``right`` is tridiagonal and linear in ``a``."""
    rows, offsets, degrees = left.shape
    padded = np.zeros((rows + offsets - 1, *right.shape[1:]))
    padded[offsets // 2 : offsets // 2 + rows] = right
    met = padded[np.arange(rows)[:, None] + np.arange(offsets)]
    product = np.zeros((rows, offsets + 2, degrees + 1))
    for k, degree in np.ndindex(3, 2):
        product[:, k : k + offsets, degree : degree + degrees] += left * met[..., k, degree, None]
    return product


def interleaved(tables: Sequence[Array], couplings: Array, width: int) -> Array:
    """The band table of a sum of Kronecker products, with each row's components adjacent.

    ``width`` is the result's bandwidth in whole rows.
    """
    size, degrees = couplings.shape[1], max(3, *(table.shape[2] for table in tables))
    result = np.zeros((len(tables[0]), size, 2 * width * size + 1, degrees))
    for table, coupling in zip(tables, couplings, strict=True):
        for i, j in zip(*np.nonzero(coupling), strict=True):
            offsets = size * (np.arange(table.shape[1]) - table.shape[1] // 2 + width) + j - i
            inside = (offsets >= 0) & (offsets < result.shape[2])
            result[:, i, offsets[inside], : table.shape[2]] += coupling[i, j] * table[:, inside]
    return result.reshape(-1, *result.shape[2:])


@kernel
def factorise(prior: Array, normal: Array, a: Array, factor: Array) -> None:
    """Fill the zeroed ``factor`` as `sweep` does."""
    q, n = np.empty((prior.shape[1], a.size)), np.empty((prior.shape[1], a.size))
    scaled = np.empty((prior.shape[1], a.size))
    for row in range(len(prior)):
        _evaluate(prior[row], a, q)
        _evaluate(normal[row], a, n)
        _eliminate(row, q, n, factor, scaled)


@kernel
def solve(factor: Array, vectors: Array) -> None:
    """Overwrite ``[column, row, wavenumber]`` vectors with inverse(P) vectors."""
    rows, width, count = factor.shape[0], factor.shape[1] - 1, factor.shape[2]
    for column in range(len(vectors)):
        x = vectors[column]
        for row in range(rows):
            for k in range(1, min(width, row) + 1):
                for m in range(count):
                    x[row, m] -= factor[row, k, m] * x[row - k, m]
        for row in range(rows - 1, -1, -1):
            for m in range(count):
                x[row, m] *= factor[row, 0, m]
            for k in range(1, min(width, rows - 1 - row) + 1):
                for m in range(count):
                    x[row, m] -= factor[row + k, k, m] * x[row + k, m]


@kernel
def add_product(table: Array, a: Array, vectors: Array, out: Array) -> None:
    """Add the matrix times ``[column, row, wavenumber]`` vectors to ``out``. If that has more rows,
    the vectors are the first of its interleaved components, and the others are zero."""
    rows, width, size = len(table), table.shape[1] // 2, out.shape[1] // vectors.shape[1]
    entries = np.empty((2 * width + 1, a.size))
    for row in range(rows):
        _evaluate(table[row], a, entries)
        for source in range((max(row - width, 0) + size - 1) // size, vectors.shape[1]):
            offset = source * size - row + width
            if offset > 2 * width:
                break
            for column in range(len(vectors)):
                for m in range(a.size):
                    out[column, row, m] += entries[offset, m] * vectors[column, source, m]


@kernel
def inverse_sums(factor: Array, band: Array, weights: Array, starts: Array, out: Array) -> None:
    """Sums over the wavenumbers of the whole inverse, whose ``band`` is from `banded_inverse`.

    Entry ``(starts[r] + i, starts[s] + j)`` of ``out``, for r <= s, becomes the sum of
    ``weights[i + j]`` times entry (r, s). It is left alone where that is lost to rounding.
    """
    rows, width = factor.shape[0], factor.shape[1] - 1
    z = np.empty((rows, factor.shape[2]))
    for s in range(rows):
        count = factor.shape[2]
        for r in range(s, -1, -1):
            if s - r <= width:
                for m in range(count):
                    z[r, m] = band[r, s - r, m]
            else:
                for m in range(count):
                    z[r, m] = -factor[r + 1, 1, m] * z[r + 1, m]
                for k in range(2, width + 1):
                    for m in range(count):
                        z[r, m] -= factor[r + k, k, m] * z[r + k, m]
            here, there = starts[r + 1] - starts[r], starts[s + 1] - starts[s]
            for power in range(here + there - 1):
                total = 0.0
                for m in range(count):
                    total += weights[power, m] * z[r, m]
                for i in range(max(power - there + 1, 0), min(here, power + 1)):
                    out[starts[r] + i, starts[s] + power - i] = total
            # The highest wavenumbers die away first.
            while count and s - r > width and r % 4 == 0:
                m, largest = count - 1, 0.0
                for k in range(width):
                    largest = max(largest, z[r + k, m] ** 2 / band[r + k, 0, m])
                if largest > 1e-30 * band[s, 0, m]:
                    break
                count -= 1
            if count == 0:
                break

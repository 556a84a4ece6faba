"""Many banded systems at once, one for each zonal wavenumber, with the wavenumber innermost.

A *band table* ``[row, offset, degree]`` holds a symmetric matrix whose entries are polynomials in a
number ``a`` of each wavenumber; the middle offset is the diagonal. Vectors are
``[column, row, part, wavenumber]``, where the two parts are the cosine's and the sine's.
"""

import math

import numpy as np

from xspde._compile import kernel
from xspde._types import Array


@kernel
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


@kernel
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


@kernel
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


@kernel
def solve_tridiagonal(table: Array, a: Array, vectors: Array) -> None:
    """In place, for a diagonally dominant matrix, which need not be symmetric."""
    rows = table.shape[0]
    entries, upper = np.empty((3, a.size)), np.zeros((rows, a.size))
    for row in range(rows):
        _evaluate(table[row], a, entries)
        lower, pivot, before = entries[0], entries[1], max(row - 1, 0)
        for m in range(a.size):
            pivot[m] = 1 / (pivot[m] - lower[m] * upper[before, m])
            upper[row, m] = entries[2, m] * pivot[m]
        for column in range(vectors.shape[0]):
            for part in range(2):
                out, done = vectors[column, row, part], vectors[column, before, part]
                for m in range(a.size):
                    out[m] = (out[m] - lower[m] * done[m]) * pivot[m]
    for column in range(vectors.shape[0]):
        for row in range(rows - 2, -1, -1):
            for part in range(2):
                out, done = vectors[column, row, part], vectors[column, row + 1, part]
                for m in range(a.size):
                    out[m] -= upper[row, m] * done[m]

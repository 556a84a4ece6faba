"""Dense Cholesky factors without SciPy's checks and copies."""

import numpy as np
from scipy.linalg import blas, lapack

from xspde._types import Array
from xspde.linalg.factor import OUT_OF_PRECISION

# Above this size, two halves are inverted over twice as fast as OpenBLAS inverts the whole.
_SMALL = 48


def cholesky(matrix: Array, is_triangle: bool = False) -> Array:
    """The factor, from the lower triangle. It overwrites a column-major ``matrix``, and takes a
    tenth less time if that ``is_triangle``, with zeros above."""
    factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=not is_triangle)
    if failed:
        raise np.linalg.LinAlgError(OUT_OF_PRECISION)
    return factor


def log_determinant(factor: Array) -> float:
    return 2 * float(np.log(factor.diagonal()).sum())


def whiten(factor: Array, columns: Array) -> Array:
    """inverse(factor) columns."""
    if 0 < columns.shape[1] <= 2 and len(factor) > _SMALL:  # dtrsm would first copy the factor
        return np.array([blas.dtrsv(factor, column, lower=1) for column in columns.T]).T
    return blas.dtrsm(1.0, factor, columns.T, side=1, lower=1, trans_a=1).T


def lower_inverse(factor: Array) -> Array:
    """The lower triangle of the inverse of the matrix that has this factor."""
    return lapack.dlauum(inverse_factor(factor), lower=1, overwrite_c=1)[0]


def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangle."""
    if len(factor) <= _SMALL:
        return lapack.dtrtri(factor, lower=1)[0]
    half, inverse = len(factor) // 2, np.zeros(factor.shape, order="F")
    first = inverse[:half, :half] = inverse_factor(factor[:half, :half])
    second = inverse[half:, half:] = inverse_factor(factor[half:, half:])
    across = blas.dtrmm(1.0, first, factor[half:, :half], side=1, lower=1)
    inverse[half:, :half] = blas.dtrmm(-1.0, second, across, lower=1, overwrite_b=1)
    return inverse

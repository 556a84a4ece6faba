"""Dense Cholesky factors without SciPy's checks and copies."""

import numpy as np
from scipy.linalg import blas, lapack

from xspde._types import Array
from xspde.linalg.factor import OUT_OF_PRECISION


def cholesky(matrix: Array) -> Array:
    """The factor, from the lower triangle. It overwrites a column-major ``matrix``."""
    factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError(OUT_OF_PRECISION)
    return factor


def log_determinant(factor: Array) -> float:
    return 2 * float(np.log(factor.diagonal()).sum())


def whiten(factor: Array, columns: Array) -> Array:
    """inverse(factor) columns."""
    return blas.dtrsm(1.0, factor, columns.T, side=1, lower=1, trans_a=1).T


def lower_inverse(factor: Array) -> Array:
    """The lower triangle of the inverse of the matrix that has this factor."""
    return lapack.dpotri(factor, lower=1)[0]

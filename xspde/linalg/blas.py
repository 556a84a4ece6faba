"""SciPy's BLAS and LAPACK for kernels, on column-major blocks given by address.

The routines are linked by name, since numba cannot cache a kernel that holds a raw pointer.
Fortran takes every argument by reference, so each wrapper stages its scalars in ``work``.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from xspde._compile import kernel
from xspde._types import Array

RIGHT, PLAIN, TRANSPOSED, LOWER = map(ord, "RNTL")
# Byte offsets in ``work``: two doubles, eight integers, four characters.
_ALPHA, _BETA, _INT, _CHAR = 0, 8, 16, 48


def _link(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"xspde_{name}", address)
    return types.ExternalFunction(f"xspde_{name}", types.void(*[types.intp] * arguments))


_dgemm = _link("blas", "dgemm", 13)
_dsyrk = _link("blas", "dsyrk", 10)
_dtrsm = _link("blas", "dtrsm", 11)
_dpotrf = _link("lapack", "dpotrf", 5)
_dtrtri = _link("lapack", "dtrtri", 6)


@kernel
def workspace() -> Array:
    return np.zeros(16, dtype=np.int32)


@kernel
def address(array: Array, offset: int) -> int:
    return np.intp(array.ctypes.data) + 8 * np.intp(offset)  # type: ignore[return-value]


@kernel
def gemm(
    work: Array, first: int, second: int, m: int, n: int, k: int, alpha: float,
    a: int, lda: int, b: int, ldb: int, beta: float, c: int, ldc: int,
) -> None:  # fmt: skip
    """C = alpha op(A) op(B) + beta C."""
    reals, letters, p = work.view(np.float64), work.view(np.uint8), address(work, 0)
    reals[0], reals[1] = alpha, beta
    work[4], work[5], work[6], work[7], work[8], work[9] = m, n, k, lda, ldb, ldc
    letters[_CHAR], letters[_CHAR + 1] = first, second
    i = p + _INT
    _dgemm(
        p + _CHAR, p + _CHAR + 1, i, i + 4, i + 8, p + _ALPHA,
        a, i + 12, b, i + 16, p + _BETA, c, i + 20,
    )  # fmt: skip


@kernel
def subtract_outer(work: Array, n: int, k: int, a: int, lda: int, beta: float, c: int) -> None:
    """The lower triangle of C = beta C - A A'."""
    reals, letters, p = work.view(np.float64), work.view(np.uint8), address(work, 0)
    reals[0], reals[1] = -1.0, beta
    work[4], work[5], work[6] = n, k, lda
    letters[_CHAR], letters[_CHAR + 1] = LOWER, PLAIN
    i = p + _INT
    _dsyrk(p + _CHAR, p + _CHAR + 1, i, i + 4, p + _ALPHA, a, i + 8, p + _BETA, c, i)


@kernel
def divide_by_triangle(
    work: Array, transpose: int, m: int, n: int, a: int, lda: int, b: int, ldb: int
) -> None:
    """B = B inverse(op(A)), for lower triangular A."""
    letters, p = work.view(np.uint8), address(work, 0)
    work.view(np.float64)[0] = 1.0
    work[4], work[5], work[6], work[7] = m, n, lda, ldb
    letters[_CHAR], letters[_CHAR + 1] = RIGHT, LOWER
    letters[_CHAR + 2], letters[_CHAR + 3] = transpose, PLAIN
    i, c = p + _INT, p + _CHAR
    _dtrsm(c, c + 1, c + 2, c + 3, i, i + 4, p + _ALPHA, a, i + 8, b, i + 12)


@kernel
def cholesky(work: Array, n: int, a: int, lda: int) -> bool:
    """Overwrite A's lower triangle with its factor; false if it is not positive definite."""
    p = address(work, 0)
    work[4], work[5] = n, lda
    work.view(np.uint8)[_CHAR] = LOWER
    _dpotrf(p + _CHAR, p + _INT, a, p + _INT + 4, p + _INT + 8)
    return work[6] == 0


@kernel
def invert_triangle(work: Array, n: int, a: int, lda: int) -> None:
    """Overwrite a lower triangle with its inverse."""
    letters, p = work.view(np.uint8), address(work, 0)
    work[4], work[5] = n, lda
    letters[_CHAR], letters[_CHAR + 1] = LOWER, PLAIN
    _dtrtri(p + _CHAR, p + _CHAR + 1, p + _INT, a, p + _INT + 4, p + _INT + 8)

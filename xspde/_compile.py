"""The one way in which kernels are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on its first call."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in some containers
        return numba.njit(**options)(function)

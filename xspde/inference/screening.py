"""Finding bad values, and the slices that cannot be fitted. Every model screens here."""

import math

import numpy as np

from xspde._types import Array
from xspde.status import Status

_CODES = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9])
_CODES = np.concatenate([_CODES, [99, 999999, 9999999, 99999999, 32767, 32768, 65535, 2**31]])
_HUGE = 1e15
# A code is a fill value only this many times the others' span away from them.
_ISOLATION = 3.0
# Values within this share of each other are equal but for rounding in double precision.
_ROUNDING = 1e-14
# These leave an estimate, and so give way to a flaw in the values, which may have caused them.
ADVISORY = (
    Status.RANGE_BELOW_MESH,
    Status.RANGE_BEYOND_DOMAIN,
    Status.UNRESOLVED,
    Status.MISFIT_AT_LARGE_SCALES,
)


def find_fill_values(values: Array) -> Array:
    """Mask the entries of one slice that are a conventional code and far from all the others."""
    magnitude = np.abs(values)
    candidates = np.flatnonzero((magnitude >= 98.9) & np.isfinite(magnitude))
    is_fill = np.zeros(values.shape, dtype=bool)
    if candidates.size == 0:
        return is_fill
    size = magnitude.ravel()[candidates]
    coded = size >= _HUGE
    for code in _CODES[(size.min() * 0.999 < _CODES) & (size.max() * 1.001 > _CODES)]:
        coded |= np.abs(size - code) <= 2e-7 * code
    if not coded.any():
        return is_fill
    suspects = values.ravel()[candidates[coded]]
    distinct = np.unique(suspects)
    if np.count_nonzero(np.abs(distinct) >= _HUGE) > 3:  # a field that really is that large
        return is_fill
    is_fill.ravel()[candidates[coded]] = True
    others = values[~is_fill & np.isfinite(values)]
    if others.size == 0:
        return is_fill & (magnitude > 999.5)
    low, high = others.min(), others.max()
    distance = np.maximum(low - distinct, distinct - high)
    # The small codes are also ordinary percentages and pressures, so they need more evidence.
    isolation = np.where(np.abs(distinct) < 1000, _ISOLATION, 1.0)
    far = (distance > isolation * (high - low)) & (distance > 0.2 * np.abs(distinct))
    return is_fill & np.isin(values, distinct[far])


def screen(values: Array) -> tuple[Array, Array]:
    """``(..., entries)`` as float64 with NaN for infinite and fill values, and each row's flaw."""
    values = np.array(values, dtype=float, order="C")
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    flaws = np.zeros(len(rows), dtype=int)
    low, high = (extreme.reduce(rows, axis=1, initial=np.nan) for extreme in (np.fmin, np.fmax))
    # A fill value is large, and either alone or far from the rest, which spares most rows a look.
    with np.errstate(invalid="ignore"):
        size, span = np.maximum(-low, high), high - low
        suspects = np.isinf(size) | ((size > 98) & ((span > 0.15 * size) | (span == 0)))
    for row in np.flatnonzero(suspects):
        for flaw, bad in (
            (Status.FILL_VALUES_IGNORED, find_fill_values(rows[row])),
            (Status.INFINITE_VALUES, np.isinf(rows[row])),
        ):
            if bad.any():
                rows[row, bad], flaws[row] = np.nan, flaw
    return values, flaws.reshape(values.shape[:-1])


def worst_flaw(flaws: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Of those that `screen` gives."""
    is_infinite = np.any(np.equal(flaws, Status.INFINITE_VALUES), axis)
    return np.where(is_infinite, Status.INFINITE_VALUES, np.max(flaws, axis, initial=0))


def final_status(found: Array | int, flaw: Array | int) -> Array:
    """What to report, given what a model ``found`` in values that had this ``flaw``."""
    is_emptied = (found == Status.TOO_FEW_VALUES) & (flaw == Status.INFINITE_VALUES)
    gives_way = np.isin(found, (Status.OK, *ADVISORY)) & (flaw != Status.OK)
    return np.where(gives_way | is_emptied, flaw, found)


def is_constant(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Whether the values that are not NaN, of which there is one at least, are all the same."""
    low, high = (extreme.reduce(values, axis, initial=np.nan) for extreme in (np.fmin, np.fmax))
    return high - low <= _ROUNDING * np.abs(high)


def flat_levels(times: Array, values: Array) -> dict[float, float]:
    """The one value at each time, if ``values`` do not vary in space, and otherwise nothing.

    Both are flat, with an entry for each observation.
    """
    distinct, first, step = np.unique(times, return_index=True, return_inverse=True)
    if times.size < 2 * distinct.size:  # lone values say nothing about space
        return {}
    is_flat = np.allclose(values, values[first][step], rtol=_ROUNDING, atol=0)
    return dict(zip(distinct, values[first], strict=True)) if is_flat else {}


def is_collinear(columns: Array, with_constant: bool = True) -> bool:
    """Whether one of the ``(covariates, values)`` is a combination of the rest and a constant."""
    if not columns.size:
        return False
    centred = columns - with_constant * columns.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    if (norms <= 1e-12 * np.linalg.norm(columns, axis=1, keepdims=True)).any():
        return True
    # Squared in the normal equations, a smaller singular value leaves under four good digits.
    singular = np.linalg.svd(centred / norms, compute_uv=False)
    return bool(singular.size < len(columns) or singular[-1] < 1e-6)

"""Finding the slices that cannot be fitted, and fill values that a file did not declare."""

import numpy as np

from xspde._types import Array
from xspde.status import Status

_CODES = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9])
_CODES = np.concatenate([_CODES, [99, 999999, 9999999, 99999999, 32767, 32768, 65535, 2**31]])
_HUGE = 1e15
# A code is a fill value only this many times the others' span away from them.
_ISOLATION = 3.0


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


def screen(values: Array, fewest: int = 3) -> tuple[Array, Status]:
    """One slice as float64 with its fill values made NaN, and what is wrong with it."""
    values = np.asarray(values, dtype=float)
    if np.isinf(values).any():
        return values, Status.INFINITE_VALUES
    status = Status.OK
    is_fill = find_fill_values(values)
    if is_fill.any():
        values, status = np.where(is_fill, np.nan, values), Status.FILL_VALUES_IGNORED
    if np.count_nonzero(~np.isnan(values)) < max(fewest, 1):
        return values, Status.TOO_FEW_VALUES
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= 1e-14 * abs(high):
        return values, Status.CONSTANT
    return values, status

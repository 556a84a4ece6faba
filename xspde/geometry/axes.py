"""One axis of a rectilinear grid, put in ascending order without repeats."""

from dataclasses import dataclass

import numpy as np

from xspde._types import Array

# Above the rounding of a float32 longitude near 360, which is 3e-5 degrees.
_SAME_MERIDIAN_DEGREES = 1e-4


@dataclass(frozen=True, eq=False)
class Axis:
    """``values`` ascend strictly, and entry ``i`` of the input sits at ``values[index[i]]``."""

    values: Array
    index: Array
    periodic: bool = False


def ordered_axis(coordinate: Array) -> Axis:
    """Sort a Cartesian coordinate or a latitude."""
    values, index = np.unique(np.asarray(coordinate, dtype=float), return_inverse=True)
    return Axis(values, index)


def longitude_axis(longitudes: Array) -> Axis:
    """Sort longitudes eastward from the widest gap, so that a region is never cut in two.

    An axis without such a gap is periodic, and starts at or after 0 whatever the input's order.
    """
    wrapped = (np.asarray(longitudes, dtype=float) + _SAME_MERIDIAN_DEGREES) % 360
    order = np.argsort(wrapped, kind="stable")
    ascending = wrapped[order] - _SAME_MERIDIAN_DEGREES
    steps = np.diff(ascending, prepend=-np.inf)
    is_new = steps > min(_SAME_MERIDIAN_DEGREES, 0.1 * np.median(steps))
    values = ascending[is_new]
    index = np.empty(order.size, dtype=np.intp)
    index[order] = np.cumsum(is_new) - 1

    gaps = np.diff(values, append=values[0] + 360)
    if values.size >= 3 and gaps.max() < 1.5 * np.sort(gaps)[-2] and gaps.max() < 100:
        return Axis(values, index, periodic=True)
    start = (int(gaps.argmax()) + 1) % values.size
    values = np.concatenate([values[start:], values[:start] + 360])
    return Axis(values, (index - start) % values.size)

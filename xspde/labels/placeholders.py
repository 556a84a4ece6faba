"""Longitudes and latitudes that stand for "unknown", such as (0, 0)."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.charts import separation_km
from xspde.labels.positions import Pair, Positions
from xspde.status import warn

# A grid's cyclic columns and its fold at the pole each repeat a true position once.
_MOST_REPEATS = 4
# With fewer other stations than this, one that is far away is no surprise.
_FEWEST_OTHERS = 10


def is_all_zero(ds: xr.Dataset, pair: Pair) -> bool:
    return not any(cf.loaded(ds.variables[name]).any() for name in pair.names)


def without_placeholders(at: Positions, pair: Pair) -> Positions:
    """With NaN for them. Ocean models leave them in the blocks of land that they skip."""
    if at.x.size > 1 and not any(np.nan_to_num(values).any() for values in (at.x, at.y)):
        raise ValueError(
            f"{cf.listed(pair.names)} are all 0, so they give no positions. Drop them and add x "
            "and y with .assign_coords(), or name other coordinates with coords=."
        )
    if at.rectilinear:
        return at
    is_zero = (at.x == 0) & (at.y == 0)
    is_unknown = np.zeros(at.x.size, dtype=bool)
    if len(at.shape) == 2 and min(at.shape) > 1:
        values, counts = np.unique(at.x[(at.x == at.y) & (abs(at.y) < 90)], return_counts=True)
        is_unknown = (at.x == at.y) & np.isin(at.x, values[counts > _MOST_REPEATS])
    if (is_zero & ~is_unknown).any():
        others = np.column_stack([at.x, at.y])[~(is_zero | is_unknown | np.isnan(at.x))]
        others = np.unique(others, axis=0)
        distance = separation_km(others, np.zeros(2))
        if (
            len(others) >= _FEWEST_OTHERS
            and distance.min() > separation_km(others, others[0]).max()
        ):
            warn(
                f"{is_zero.sum()} position(s) in {cf.listed(pair.names)} are exactly (0, 0) and "
                "far from all others: the values there are left out."
            )
            is_unknown |= is_zero
    x, y = (np.where(is_unknown, np.nan, values) for values in (at.x, at.y))
    return replace(at, x=x, y=y)

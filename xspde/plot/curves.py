"""The axis that a curve runs along: times, levels or labels."""

from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.plot.text import label, plain, with_units

_SEASONS = ("DJF", "MAM", "JJA", "SON")
_PRESSURE_UNITS = {"pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar", "decibar"}


def positions(coordinate: xr.DataArray) -> tuple[Array, str]:
    """A coordinate's values in a form that Matplotlib draws, and the label of their axis."""
    values = coordinate.values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h"), with_units(coordinate.name, "h")
    if values.dtype.kind == "O" and cf.holds_dates(coordinate.variable):
        import nc_time_axis  # noqa: F401  (teaches Matplotlib the CF calendars)
    elif values.dtype.kind not in "iufM":
        values = np.array([plain(value) for value in values])
    return values, label(coordinate)


def drawing_order(values: Array) -> Array:
    """Numbers and dates ascend, and labels keep their order. xarray sorts seasons by letter."""
    if values.dtype.kind != "U":
        return np.argsort(values, kind="stable")
    if set(values) <= set(_SEASONS):
        return np.argsort([_SEASONS.index(value) for value in values])
    return np.arange(values.size)


def vertical_direction(coordinate: xr.DataArray) -> str | None:
    """Whether a height, depth or pressure grows "up" or "down". Other coordinates give None."""
    if not cf.is_numeric(coordinate.variable):
        return None
    stated = cf.text(coordinate.variable, "positive").lower()
    if stated in ("up", "down"):
        return stated
    return "down" if is_pressure(coordinate) else None


def is_pressure(coordinate: xr.DataArray) -> bool:
    return cf.text(coordinate.variable, "units").lower() in _PRESSURE_UNITS


def tick_dates(axis: Any, dates: Array) -> None:
    """Give an axis of these ascending values short date labels, if they are dates."""
    if dates.dtype.kind == "M":
        axis.set_major_formatter(mdates.ConciseDateFormatter(axis.get_major_locator()))
    elif dates.dtype.kind == "O" and dates[-1].year - dates[0].year >= 4:
        # nc-time-axis would mark three or four years, and no round ones.
        first, last = dates[0].year, dates[-1].year
        years = MaxNLocator(8, steps=[1, 2, 5, 10], integer=True).tick_values(first, last)
        years = [int(year) for year in years if first <= year <= last + 1]
        new_year = dates[0].replace(month=1, day=1, hour=0, minute=0, second=0)
        axis.set_ticks([new_year.replace(year=year) for year in years], map(str, years))

"""Splitting a field into the slices that panels show, and laying the panels out."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xspde._types import Array
from xspde.inference.screening import find_fill_values
from xspde.labels import conventions as cf
from xspde.labels.space import Space
from xspde.plot.text import plain, selection_title, value_text
from xspde.status import warn

_MOST_PANELS = 64


@dataclass(frozen=True, eq=False)
class Slices:
    """``values`` has one row for each panel, in reading order, flattened like the sites."""

    values: Any
    titles: list[str]
    columns: int
    heading: str


def slices_of(
    array: xr.DataArray,
    space: Space,
    col: Hashable | None = None,
    row: Hashable | None = None,
    col_wrap: int | None = None,
) -> Slices:
    """Load the slices of a field that ``col`` and ``row`` spread over panels."""
    facets = [dim for dim in (row, col) if dim is not None]
    others = [dim for dim in array.dims if dim not in space.dims]
    if len(set(facets) & set(others)) < len(facets):
        raise ValueError(
            f"col= and row= take different dimensions from: {cf.listed(others)}; "
            f"got {cf.listed(facets)}."
        )
    if col_wrap is not None and (col is None or row is not None or col_wrap < 1):
        raise ValueError("col_wrap= is a positive number of columns, for col= without row=.")
    if extra := [dim for dim in others if dim not in facets and array.sizes[dim] != 1]:
        selection = ", ".join(f"{dim}=0" for dim in extra)
        raise ValueError(
            f"{array.name!r} also varies along {cf.listed(extra)}. Select one slice with "
            f".isel({selection}), or make panels with col= or row=, as in row={extra[0]!r}."
        )
    shape = [array.sizes[dim] for dim in facets]
    if not 0 < np.prod(shape) <= _MOST_PANELS:
        raise ValueError(
            f"That would be {np.prod(shape)} panels, and a figure holds 1 to {_MOST_PANELS}. "
            f"Select some, as with .isel({facets[-1]}=slice(6))."
        )
    array = array.squeeze([dim for dim in others if dim not in facets])
    values = np.array(array.transpose(*facets, *space.dims).values, dtype=float)
    values = values.reshape(-1, space.sites.size)
    _blank_unusable(values, array.name)
    titles = [
        ", ".join(_panel_title(array[dim][i]) for dim, i in zip(facets, index, strict=True))
        for index in np.ndindex(*shape)
    ]
    columns = min(col_wrap or _MOST_PANELS, 1 if col is None else array.sizes[col])
    return Slices(values, titles, columns, selection_title(array, skip=space.variables))


def _panel_title(value: xr.DataArray) -> str:
    """A word such as "DJF" explains itself, but a number needs its coordinate's name."""
    return plain(value.item()) if isinstance(value.item(), str) else value_text(value)


def _blank_unusable(values: Array, name: Hashable) -> None:
    """One fill value would squeeze all the data into one colour."""
    is_fill = np.array([find_fill_values(row) for row in values])
    if is_fill.any():
        warn(
            f"{name!r} holds what look like undeclared fill values, such as "
            f"{values[is_fill][0]:g}: they are left blank."
        )
    values[is_fill | np.isinf(values)] = np.nan


def is_signed(values: Array) -> bool:
    """Whether a field lies well to both sides of zero, and so suits a diverging scale.

    A few frosty peaks, or rain a little below zero, would leave half of such a scale unused.
    """
    low, high = np.percentile(values, [5, 95])
    return bool(min(-low, high) > 0.2 * max(-low, high))


def given_axes(ax: Any, count: int) -> list[Any]:
    """The user's ``ax`` as a list, with one for each panel."""
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panel(s), but ax= holds {len(axes)}.")
    return axes


def make_panels(
    count: int,
    columns: int,
    aspect: float,
    projection: Any,
    ax: Any,
    figsize: tuple[float, float] | None,
) -> list[Any]:
    """``count`` axes of the given height over width: those in ``ax``, or a new figure's."""
    if ax is not None:
        return given_axes(ax, count)
    rows = -(-count // columns)
    if figsize is None:
        # In inches. A wider figure would have tiny labels once it is shrunk to a page.
        total = 9.5 if columns < 4 else 13
        width = min(9.0 if aspect < 0.6 else 6.5, total / columns, 5.5 / aspect)
        width = max(min(width, 12 / rows / aspect), 2.0)
        below = has_bar_below(aspect, rows, columns)
        figsize = (
            max(columns * (width + 0.15) + (0.7 if below else 1.8), 5.0),
            rows * (width * aspect + 0.35) + 0.4 + 0.7 * below + 0.3 * (count > 1),
        )
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06, compress=True)
    figure = plt.figure(figsize=figsize, layout=layout)
    return [figure.add_subplot(rows, columns, i + 1, projection=projection) for i in range(count)]


def has_bar_below(aspect: float, rows: int, columns: int) -> bool:
    """Whether the panels together are too low for a colour bar and its label beside them."""
    return aspect * rows / columns < 0.36


def set_titles(axes: list[Any], slices: Slices, own_figure: bool, keyed: bool = False) -> None:
    """Title each panel, and the figure. A ``keyed`` panel keeps its right corner for a key."""
    titles = slices.titles if any(slices.titles) else [slices.heading]
    for ax, title in zip(axes, titles, strict=True):
        title = title or " " * keyed  # A blank title makes room for the key.
        # A fixed height, since cartopy's hidden labels can push an automatic one off the page.
        ax.set_title(title, fontsize="medium", loc="left" if keyed else "center", y=1.0)
    if own_figure and any(slices.titles) and slices.heading:
        axes[0].figure.suptitle(slices.heading, fontsize="medium")

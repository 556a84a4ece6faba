"""Maps of a field, its standard deviation, the wind, and data beside their prediction."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.ticker import ScalarFormatter

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.fields import field_names
from xspde.labels.reading import as_declared
from xspde.labels.space import Space, as_dataset, find_space
from xspde.labels.vectors import find_vectors
from xspde.plot.arrows import Arrows, as_drawn
from xspde.plot.canvas import Canvas
from xspde.plot.cells import Cells
from xspde.plot.panels import (
    Slices,
    given_axes,
    has_bar_below,
    is_signed,
    make_panels,
    set_titles,
    slices_of,
)
from xspde.plot.text import label, plain, require_same_units, typeset, with_units

_FACETS = ("col", "row", "col_wrap")
# Light enough at the top for black arrows and coastlines.
_SPEED_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.68, 256)), "wind_speed")
_SD_COLOURS = ListedColormap(colormaps["magma_r"](np.linspace(0.0, 0.75, 256)), "sd")
_MASK_COLOURS = ListedColormap(["0.93", "tab:orange"], "mask")


@dataclass(frozen=True)
class _Drawn:
    axes: list[Any]
    artists: list[Any]
    canvas: Canvas


def field(ds: xr.Dataset, name: Hashable | None, coords: Any = None, **options: Any) -> Any:
    name = one_field(ds, name, coords)
    space = find_space(ds, name, coords)
    slices = slices_of(ds[name], space, **_take(options, _FACETS))
    known = slices.values[~np.isnan(slices.values)]
    is_mask = ds[name].dtype == bool or str(name).endswith("_region")
    is_mask = is_mask and bool(np.isin(known, (0, 1)).all())
    drawn = _draw([space], slices, label(ds[name], 40), is_mask=is_mask, **options)
    return _result(drawn.artists, slices)


def sd(ds: xr.Dataset, name: Hashable | None, coords: Any = None, **options: Any) -> Any:
    available = [other for other in ds.data_vars if str(other).endswith("_sd")]
    if not available:
        raise ValueError(
            "There is no standard deviation here. Use the Dataset that .spde.predict() or "
            ".spde.smooth() returned, which holds a 'name_sd' for each field."
        )
    if name is None and len(available) > 1:
        names = [str(other).removesuffix("_sd") for other in available]
        raise ValueError(f"Name one of {cf.listed(names)}, as in .spde.plot.sd({names[0]!r}).")
    name = available[0] if name is None else f"{name}_sd" if f"{name}_sd" in ds else name
    if name not in available:
        raise ValueError(f"{name!r} has no standard deviation; there are {cf.listed(available)}.")
    if find_space(ds, name, coords).pair.y is not None:
        options.setdefault("cmap", _SD_COLOURS)
    return field(ds, name, coords, **options)


def wind(
    ds: xr.Dataset, u: Hashable, v: Hashable, coords: Any = None, arrows: int = 24, **options: Any
) -> Any:
    if arrows < 1:
        raise ValueError(f"arrows= is the number of arrows across the map, not {arrows!r}.")
    stated = _take(options, ("speed", "direction", "convention", "grid_relative"))
    found = find_vectors(ds, u, v, **stated)
    space = find_space(found.as_dataset(), found.name, coords)
    if space.pair.y is None:
        raise ValueError("Wind vectors need two horizontal coordinates: name them with coords=.")
    facets = _take(options, _FACETS)
    us, vs = (slices_of(part, space, **facets) for part in as_drawn(found, space, coords))
    speed = replace(us, values=np.hypot(us.values, vs.values))
    general = ("projection", "ax", "figsize", "cmap", "norm", "vmin", "vmax", "robust")
    shading = _take(options, (*general, "add_colorbar"))
    shading.setdefault("cmap", _SPEED_COLOURS)
    if "norm" not in shading:
        shading.setdefault("vmin", 0.0)
    bar_label = with_units(f"{found.quantity.noun.capitalize()} speed", found.units)
    drawn = _draw([space], speed, bar_label, keyed=True, **shading)

    moving = speed.values[speed.values > 0]
    fastest = np.percentile(moving, 98) if moving.size else 1.0
    count = max(1, round(arrows / speed.columns**0.4))
    pen = Arrows(drawn.canvas, count, fastest)
    quivers = [
        pen.draw(ax, *components, **options)
        for ax, *components in zip(drawn.axes, us.values, vs.values, strict=True)
    ]
    if keyed := [quiver for quiver in quivers[speed.columns - 1 :] if quiver.N]:
        pen.add_key(keyed[0], plain(typeset(found.units)))
    return _result(quivers, speed)


def compare(
    ds: xr.Dataset,
    prediction: Any,
    name: Hashable | None,
    coords: Any = None,
    row: Hashable | None = None,
    **options: Any,
) -> Any:
    if not isinstance(prediction, xr.Dataset | xr.DataArray) or (
        "xspde_format_version" in prediction.attrs
    ):
        raise TypeError(
            "compare takes the result of .spde.predict() first, then a variable's name."
        )
    if _take(options, _FACETS):
        raise ValueError("compare uses its columns for data and prediction: facet with row=.")
    predicted = as_declared(as_dataset(prediction))
    shared = [other for other in predicted.data_vars if other in ds.data_vars]
    name = one_field(ds, shared[0] if name is None and len(shared) == 1 else name, coords)
    if isinstance(prediction, xr.DataArray):
        twin = next(iter(predicted.data_vars))
    else:
        twin = name
        cf.require_variable(predicted, name, "predicted variable")
    own_coords = {key: n for key, n in (coords or {}).items() if n in predicted.variables}
    spaces = [find_space(ds, name, coords), find_space(predicted, twin, own_coords)]
    data, estimate = ds[name], _matching(predicted[twin], ds[name], spaces)
    require_same_units(data, estimate)
    pair = [slices_of(array, s, row=row) for array, s in zip((data, estimate), spaces, strict=True)]
    values = [part.values[i] for i in range(len(pair[0].titles)) for part in pair]
    titles = [
        f"{kind}, {title}" if title else kind
        for title in pair[0].titles
        for kind in ("Data", "Prediction")
    ]
    slices = Slices(values, titles, 2, pair[0].heading)
    return _draw(spaces, slices, label(data, 40), **options).axes[0].figure


def _matching(estimate: xr.DataArray, data: xr.DataArray, spaces: list[Space]) -> xr.DataArray:
    """The part of a prediction that is about the same times, levels and members as the data."""
    for key, coordinate in data.coords.items():
        if key not in estimate.coords or any(key in space.variables for space in spaces):
            continue
        theirs = estimate[key]
        if key in estimate.dims and key not in spaces[1].dims:
            if theirs.variable.equals(coordinate.variable):
                continue
            if coordinate.ndim <= 1 and np.isin(coordinate.values, theirs.values).all():
                estimate = estimate.sel({key: coordinate.values})
                continue
        elif theirs.size != 1 or coordinate.size != 1:
            continue
        if not theirs.variable.squeeze().equals(coordinate.variable.squeeze()):
            raise ValueError(f"The prediction lacks the data's {key!r}: select the same in both.")
    return estimate


def one_field(ds: xr.Dataset, name: Hashable | None, coords: Any) -> Hashable:
    """``name``, verified, or the only field that is not another's sd or weight."""
    names = field_names(ds, name, coords)
    names = [n for n in names if not any(n in (f"{o}_sd", f"{o}_weight") for o in names)]
    if len(names) > 1:
        raise ValueError(f"Name one variable of {cf.listed(names)}, as in ({names[0]!r}).")
    return names[0]


def _take(options: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: options.pop(key) for key in keys if key in options}


def _result(artists: list[Any], slices: Slices) -> Any:
    return artists[0].figure if any(slices.titles) else artists[0]


def _draw(
    spaces: list[Space],
    slices: Slices,
    bar_label: str,
    *,
    keyed: bool = False,
    is_mask: bool = False,
    projection: Any = None,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
    add_colorbar: bool = True,
    **style: Any,
) -> _Drawn:
    """Draw each slice in a panel. The panels take their spaces in turn from ``spaces``."""
    count, columns = len(slices.titles), slices.columns
    given = [None] * count if ax is None else given_axes(ax, count)
    # The last space sets the projection: that of a prediction, if there is one.
    main = Canvas(spaces[-1], projection, given[0])
    made = {(id(spaces[-1]), main.projection): Cells(main)}
    cells = []
    for index, panel in enumerate(given):
        space = spaces[index % len(spaces)]
        chosen = main.projection if panel is None else getattr(panel, "projection", None)
        if (id(space), chosen) not in made:
            made[id(space), chosen] = Cells(Canvas(space, chosen, panel))
        cells.append(made[id(space), chosen])
    view = cells[len(spaces) - 1].view
    if len(spaces) > 1 and cells[0].canvas.projection == cells[1].canvas.projection:
        own = cells[0].view
        if cells[0].kind == "dots" != cells[1].kind:  # Just room for a dot at the grid's edge.
            xy = cells[0].canvas.xy
            room = 0.02 * np.ptp(view, axis=0).max()
            own = np.concatenate([xy - room, xy + room])
        corners = np.concatenate([own, view])
        view = cells[0].view = cells[1].view = main.view(corners, margin=0)
    aspect = main.aspect(view)
    axes = make_panels(count, columns, aspect, main.projection, ax, figsize)

    is_curve = cells[0].kind == "curve"
    colours, extend = ({}, "neither") if is_curve else _colours(slices.values, style, is_mask)
    artists = []
    for index, (panel, shapes, values) in enumerate(zip(axes, cells, slices.values, strict=True)):
        artists.append(shapes.draw(panel, values, **colours | style))
        left = ax is not None or index % columns == 0
        shapes.canvas.decorate(panel, left, ax is not None or index + columns >= count)
        if is_curve and left:
            panel.set_ylabel(bar_label)
        if is_curve and index and ax is None:
            panel.sharey(axes[0])
    set_titles(axes, slices, ax is None, keyed)
    if add_colorbar and not is_curve:
        below = has_bar_below(aspect, -(-count // columns), columns)
        placement = {"location": "bottom", "shrink": 0.6} if below else {"location": "right"}
        bar = axes[0].figure.colorbar(
            artists[0], ax=axes, label=bar_label, extend=extend, aspect=30, pad=0.03, **placement
        )
        if colours["cmap"] is _MASK_COLOURS:
            bar.set_ticks([0, 1], labels=["no", "yes"])
        elif isinstance(bar.formatter, ScalarFormatter):  # A vorticity has too many zeros to read.
            bar.formatter.set_powerlimits((-3, 7))
            bar.formatter.set_useMathText(True)
    return _Drawn(axes, artists, main)


def _colours(
    panels: Sequence[Array] | Array, style: dict[str, Any], is_mask: bool
) -> tuple[dict[str, Any], Any]:
    """Take the colour keywords from ``style``; give one scale for all panels, and its ends."""
    values = np.concatenate([values[np.isfinite(values)] for values in panels])
    values = values if values.size else np.array([0.0, 1.0])
    cmap, norm, vmin, vmax = (style.pop(key, None) for key in ("cmap", "norm", "vmin", "vmax"))
    low, high = np.percentile(values, [2, 98] if style.pop("robust", False) else [0, 100])
    if is_mask and all(option is None for option in (cmap, norm, vmin, vmax)):
        return {"cmap": _MASK_COLOURS, "norm": BoundaryNorm([-0.5, 0.5, 1.5], 2)}, "neither"
    if norm is not None:
        if not isinstance(norm, Normalize) or vmin is not None or vmax is not None:
            raise ValueError(
                "norm= takes a matplotlib.colors.Normalize, with its own vmin and vmax."
            )
        norm.autoscale_None(values)
    else:
        if is_signed(values) and vmin is None and vmax is None:
            low, high = -max(-low, high), max(-low, high)
        norm = Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
        if cmap is None and norm.vmin == -norm.vmax != 0:  # type: ignore[operator]
            cmap = "RdBu_r"
    ends = int(values.min() < norm.vmin) + 2 * int(values.max() > norm.vmax)
    return {"cmap": cmap, "norm": norm}, ("neither", "min", "max", "both")[ends]

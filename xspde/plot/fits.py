"""A fit's parameters: along one dimension with their bands, and as posterior densities."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from numpy.polynomial import Polynomial
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.fit_format import check_fit
from xspde.plot.curves import drawing_order, is_pressure, positions, tick_dates, vertical_direction
from xspde.plot.panels import given_axes
from xspde.plot.text import plain_log_ticks, selection_title, value_text, with_units

_MOST_CURVES = 12
_OWN_DIMS = ("parameter", "statistic", "probability")
_NOT_IN_TITLES = ("variable", "variable_units", *_OWN_DIMS)
_DOUBTFUL: dict[str, Any] = {"marker": "x", "color": "0.15", "ms": 5, "mew": 0.8, "ls": ""}

Size = tuple[float, float] | None


def parameters(fit: Any, names: str | Sequence[str] | None, ax: Any, figsize: Size) -> Any:
    fit, chosen = _prepared(fit, names)
    others = [dim for dim in fit["status"].dims if dim != "variable"]
    times = [dim for dim in others if cf.is_time_dim(fit, dim, {})]
    along = max(times or others, key=lambda dim: fit.sizes[dim], default="variable")
    curves = _curves(fit, [dim for dim in fit["status"].dims if dim != along])
    x, x_label = positions(fit[along])
    order = drawing_order(x)
    direction = vertical_direction(fit[along])
    upright = direction is not None
    if upright:
        size = (2.0 + 2.8 * len(chosen), 4.8)
        axes = _axes(len(chosen), len(chosen), ax, figsize or size, sharey=True)
    else:
        axes = _axes(len(chosen), 1, ax, figsize or (8.5, 1.4 + 1.7 * len(chosen)), sharex=True)
    ordered = [curve.isel({along: order}) for _, curve in curves]
    for name, panel in zip(chosen, axes, strict=True):
        handles = [_draw_band(panel, x[order], curve, name, upright) for curve in ordered]
        value_axis = panel.xaxis if upright else panel.yaxis
        value_axis.set_label_text(_parameter_label(fit, name, 30 if upright else 18))
        if name.endswith("range") and _spans_a_decade(fit, name):
            (panel.set_xscale if upright else panel.set_yscale)("log")
            plain_log_ticks(value_axis)
        if upright and is_pressure(fit[along]) and 0 < 10 * x.min() <= x.max():
            panel.set_yscale("log")  # as height goes
            plain_log_ticks(panel.yaxis)
        panel.grid(alpha=0.3)
        panel.yaxis.set_inverted(direction == "down")
        if x.dtype.kind == "U":
            panel.set_xlim(-0.5, x.size - 0.5)
        tick_dates(panel.xaxis, x[order])
    (axes[0].set_ylabel if upright else axes[-1].set_xlabel)(x_label)
    texts = [text for text, _ in curves]
    medians = fit["posterior"].sel(parameter=chosen, statistic="median")
    if ((fit["status"] != 0) & medians.notnull()).any():
        handles.append(Line2D([], [], **_DOUBTFUL))
        texts.append("status is not 0")
    return _finish(fit, axes, ax is None, handles, texts, "Median and 95% interval")


def _draw_band(panel: Any, x: Array, fit: xr.Dataset, name: str, upright: bool) -> Line2D:
    """One parameter's median and interval along ``x``, which runs up the panel if ``upright``."""
    low, median, high = (
        fit["posterior"].sel(parameter=name, statistic=key).values
        for key in ("q025", "median", "q975")
    )
    is_joined = x.dtype.kind != "U" and x.size > 1
    marker = "o" if x.size <= 30 else "." if np.isnan(median).any() else ""
    points = (median, x) if upright else (x, median)
    (line,) = panel.plot(*points, marker=marker, ms=3 if is_joined else 6, ls="-" * is_joined)
    if is_joined:
        fill = panel.fill_betweenx if upright else panel.fill_between
        fill(x, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
    else:
        (panel.hlines if upright else panel.vlines)(x, low, high, color=line.get_color())
    if (doubtful := (fit["status"].values != 0) & np.isfinite(median)).any():
        panel.plot(*(part[doubtful] for part in points), **_DOUBTFUL)
    return line


def _spans_a_decade(fit: xr.Dataset, name: str) -> bool:
    """Whether the longest intervals would flatten the medians on a linear scale."""
    ends = fit["posterior"].sel(parameter=name, statistic=["q025", "q975"])
    return bool(0 < 10 * ends.min() < ends.max())


def posterior(fit: Any, names: str | Sequence[str] | None, ax: Any, figsize: Size) -> Any:
    fit, chosen = _prepared(fit, names)
    if "quantiles" not in fit:
        raise ValueError("This fit has lost its 'quantiles', from which densities are drawn.")
    curves = _curves(fit, list(fit["status"].dims))
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    figsize = figsize or (4.0 * columns + 0.5, 0.9 + 2.6 * -(-len(chosen) // columns))
    axes = _axes(len(chosen), columns, ax, figsize)
    colours = plt.rcParams["axes.prop_cycle"].by_key().get("color", ["k"])
    styles = [
        {"color": colours[i % len(colours)], "linestyle": "-" if i < len(colours) else "--"}
        for i in range(len(curves))
    ]
    for name, panel in zip(chosen, axes, strict=True):
        for (_, curve), style in zip(curves, styles, strict=True):
            quantiles = curve["quantiles"].sel(parameter=name).values
            if np.isfinite(quantiles).all() and quantiles[-1] > quantiles[0]:
                x, height = density(fit["probability"].values, quantiles)
                panel.plot(x, height, **style)
                panel.fill_between(x, height, color=style["color"], alpha=0.15, linewidth=0)
            elif np.isfinite(median := quantiles[quantiles.size // 2]):
                panel.axvline(median, **style)
        panel.set(xlabel=_parameter_label(fit, name, 40), ylabel="density", ylim=(0, None))
        panel.locator_params(nbins=5)
        panel.ticklabel_format(scilimits=(-3, 5))
    handles = [Line2D([], [], **style) for style in styles]
    return _finish(fit, axes, ax is None, handles, [text for text, _ in curves], "Posterior")


def density(probabilities: Array, quantiles: Array) -> tuple[Array, Array]:
    """Points on the density that has these quantiles: p(x) = phi(z) / x'(z) at normal scores z."""
    scores = ndtri(probabilities)
    z = np.linspace(scores[0], scores[-1], 241)
    in_logs = quantiles[0] > 0
    values = np.log(quantiles) if in_logs else quantiles
    # A polynomial irons out the noise of quantiles that come from draws, if it still ascends.
    curve = Polynomial.fit(scores, values, 5, w=np.exp(-(scores**2) / 8))
    x, slope = curve(z), curve.deriv()(z)
    if slope.min() <= 0 or np.abs(curve(scores) - values).max() > 0.05 * np.ptp(values):
        x = PchipInterpolator(scores, values)(z)
        slope = np.interp(z, scores, np.gradient(values, scores))
    if in_logs:
        x = np.exp(x)
        slope = slope * x
    return x, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / np.where(slope > 0, slope, np.nan)


def _prepared(fit: Any, names: str | Sequence[str] | None) -> tuple[xr.Dataset, list[str]]:
    check_fit(fit)
    for dim in ("variable", "parameter"):
        if dim not in fit["posterior"].dims:
            fit = fit.expand_dims(dim) if dim == "variable" else _with_parameter_dim(fit)
    known = [str(name) for name in fit["parameter"].values]
    chosen = [names] if isinstance(names, str) else list(known if names is None else names)
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"Choose parameters from {cf.listed(known)}; got {names!r}.")
    lone = [dim for dim in fit["status"].dims if fit.sizes[dim] == 1 and dim != "variable"]
    fit = fit.squeeze(lone).compute()
    if names is None:
        medians = fit["posterior"].sel(statistic="median", drop=True)
        sds = fit["posterior"].sel(statistic="sd", drop=True)
        is_free = medians.notnull() & (sds != 0)
        chosen = [name for name in known if is_free.sel(parameter=name).any()] or known
    return fit, chosen


def _with_parameter_dim(fit: xr.Dataset) -> xr.Dataset:
    parts = {key: fit[key].expand_dims("parameter") for key in ("posterior", "quantiles")}
    return fit.drop_vars("parameter").assign(parts)


def _curves(fit: xr.Dataset, dims: list[Hashable]) -> list[tuple[str, xr.Dataset]]:
    """One legend entry and selection for each combination along ``dims``."""
    shape = [fit.sizes[dim] for dim in dims]
    if not 0 < np.prod(shape) <= _MOST_CURVES:
        longest = max(dims, key=lambda dim: fit.sizes[dim])
        raise ValueError(
            f"That would be {np.prod(shape)} curves along {cf.listed(dims)}, and a plot holds 1 to "
            f"{_MOST_CURVES}. Select fewer, as with .isel({longest}=0)."
        )
    units_differ = len(set(fit["variable_units"].values.ravel())) > 1
    curves = []
    for index in np.ndindex(*shape):
        curve = fit.isel(dict(zip(dims, index, strict=True)))
        texts = [value_text(curve[dim]) for dim in dims if dim != "variable"]
        if "variable" in dims:
            units = curve["variable_units"].item() if units_differ else None
            texts.insert(0, with_units(curve["variable"].item(), units))
        curves.append((", ".join(texts), curve))
    return curves


def _parameter_label(fit: xr.Dataset, name: str, width: int) -> str:
    return with_units(name, cf.stated_units(fit[name].variable) if name in fit else None, width)


def _axes(count: int, columns: int, ax: Any, figsize: Size, **shared: Any) -> list[Any]:
    if ax is not None:
        return given_axes(ax, count)
    _, grid = plt.subplots(
        -(-count // columns),
        columns,
        figsize=figsize,
        squeeze=False,
        layout="constrained",
        **shared,
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def _finish(
    fit: xr.Dataset, axes: list[Any], own: bool, handles: list[Any], texts: list[str], title: str
) -> Any:
    figure = axes[0].figure
    entries = [(handle, text) for handle, text in zip(handles, texts, strict=True) if text]
    if len(entries) == 1 and own:  # One curve needs no legend.
        title = f"{entries[0][1]}: {title[0].lower()}{title[1:]}"
    elif entries and own:
        columns = int(np.clip(figure.get_figwidth() * 11 // (max(map(len, texts)) + 8), 1, 6))
        figure.legend(
            *zip(*entries, strict=True), loc="outside lower center", ncols=columns, frameon=False
        )
    elif entries:
        axes[0].legend(*zip(*entries, strict=True), fontsize="small")
    if own:
        selection = selection_title(fit["status"], skip=_NOT_IN_TITLES)
        figure.suptitle(f"{title}\n{selection}".strip(), fontsize="medium")
    return figure

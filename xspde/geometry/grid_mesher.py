"""The default mesh of a rectilinear grid or a line: its own nodes, and a graded buffer."""

import numpy as np

from xspde._types import Array
from xspde.geometry.axes import longitude_axis, ordered_axis
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import KM_PER_DEGREE, Sizing, known_points

_GROWTH = 1.7
# Longer cells than this power of ten, to the 1/(2 alpha), would exhaust double precision.
_DIGITS_OF_GRADING = 11
_REFINED_NODES = 60_000
_POLE_DEGREES = 1e-4


def line_mesh(sites: Sites, sizing: Sizing) -> Lattice:
    x = np.unique(known_points(sites)[:, 0])
    steps = np.diff(x)
    # Nodes are cheap on a line, so it is refined well past what is asked.
    edge = min(np.median(steps), np.ptp(x) / 100, sizing.resolution / 2)
    edge = max(edge, np.ptp(x) / max(_REFINED_NODES, 4 * x.size))
    if steps.min() < 0.5 * np.median(steps):  # irregular, so the data lie between nodes
        x, edge = x[[0, -1]], edge / 4
    x = _subdivide(x, edge)
    reach = _span(sizing.targets.x) if sizing.targets is not None else None
    longest = edge * 10 ** (_DIGITS_OF_GRADING / (2 * sizing.alpha))
    wide = _widen(x, sizing.buffer, longest, reach, sizing.resolution / 2, growth=1.3)
    return Lattice("line", wide, np.zeros(1))


def grid_mesh(
    sites: Sites, sizing: Sizing, halve: bool = False, growth: float = _GROWTH
) -> Lattice:
    """With ``halve``, there is a node between each two of the grid's as well. Each cell of the
    buffer is ``growth`` times the one before."""
    on_sphere = sites.manifold == "sphere"
    columns = longitude_axis(sites.x) if on_sphere else ordered_axis(sites.x)
    x, y = columns.values, ordered_axis(sites.y).values
    x_unit = y_unit = 1.0
    if on_sphere:
        y = np.unique(np.where(np.abs(y) > 90 - _POLE_DEGREES, np.sign(y) * 90, y))
        y_unit = KM_PER_DEGREE
        x_unit = KM_PER_DEGREE * max(np.cos(np.radians((y[0] + y[-1]) / 2)), 0.05)
    if columns.periodic:
        x = np.append(x, x[0] + 360)
        even = np.linspace(x[0], x[-1], x.size)
        if np.abs(x - even).max() < 1e-3 * (even[1] - even[0]):  # only rounded, as in float32
            x = even

    x_step, y_step = np.median(np.diff(x)) * x_unit, np.median(np.diff(y)) * y_unit
    affordable = np.sqrt(np.ptp(x) * x_unit * np.ptp(y) * y_unit / _REFINED_NODES)
    resolution = max(sizing.resolution, 1.5 * affordable)
    if halve:
        x, y = (np.interp(np.arange(2 * a.size - 1) / 2, np.arange(a.size), a) for a in (x, y))
    # A hole in an axis is bridged, and cells too coarse for the range are split.
    x = _subdivide(x, min(2.5 * x_step, max(resolution, x_step / 4)) / x_unit)
    y = _subdivide(y, min(2.5 * y_step, max(resolution, y_step / 4)) / y_unit)
    longest = min(x_step, y_step) * 10 ** (_DIGITS_OF_GRADING / (2 * sizing.alpha))

    x_reach = y_reach = None
    if (targets := sizing.targets) is not None:
        west = (x[0] + x[-1]) / 2 - 180
        x_reach = _span((targets.x - west) % 360 + west if on_sphere else targets.x)
        y_reach = _span(targets.y)
    wide_y = _widen(
        y, sizing.buffer / y_unit, longest / y_unit, y_reach, resolution / y_unit, growth
    )
    wide_x = _widen(
        x, sizing.buffer / x_unit, longest / x_unit, x_reach, resolution / x_unit, growth
    )
    if not on_sphere:
        return Lattice("plane", wide_x, wide_y)
    wide_y = _cut_at(wide_y, y, -90.0, 90.0)
    if columns.periodic:
        return Lattice("sphere", x[:-1], wide_y, periodic=True)
    west = (x[0] + x[-1]) / 2 - 180
    if wide_x[0] > west and wide_x[-1] < west + 360:
        return Lattice("sphere", wide_x, wide_y)
    closed = _cut_at(np.concatenate([[west - 360], wide_x, [west + 720]]), x, west, west + 360)
    return Lattice("sphere", closed[:-1], wide_y, periodic=True)


def _span(values: Array) -> tuple[float, float] | None:
    known = values[~np.isnan(values)]
    return (known.min(), known.max()) if known.size else None


def _subdivide(nodes: Array, longest: float) -> Array:
    parts = np.ceil(np.diff(nodes) / longest - 0.02).clip(1).astype(int)
    place = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(place[-1] + 1), place, nodes)


def _widen(
    nodes: Array,
    width: float,
    longest: float,
    reach: tuple[float, float] | None,
    resolution: float,
    growth: float,
) -> Array:
    """Add growing steps at both ends. They stay within ``resolution`` as far out as ``reach``."""
    fine = (nodes[0] - reach[0], reach[1] - nodes[-1]) if reach else (0.0, 0.0)
    sides = []
    for step, fine_until in zip(np.diff(nodes)[[0, -1]], fine, strict=True):
        offsets = [0.0]
        finest = max(resolution, step, width / 100)
        while offsets[-1] < width:
            offsets.append(offsets[-1] + step)
            cap = finest if offsets[-1] < fine_until + step else max(longest, step)
            step = min(step * growth, cap)
        # Ending exactly at the width keeps the mesh a continuous function of the grid.
        if len(offsets) > 3 and width - offsets[-2] < offsets[-2] - offsets[-3]:
            offsets.pop()
        offsets[-1] = max(width, offsets[1])
        sides.append(np.array(offsets[1:]))
    return np.concatenate([nodes[0] - sides[0][::-1], nodes, nodes[-1] + sides[1]])


def _cut_at(wide: Array, own: Array, low: float, high: float) -> Array:
    """End an axis at whichever of ``low`` and ``high`` it passes, leaving no sliver of a cell."""
    steps = np.diff(wide)
    margin = 0.4 * np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    is_own = (wide >= own[0]) & (wide <= own[-1])
    keep = (
        (is_own | ((wide > low + margin) & (wide < high - margin))) & (wide > low) & (wide < high)
    )
    return np.concatenate([[low][: int(not keep[0])], wide[keep], [high][: int(not keep[-1])]])

"""The area that each site stands for, in any one unit. It is zero where a position is unknown."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError

from xspde._types import Array
from xspde.geometry.axes import Axis, longitude_axis, ordered_axis
from xspde.geometry.sites import Sites, embed


def site_areas(sites: Sites, shape: tuple[int, ...]) -> Array:
    """``(sites.size,)``. A grid's cells reach half way to their neighbours; on a line, lengths."""
    if sites.rectilinear:
        is_sphere = sites.manifold == "sphere"
        along_x = _widths((longitude_axis if is_sphere else ordered_axis)(sites.x))
        return np.outer(_widths(ordered_axis(sites.y), is_sphere), along_x).ravel()
    positions = embed(sites.points(), sites.manifold)
    known, areas = ~np.isnan(positions).any(axis=1), np.zeros(sites.size)
    if sites.manifold == "line":
        areas[known] = _widths(ordered_axis(sites.x[known]))
    elif len(shape) == 2 and min(shape) > 1:
        areas = _curvilinear(_in_space(positions).reshape(*shape, 3)).ravel()
    else:
        areas[known] = _scattered(positions[known])
    return areas


def _widths(axis: Axis, is_latitude: bool = False) -> Array:
    """A repeated position shares its cell."""
    values = axis.values
    if values.size == 1:
        return np.ones(axis.index.size)
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    if axis.periodic:
        padded[[0, -1]] = values[-1] - 360, values[0] + 360
    edges = (padded[:-1] + padded[1:]) / 2
    if is_latitude:
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    return (np.diff(edges) / np.bincount(axis.index))[axis.index]


def _in_space(positions: Array) -> Array:
    return np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])])


def _curvilinear(positions: Array) -> Array:
    sides = []
    for axis in (0, 1):
        steps = np.diff(positions, axis=axis, prepend=np.nan, append=np.nan)
        before, after = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
        short, long = np.sort(np.linalg.norm([before, after], axis=-1), axis=0)[..., None]
        nearer = np.where(np.linalg.norm(before, axis=-1, keepdims=True) == short, before, after)
        # One side serves at an edge, or where the grid jumps, as across the nadir gap of a swath.
        sides.append(np.where(long < 3 * short, (before + after) / 2, nearer))
    return np.nan_to_num(np.linalg.norm(np.cross(sides[0], sides[1]), axis=-1))


def _scattered(positions: Array) -> Array:
    """A third of each Delaunay triangle, which together cover the convex hull."""
    distinct, index, counts = np.unique(positions, axis=0, return_inverse=True, return_counts=True)
    try:
        if positions.shape[1] == 2:
            triangles = Delaunay(distinct).simplices
        else:  # The centre of the Earth closes the hull of a region from beneath.
            hull = ConvexHull(np.vstack([distinct, np.zeros(3)]))
            triangles = hull.simplices[(hull.simplices < len(distinct)).all(axis=1)]
    except QhullError:
        triangles = np.empty((0, 3), dtype=int)
    first, second, third = _in_space(distinct)[triangles].swapaxes(0, 1)
    sizes = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    if not sizes.any():
        raise ValueError("These positions enclose no area. Give at= a grid over the region.")
    areas = np.bincount(triangles.ravel(), np.repeat(sizes, 3), len(distinct))
    return (areas / counts)[index.ravel()]

"""The stiffness of -div(H grad), cell by cell, so that it can be stretched and cut."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.geometry.grid_triangulation import GridTriangulation
from xspde.geometry.lattice import Lattice
from xspde.geometry.triangulation import Triangulation

_DIFFERENCE = np.array([[1.0, -1.0], [-1.0, 1.0]])


class Stiffness(NamedTuple):
    """G is the sum of H's entries xx, yy and xy times ``parts``, plus the isotropic ``rest``."""

    parts: list[sp.csr_array]
    rest: sp.csr_array
    links: sp.csr_array


def stiffness_parts(elements: Elements, side: Array | None) -> Stiffness:
    """With ``side``, nothing flows between nodes on different sides."""
    corners, parts = (
        _lattice_cells(elements) if isinstance(elements, Lattice) else _triangle_cells(elements)  # type: ignore[arg-type]
    )
    count, size = corners.shape[1], elements.size

    def assembled(matrices: Array, cells: Array) -> sp.csr_array:
        places = np.repeat(cells, count, axis=1).ravel(), np.tile(cells, count).ravel()
        return sp.csr_array((matrices.ravel(), places), shape=(size, size))

    sides = np.zeros(corners.shape, dtype=bool) if side is None else side[corners]
    mixed = sides.any(axis=1) & ~sides.all(axis=1)
    # A cell on the coast keeps only its edges, whose weights are positive and so may be cut.
    weights = -(parts[0][mixed] + parts[1][mixed])
    if count == 4:
        weights = weights + weights[:, :1, 3:]
        weights *= 1 - np.eye(4)[::-1]
    same = sides[mixed, :, None] == sides[mixed, None, :]
    weights = np.maximum(weights, 0) * (1 - np.eye(count)) * same
    coast = weights.sum(axis=2)[:, :, None] * np.eye(count) - weights
    inland = [assembled(part[~mixed], corners[~mixed]) for part in parts]
    rest = assembled(coast, corners[mixed])
    if side is None and isinstance(elements, GridTriangulation):
        rest = elements.stiffness - inland[0] - inland[1]
    links = assembled(np.ones(parts[0].shape, dtype=np.float32), corners)
    return Stiffness(inland, rest, links + elements.links)


def without_ponds(elements: Elements, side: Array, least_size: float) -> Array:
    """The barrier ``side`` with the small pieces that it encloses, which are too small to hold a
    field: the variance of a closed basin goes as one over its size."""
    parts, rest, _ = stiffness_parts(elements, side)
    labels = connected_components((parts[0] + parts[1] + rest) != 0, directed=False)[1]
    return side | (np.bincount(labels, elements.mass)[labels] < least_size)


def boundary_nodes(elements: Elements) -> Array:
    """Mask the ends of a line, or of the edges that belong to one triangle."""
    is_boundary, triangles = np.zeros(elements.size, dtype=bool), elements.triangles
    if triangles is None:
        is_boundary[[0, -1]] = True
        return is_boundary
    ends = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], -1).reshape(-1, 2))
    codes, counts = np.unique(ends.astype(np.int64) @ [elements.size, 1], return_counts=True)
    is_boundary[np.concatenate(np.divmod(codes[counts == 1], elements.size))] = True
    return is_boundary


def _lattice_cells(lattice: Lattice) -> tuple[Array, list[Array]]:
    """The integrals of `Lattice.stiffness`, with corners in the order of a Kronecker product."""
    on_sphere = lattice.manifold == "sphere"
    node, x = lattice.node, lattice.x
    if lattice.periodic:
        node, x = np.column_stack([node, node[:, 0]]), np.append(x, x[0] + 360)
    width = np.diff(np.radians(x) if on_sphere else x)
    if lattice.manifold == "line":
        along = _DIFFERENCE / width[:, None, None]
        return np.column_stack([node[0, :-1], node[0, 1:]]), [along, 0 * along, 0 * along]

    y = np.radians(lattice.y) if on_sphere else lattice.y
    height, ring, secant = np.diff(y), np.ones(y.size - 1), np.ones(y.size)
    if on_sphere:
        ring, secant = np.cos(y[:-1] + height / 2), ~lattice.pole_rows / np.cos(y)
    ends = np.column_stack([secant[:-1], secant[1:]])
    is_clear = np.reshape(ends.all(axis=1), (-1, 1, 1))
    blended_x = width[:, None, None] * (np.eye(2) / 2 - _DIFFERENCE / 12)
    blended_y = height[:, None, None] * (
        ends[:, None] * np.eye(2) / 2 - is_clear * _DIFFERENCE / 12 / ring[:, None, None]
    )

    def cells(along_y: Array, along_x: Array) -> Array:
        return np.einsum("jab,icd->jiacbd", along_y, along_x).reshape(-1, 4, 4)

    slope = np.array([[-0.5, -0.5], [0.5, 0.5]])
    twist = cells(is_clear * slope, np.broadcast_to(slope.T, blended_x.shape))
    corners = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, :-1], node[1:, 1:]], -1)
    return corners.reshape(-1, 4), [
        cells(blended_y, _DIFFERENCE / width[:, None, None]),
        cells(_DIFFERENCE * (ring / height)[:, None, None], blended_x),
        twist + twist.swapaxes(1, 2),
    ]


def _triangle_cells(mesh: Triangulation) -> tuple[Array, list[Array]]:
    normal = np.cross(mesh.edges[:, 0], mesh.edges[:, 1]) / (2 * mesh.areas[:, None])
    if mesh.manifold == "sphere":
        centre = mesh.positions[mesh.corners].mean(axis=1)
        normal *= np.sign((normal * centre).sum(axis=1, keepdims=True))
        longitude = np.arctan2(centre[:, 1], centre[:, 0])
        north = np.cross(
            normal, np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        )
        north /= np.linalg.norm(north, axis=1, keepdims=True)
        east = np.cross(north, normal)
    else:
        east, north = (np.broadcast_to(axis, normal.shape) for axis in np.eye(3)[:2])
    # A hat function's gradient is its opposite edge, turned through a right angle.
    scale = 0.5 / np.sqrt(mesh.areas)[:, None]
    by_x, by_y = (scale * np.einsum("tck,tk->tc", mesh.edges, axis) for axis in (-north, east))
    twist = by_x[:, :, None] * by_y[:, None]
    squares = [slope[:, :, None] * slope[:, None] for slope in (by_x, by_y)]
    return mesh.corners, [*squares, twist + twist.swapaxes(1, 2)]

"""Choosing the finite elements for a set of sites."""

import numpy as np

from xspde.geometry.axes import longitude_axis
from xspde.geometry.cloud import Cloud
from xspde.geometry.elements import Elements
from xspde.geometry.grid_mesher import grid_mesh, line_mesh
from xspde.geometry.mesh import Mesh
from xspde.geometry.point_mesher import point_mesh
from xspde.geometry.sites import Manifold, Sites
from xspde.geometry.sizing import Sizing, diameter
from xspde.geometry.triangulation import PlainLine, Triangulation
from xspde.limits import MAX_MESH_NODES, require_count

_MOST_TO_HALVE = 25_000
# A covering grid is finer than its points and has a margin, so its buffer may coarsen quickly.
_GROWTH_BEYOND_POINTS = 2.1


def is_lattice(sites: Sites) -> bool:
    """Whether the sites are a grid with two or more distinct rows and columns."""
    if not sites.rectilinear or sites.manifold == "line" or np.ptp(sites.y) == 0:
        return False
    columns = longitude_axis(sites.x).values if sites.manifold == "sphere" else np.unique(sites.x)
    return columns.size > 1


def default_elements(sites: Sites, sizing: Sizing) -> Elements:
    require_count(sites.size, MAX_MESH_NODES, "mesh nodes")
    if diameter(sites) <= (1e-6 if sites.manifold == "sphere" else 0):
        raise ValueError(
            "A spatial model needs values at two or more known positions. Select a region, "
            "not a single point."
        )
    if sites.manifold == "line":
        return line_mesh(sites, sizing)
    halve = sizing.refinement > 1 and sites.size <= _MOST_TO_HALVE
    if is_lattice(sites):
        return grid_mesh(sites, sizing, halve)
    cloud = Cloud(sites, may_be_nodes=not halve)
    covering = None if cloud.regular else cloud.covering_grid(sizing.refinement)
    return (
        point_mesh(cloud, sizing)
        if covering is None
        else grid_mesh(covering, sizing, growth=_GROWTH_BEYOND_POINTS)
    )


def user_elements(mesh: Mesh, manifold: Manifold, scale: tuple[float, float]) -> Elements:
    """The elements of a user's mesh, whose coordinates times ``scale`` are those of the sites."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be an xspde.Mesh(vertices, triangles), not {type(mesh).__name__}."
        )
    require_count(len(mesh.vertices), MAX_MESH_NODES, "mesh nodes", "Use a coarser mesh.")
    if (mesh.triangles is None) != (manifold == "line"):
        need = "positions only" if manifold == "line" else "(n, 2) vertices and triangles"
        raise ValueError(f"The data are on a {manifold}, so the Mesh needs {need}.")
    if mesh.triangles is None:
        return PlainLine("line", np.sort(mesh.vertices) * scale[0], np.zeros(1))
    if manifold == "sphere" and np.abs(mesh.vertices[:, 1]).max() > 90:
        raise ValueError(
            "The Mesh has latitudes beyond 90. Give longitude, then latitude, in degrees."
        )
    elements = Triangulation(manifold, mesh.vertices * scale, mesh.triangles)
    _ = elements.areas  # refuses flat triangles now, not inside a task
    return elements

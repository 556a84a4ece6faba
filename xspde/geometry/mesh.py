"""A mesh as a user states it."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A finite-element mesh to use in place of the default one.

    Parameters
    ----------
    vertices
        ``(n, 2)`` positions in the data's coordinates: longitude and latitude in degrees, or x
        and y. On a line, ``(n,)`` positions.
    triangles
        ``(m, 3)`` vertex numbers, counted from 0. Leave it out on a line.

    The field is the plain piecewise-linear one of Lindgren, Rue and Lindström (2011), as in
    R-INLA, so the mesh should reach a range beyond the data, with edges under a fifth of it.
    """

    vertices: Any
    triangles: Any = None

    def __post_init__(self) -> None:
        vertices = np.array(self.vertices, dtype=float)
        if not np.isfinite(vertices).all():
            raise ValueError("Mesh vertices must be finite. Remove the NaN or infinite ones.")
        if self.triangles is None:
            triangles = None
            if vertices.ndim != 1 or np.unique(vertices).size < max(vertices.size, 2):
                raise ValueError(
                    "A Mesh without triangles is a line, and needs two or more distinct positions "
                    "in a 1-D array. For a surface, pass triangles too."
                )
        else:
            triangles = _checked_triangles(vertices, np.array(self.triangles))
        for name, array in (("vertices", vertices), ("triangles", triangles)):
            if array is not None:
                array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __repr__(self) -> str:
        shape = "on a line" if self.triangles is None else f"and {len(self.triangles)} triangles"
        return f"<Mesh of {len(self.vertices)} vertices {shape}>"


def _checked_triangles(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    if vertices.ndim != 2 or vertices.shape[1] != 2:
        raise ValueError(
            f"Mesh vertices must have shape (n, 2), not {vertices.shape}: x and y, or longitude "
            "and latitude."
        )
    if (
        triangles.ndim != 2
        or triangles.shape[1] != 3
        or triangles.size == 0
        or (triangles % 1).any()
    ):
        raise ValueError(
            f"Mesh triangles must be whole numbers of shape (m, 3), not of shape {triangles.shape}."
        )
    triangles = triangles.astype(np.int32)
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise ValueError(
            f"Mesh triangles must number the vertices from 0 to {len(vertices) - 1}, not from "
            f"{triangles.min()} to {triangles.max()}. If they come from R, subtract 1."
        )
    unused = np.setdiff1d(np.arange(len(vertices)), triangles)
    if unused.size:
        raise ValueError(f"Mesh vertex {unused[0]} is in no triangle. Remove it, or connect it.")
    return triangles

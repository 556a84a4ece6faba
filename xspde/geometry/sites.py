"""Where values sit: a rectilinear grid or a list of points, on a line, a plane or the sphere."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xspde._types import Array

EARTH_RADIUS_KM = 6371.0

Manifold = Literal["line", "plane", "sphere"]


@dataclass(frozen=True, eq=False)
class Sites:
    """Positions in the order of the input, which may be unsorted and may repeat.

    On the sphere ``x`` and ``y`` are longitude and latitude in degrees. A rectilinear grid holds
    its two axes and is flattened with ``x`` fastest. Otherwise both have one entry per site, NaN
    where the position is unknown. On a line ``y`` is zero.
    """

    manifold: Manifold
    x: Array
    y: Array
    rectilinear: bool = False

    @property
    def size(self) -> int:
        return self.x.size * self.y.size if self.rectilinear else self.x.size

    def points(self) -> Array:
        """The ``(size, 2)`` coordinates of every site."""
        if self.rectilinear:
            return np.column_stack([np.tile(self.x, self.y.size), np.repeat(self.y, self.x.size)])
        return np.column_stack([self.x, self.y])


def embed(points: Array, manifold: Manifold) -> Array:
    """Cartesian positions, whose distances are physical: chords in km on the sphere."""
    if manifold != "sphere":
        return np.asarray(points, dtype=float)
    lon, lat = np.radians(points[..., 0]), np.radians(points[..., 1])
    ring = np.cos(lat)
    return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], -1)


def lon_lat(positions: Array) -> Array:
    """Longitude and latitude, in degrees, of the directions of Cartesian positions."""
    x, y, z = np.moveaxis(positions, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))

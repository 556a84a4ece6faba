"""A row or a column of a map, read as a line."""

from dataclasses import dataclass

import numpy as np

from xspde.geometry.axes import longitude_axis
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import KM_PER_DEGREE, known_points


@dataclass(frozen=True)
class Section:
    """``axis`` varies, and the other is at ``level``. Longitudes count eastward from ``west``, and
    ``scale`` turns the coordinate into a distance."""

    axis: int
    level: float
    west: float | None
    scale: float

    def line(self, sites: Sites) -> Sites:
        points = sites.points()
        offsets = points[:, 1 - self.axis] - self.level
        if sites.manifold == "sphere":
            offsets = (offsets + 180) % 360 - 180
        if np.nanmax(np.abs(offsets)) > 1e-6 * max(abs(self.level), 1):
            raise ValueError("The data lie on one line, and at= has positions off it. Drop those.")
        along = points[:, self.axis]
        if self.west is not None:
            along = (along - self.west + 1e-3) % 360 + self.west - 1e-3
        return Sites("line", along * self.scale, np.zeros(along.size))


def find_section(sites: Sites) -> tuple[Section | None, bool]:
    """The section that the sites lie on, if any, and whether it circles the Earth."""
    points = known_points(sites)
    flat = np.ptp(points, axis=0) == 0
    if sites.manifold == "line" or not flat.any():
        return None, False
    axis = int(not flat[1])
    level = float(points[0, 1 - axis])
    if sites.manifold == "plane":
        return Section(axis, level, None, 1.0), False
    if axis == 1:
        return Section(axis, level, None, KM_PER_DEGREE), False
    if abs(level) == 90:
        raise ValueError("These positions are all at a pole. Select another latitude.")
    around, scale = longitude_axis(points[:, 0]), KM_PER_DEGREE * np.cos(np.radians(level))
    return Section(axis, level, float(around.values[0]), scale), around.periodic

"""What a default mesh has to satisfy."""

from dataclasses import dataclass

import numpy as np

from xspde.geometry.axes import longitude_axis
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed

KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


@dataclass(frozen=True)
class Sizing:
    """``buffer`` is the reach beyond the data. Over the data and ``targets``, edges should be no
    longer than ``resolution``. ``alpha`` is the operator's power, which limits the grading.
    ``refinement`` shortens the edges among the data, for work that needs only a few factors."""

    buffer: float
    alpha: float
    resolution: float = np.inf
    targets: Sites | None = None
    refinement: float = 1.0


def known_points(sites: Sites) -> np.ndarray:
    points = sites.points()
    return points[~np.isnan(points).any(axis=1)]


def diameter(sites: Sites) -> float:
    """About the greatest distance between two sites, whatever their order."""
    if sites.rectilinear and sites.manifold == "sphere":
        widest = np.cos(np.radians(np.abs(sites.y).min()))
        width = np.ptp(longitude_axis(sites.x).values) * widest
        return float(KM_PER_DEGREE * min(np.hypot(width, np.ptp(sites.y)), 180))
    if sites.rectilinear:
        return float(np.hypot(np.ptp(sites.x), np.ptp(sites.y)))
    positions = embed(known_points(sites), sites.manifold)
    if len(positions) == 0:
        return 0.0
    if sites.manifold == "line":
        return float(np.ptp(positions[:, 0]))
    return float(2 * np.linalg.norm(positions - positions.mean(axis=0), axis=1).max())

"""What a mesher needs to know of a set of points: how dense, and how regular."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.axes import longitude_axis
from xspde.geometry.elements import box_labels
from xspde.geometry.sites import Sites, embed
from xspde.geometry.sizing import KM_PER_DEGREE, diameter, known_points

_NEIGHBOURS = 6


class Cloud:
    """The distinct known positions of some sites, in an order that does not depend on theirs."""

    def __init__(self, sites: Sites, may_be_nodes: bool = True) -> None:
        self._may_be_nodes = may_be_nodes
        self.manifold, self.extent = sites.manifold, diameter(sites)
        self._points = known_points(sites)
        positions = embed(self._points, sites.manifold)
        labels = box_labels(positions, 1e-6 * self.extent)
        self.positions = positions[np.unique(labels, return_index=True)[1]]
        self.tree = cKDTree(self.positions)
        count = min(_NEIGHBOURS, self.tree.n - 1)
        self._distances = self.tree.query(self.positions, k=list(range(2, count + 2)))[0]
        # The side of the square that each point has to itself.
        self.spacing = self._distances[:, -1] * np.sqrt(np.pi / count)

    @cached_property
    def regular(self) -> bool:
        """Whether the points are a model's grid, and so make good nodes themselves.

        Random points do not: a close pair among long edges makes the field far too rough there.
        """
        if len(self.positions) < 400 or len(self.positions) < 0.9 * len(self._points):
            return False
        if not self._may_be_nodes:
            return False
        nearest, second, *_, last = self._distances.T
        is_even = np.quantile(nearest / second, 0.25) > 0.8
        return bool(is_even and np.quantile(nearest / last, 0.01) > 0.1)

    def edge_lengths(self, refinement: float) -> Array:
        """The edges that resolve scattered points. Few points can afford shorter ones."""
        log_count = np.log(len(self.positions))
        share = np.interp(log_count, np.log([2_000, 50_000]), [0.7, 1.0])
        refinement = np.interp(
            log_count, np.log([2_000, 25_000, 26_000]), [refinement, min(refinement, 1.7), 1.0]
        )
        return np.minimum(share * self.spacing, self.extent / 45) / refinement

    def covering_grid(self, refinement: float) -> Sites | None:
        """A regular grid over the points, unless they are too clustered for one."""
        lengths = self.edge_lengths(refinement)
        edge = np.quantile(lengths, 0.25)
        x, y = self._points.T
        x_edge = y_edge = edge
        if self.manifold == "sphere":
            x = longitude_axis(x).values
            y_edge = edge / KM_PER_DEGREE
            x_edge = y_edge / max(
                np.cos(np.radians(0 if y.min() * y.max() < 0 else np.abs(y).min())), 0.05
            )
            if np.ptp(x) > 180 or np.abs(y).max() > 80:
                return None
        counts = [int(np.ptp(values) / step) + 4 for values, step in ((x, x_edge), (y, y_edge))]
        if np.prod(counts) > max(2.5 * ((self.spacing / lengths) ** 2).sum(), 2500):
            return None
        x, y = (
            (values.min() + values.max()) / 2 + step * (np.arange(count) - (count - 1) / 2)
            for values, step, count in zip((x, y), (x_edge, y_edge), counts, strict=True)
        )
        return Sites(
            self.manifold,
            x,
            np.unique(np.clip(y, -90, 90)) if self.manifold == "sphere" else y,
            True,
        )

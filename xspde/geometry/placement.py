"""Coordinates placed in the cells of one axis, and the weights that interpolate to them."""

from typing import NamedTuple

import numpy as np

from xspde._types import Array

# In cells; float32 coordinates are this far from their float64 twins.
_ON_NODE = 2e-3


class Placed(NamedTuple):
    """Four ``nodes`` around each value, which lies a ``fraction`` of the way between the middle
    two. ``steps`` are the three gaps between them; an end of the axis has an infinite one."""

    nodes: Array
    fraction: Array
    steps: Array

    def take(self, index: Array) -> "Placed":
        return Placed(*(np.take(part, np.arange(len(part))[index], axis=0) for part in self))

    @property
    def on_node(self) -> Array:
        return (self.fraction == 0) | (self.fraction == 1)

    @property
    def nearest(self) -> Array:
        return np.where(self.fraction > 0.5, self.nodes[:, 2], self.nodes[:, 1])

    @property
    def width(self) -> Array:
        """The mean of the two cells at the nearest node."""
        other = np.where(self.fraction > 0.5, self.steps[:, 2], self.steps[:, 0])
        return (self.steps[:, 1] + np.where(np.isinf(other), self.steps[:, 1], other)) / 2

    def hats(self) -> Array:
        """The weights of linear interpolation."""
        weights = np.zeros((self.fraction.size, 4))
        weights[:, 1], weights[:, 2] = 1 - self.fraction, self.fraction
        return weights

    def kernel(self, smooth: bool) -> tuple[Array, Array]:
        """Weights that interpolate a parabola exactly, and those of its second difference.

        The curvature comes from the nearest node, so three weights are non-zero; or, if ``smooth``,
        from both ends of the cell.
        """
        t, width = self.fraction, self.steps[:, 1]
        right = t if smooth else (t > 0.5).astype(float)
        curve, bend = self.hats(), np.zeros((t.size, 4))
        for first, share in enumerate((1 - right, right)):
            before, after = self.steps[:, first], self.steps[:, first + 1]
            share = share * np.isfinite(before + after)
            before, after = np.where(share > 0, before, 1.0), np.where(share > 0, after, 1.0)
            scale = 2 * share / (before + after)
            interpolation_bias = t * (1 - t) * width**2 / (2 * before * after)
            for place, weight in enumerate((after, -before - after, before), start=first):
                bend[:, place] += scale * weight
                curve[:, place] -= interpolation_bias * scale * weight
        return curve, bend


def place_on_axis(nodes: Array, values: Array, periodic: bool) -> tuple[Placed, Array]:
    """Place ``values``, and tell which lie beyond the ends. A periodic axis is in degrees."""
    if nodes.size == 1:
        steps = np.tile([np.inf, 1.0, np.inf], (values.size, 1))
        nothing = np.zeros(values.size)
        return Placed(np.zeros((values.size, 4), dtype=np.intp), nothing, steps), nothing != 0
    edges = np.append(nodes, nodes[0] + 360) if periodic else nodes
    gaps = np.diff(edges)
    cell = np.clip(np.searchsorted(edges, values, side="right") - 1, 0, gaps.size - 1)
    fraction = (values - edges[cell]) / gaps[cell]
    whole = np.round(fraction)
    fraction = np.where(np.abs(fraction - whole) < _ON_NODE, whole, fraction)
    padded = np.pad(gaps, 1, mode="wrap") if periodic else np.pad(gaps, 1, constant_values=np.inf)
    around = cell[:, None] + np.arange(-1, 3)
    around = around % nodes.size if periodic else np.clip(around, 0, nodes.size - 1)
    placed = Placed(around, fraction, padded[cell[:, None] + np.arange(3)])
    return placed, (fraction < 0) | (fraction > 1)

"""Estimating a flow from how a field's features move, by the method of Lucas and Kanade.

Two steps are carried to the time between them, and what still differs is regressed on their
gradient. Long waves come first, so that a short one is never matched to its neighbour. At each
wavelength the regression is pooled over ever smaller neighbourhoods, and each correction is kept
only as far as it also holds in steps that it was not made from. So no smoothness need be chosen.

The simulations of benchmarks/drift.py bear out the constants, and show how little they matter.
"""

import numpy as np

from xspde._types import Array
from xspde.progress import advance
from xspde.spectral.bases import Basis
from xspde.spectral.grid import Grid
from xspde.spectral.transport import Flow, cell_positions, interpolate, is_inside

# Nodes are this many cells apart, which is the shortest wave that a grid holds well, or further
# if there would be more than so many along a side.
_NODE_CELLS, _MOST_NODES = 3.0, 64
# The widest blur, as a share of the domain: it leaves about one wave across it.
_WIDEST_BLUR = 1 / 8
# The sds of the pools in time, in steps: a lasting flow, a spell of weather, and the nearest steps.
_DURATIONS = (100.0, 6.0, 1.5)
# Where features are fainter than this share of the usual, corrections fade out.
_FAINT = 0.1
# At each blur the regression is repeated while it explains this share of the misfit.
_WORTHWHILE, _MOST_ROUNDS = 0.1, 3
_TINY = 1e-150


def estimate_flow(
    grid: Grid, basis: Basis, times: Array, anomalies: Array, observed: Array, causal: bool = False
) -> Flow:
    """From the (time, mode) ``anomalies``, at the (time, y, x) cells that are ``observed``.

    If ``causal``, each interval's flow is from that interval and those before it.
    """
    pools = _Pools(grid, times, causal)
    flow = Flow(grid, times, np.zeros((max(times.size - 1, 1), 2, *pools.shape)))
    if times.size < 2:
        return flow
    octaves = max(round(np.log2(_WIDEST_BLUR * pools.size / pools.cell)), 0)
    for blur in pools.cell * 2.0 ** np.arange(octaves, -2, -1):
        exponent = basis.modes.squared * blur**2 / 2
        images = basis.inverse(anomalies * (np.exp(-exponent) - np.exp(-16 * exponent)))
        dy, dx = np.maximum(1.5 * blur // grid.spacing, 1).astype(int)
        cells = cell_positions(grid)[:, min(dy, grid.shape[0]) // 2 :: dy]
        cells = np.ascontiguousarray(cells[:, :, min(dx, grid.shape[1]) // 2 :: dx])
        # Whether to go on depends on all the steps, so a causal flow has one round.
        for _ in range(1 if causal else _MOST_ROUNDS):
            sums = _regression(flow, images, observed, cells, pools.shares(cells))
            change, explained = pools.correction(sums, blur)
            flow = Flow(grid, times, flow.velocity + change / np.reshape(grid.spacing, (2, 1, 1)))
            if explained < _WORTHWHILE:
                break
    return flow


def _regression(
    flow: Flow, images: Array, observed: Array, cells: Array, shares: list[Array]
) -> Array:
    """(interval, 7, y, x) sums at the nodes: the normal equations, squared misfit, and count."""
    grid, is_whole = flow.grid, observed.all()

    def layers(step: int) -> Array:
        seen = [] if is_whole else [observed[step]]
        return np.stack([*np.gradient(images[step], *grid.spacing), *seen])

    sums, later = [], layers(0)
    for j, length in enumerate(np.diff(flow.times)):
        advance()
        earlier, later = later, layers(j + 1)
        origins, ends = (flow.follow(j, cells, sign * length / 2) for sign in (-1, 1))
        a = interpolate(earlier, origins, grid, linear=True)
        b = interpolate(later, ends, grid, linear=True)
        used = is_inside(origins, grid) & is_inside(ends, grid)
        if not is_whole:
            used &= np.minimum(a[2], b[2]) > 0.5
        gy, gx = (a[:2] + b[:2]) * (used * (length / 2))
        # Linear interpolation would move short waves too little, and so overstate a slow drift.
        misfit = interpolate(images[j : j + 1], origins, grid)[0]
        misfit -= interpolate(images[j + 1 : j + 2], ends, grid)[0]
        misfit *= used
        terms = np.array([gy * gy, gy * gx, gx * gx, gy * misfit, gx * misfit, misfit**2, used])
        sums.append(_weighted(terms, *shares))
    return np.array(sums)


def _weighted(maps: Array, along_y: Array, along_x: Array) -> Array:
    return along_y @ (maps.reshape(-1, maps.shape[-1]) @ along_x.T).reshape(*maps.shape[:-1], -1)


class _Pools:
    """The nodes of a flow, and the weights with which they share their regressions."""

    def __init__(self, grid: Grid, times: Array, causal: bool) -> None:
        self._grid, self._causal = grid, causal
        self.size = float(np.sqrt(grid.sides.prod()))
        self.cell = max(grid.cell, max(grid.spacing) / 1.5)
        self._spacing = max(_NODE_CELLS * self.cell, grid.sides.max() / _MOST_NODES)
        self.shape = [max(round(side / self._spacing), 2) + 1 for side in grid.sides]
        self._nodes = [
            np.linspace(0, n - (not periodic), count, endpoint=not periodic)
            for n, count, periodic in zip(grid.shape, self.shape, grid.periodic, strict=True)
        ]
        self._lengths = np.diff(times)[:, None, None]
        lags = np.subtract.outer(*[np.arange(times.size - 1)] * 2)
        # Each step's own spacing sets the pace, so that no pool depends on later times.
        middles = (times[1:] + times[:-1]) / 2
        apart = np.subtract.outer(middles, middles) / np.minimum.outer(*[np.diff(times)] * 2)
        allowed = (lags != 0) & ((lags > 0) | (not causal))
        bells = [np.exp(-0.5 * np.minimum((apart / n) ** 2, 100)) for n in _DURATIONS]
        self._others = [bell * allowed for bell in bells]

    def shares(self, cells: Array) -> list[Array]:
        """Along each axis, the (node, cell) weights of linear interpolation."""
        axes = cells[0, :, 0], cells[1, 0]
        return [np.maximum(1 - self._apart(a, axes[a]) / self._nodes[a][1], 0) for a in (0, 1)]

    def correction(self, sums: Array, blur: float) -> tuple[Array, float]:
        """The (interval, 2, y, x) change of velocity, and the share of the misfit it explains."""
        # A node counts for less where the misfit around it is large, as where no flow explains it.
        near = _weighted(sums[:, 5:], *self._bells(max(3 * blur, self._spacing)))
        whole = sums[:, 5:].sum((2, 3), keepdims=True)
        misfit = sum(part[:, 0] / (part[:, 1] + 1e-9) for part in (near, whole))
        strength = (sums[:, 0] + sums[:, 2]).mean((1, 2), keepdims=True) / self._lengths**2
        weights = 1 / (misfit + 1e-6 * blur**2 * strength + _TINY)
        yy, yx, xx, y, x = equations = sums[:, :5].swapaxes(0, 1) * weights
        faint = _FAINT * (yy + xx).mean((1, 2), keepdims=True) / 2
        change, width = np.zeros((2, *y.shape)), self.size
        # The regression is linear only within the blur.
        limit = 2 * blur / self._lengths
        while True:
            bells = self._bells(width)
            pooled = _weighted(equations, *bells)
            pooled[[0, 2]] += faint * np.outer(*(bell.sum(1) for bell in bells))
            for others in self._others:
                shared = (others @ pooled.reshape(5, len(y), -1)).reshape(pooled.shape)
                dy, dx = _solved(shared)
                gain = self._total(dy * y + dx * x)
                cost = self._total(dy * (dy * yy + 2 * dx * yx) + dx * dx * xx)
                trust = np.clip(gain / (cost + _TINY), 0, 1)
                dy, dx = step = trust * np.clip(_solved(shared + pooled), -limit, limit)
                change += step
                y -= yy * dy + yx * dx
                x -= yx * dy + xx * dx
                pooled[3:] = _weighted(equations[3:], *bells)
            width /= 2
            if width < 2 * max(blur, self._spacing / _NODE_CELLS):
                explained = np.sum(change * (equations[3:] + sums[:, 3:5].swapaxes(0, 1) * weights))
                return change.swapaxes(0, 1), explained / (np.sum(sums[:, 5] * weights) + _TINY)

    def _total(self, values: Array) -> Array:
        return values.sum((1, 2)).cumsum()[:, None, None] if self._causal else values.sum()

    def _bells(self, width: float) -> list[Array]:
        distances = (self._apart(a, self._nodes[a]) * self._grid.spacing[a] for a in (0, 1))
        return [np.exp(-0.5 * np.minimum((d / width) ** 2, 100)) for d in distances]

    def _apart(self, axis: int, positions: Array) -> Array:
        apart = np.abs(np.subtract.outer(self._nodes[axis], positions))
        is_periodic = self._grid.periodic[axis]
        return np.minimum(apart, self._grid.shape[axis] - apart) if is_periodic else apart


def _solved(equations: Array) -> Array:
    yy, yx, xx, y, x = equations
    return np.array([xx * y - yx * x, yy * x - yx * y]) / (yy * xx - yx * yx + _TINY)

"""Reading fields between their cells, and carrying them along a flow. Positions are in cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.spectral.grid import Grid

# Lagrange's polynomial through six cells keeps 97% of a wave four cells long, where a cubic
# keeps 88%. That matters, since a field is carried again at every step.
REACH = 3
# A path is followed by the midpoint rule, in parts over which the flow turns by at most this.
_RADIANS, _MOST_PARTS = 0.5, 16


def interpolate(fields: Array, positions: Array, grid: Grid, *, linear: bool = False) -> Array:
    """(n, y, x) ``fields`` at (2, ...) rows and columns. Past an edge, the edge's value holds."""
    out = np.empty((len(fields), positions[0].size))
    flat = np.ascontiguousarray(positions.reshape(2, -1))
    (_bilinear if linear else _gather)(np.ascontiguousarray(fields), flat, *grid.periodic, out)
    return out.reshape(len(fields), *positions.shape[1:])


def interpolate_adjoint(values: Array, positions: Array, grid: Grid) -> Array:
    """The transpose of `interpolate`, as (n, y, x)."""
    out = np.zeros((len(values), *grid.shape))
    flat = np.ascontiguousarray(values.reshape(len(values), -1))
    _scatter(out, positions.reshape(2, -1), *grid.periodic, flat)
    return out


def cell_positions(grid: Grid) -> Array:
    return np.indices(grid.shape, dtype=float)


def is_inside(positions: Array, grid: Grid, margin: float = 0.5) -> Array:
    inside = np.isfinite(positions[0]) & np.isfinite(positions[1])
    for along, n, periodic in zip(positions, grid.shape, grid.periodic, strict=True):
        inside &= periodic or (along >= -margin) & (along <= n - 1 + margin)
    return inside


@dataclass(frozen=True, eq=False)
class Flow:
    """``velocity`` is (interval, 2, y, x), in rows and columns per time, and is linear between
    nodes that span the grid evenly. Interval ``j`` runs from ``times[j]`` to ``times[j + 1]``,
    and there may be one more, for what follows the last time."""

    grid: Grid
    times: Array
    velocity: Array

    def at(self, interval: int, positions: Array) -> Array:
        nodes = (positions.T * self._nodes_per_cell).T
        return interpolate(self.velocity[interval], nodes, self.grid, linear=True)

    def follow(self, interval: int, positions: Array, duration: float) -> Array:
        """Where what is at ``positions`` will be after ``duration``, which may be negative."""
        velocity, scale = self.velocity[interval], self._nodes_per_cell
        parts = min(1 + int(self._shear[interval] * abs(duration) / _RADIANS), _MOST_PARTS)
        moved = positions.reshape(2, -1).copy()
        _follow(velocity, moved, *self.grid.periodic, scale, duration / parts, parts)
        return moved.reshape(positions.shape)

    @cached_property
    def _shear(self) -> Array:
        """The greatest change of each interval's velocity over one cell."""
        changes = [np.abs(np.diff(self.velocity, axis=a)).max(axis=(1, 2, 3)) for a in (2, 3)]
        return np.max(self._nodes_per_cell[:, None] * changes, axis=0)

    @cached_property
    def _nodes_per_cell(self) -> Array:
        ends = 1 - np.array(self.grid.periodic)
        return (self.velocity.shape[2:] - ends) / (self.grid.shape - ends)


@kernel
def stencil(position: float, n: int, periodic: bool, cells: Array, weights: Array) -> int:
    """Lagrange's weights along one axis, and their count. Fewer cells serve near an edge."""
    if not periodic:
        position = min(max(position, 0.0), n - 1.0)
    low, reach = int(np.floor(position)), REACH
    if not periodic:
        low = min(low, n - 2)
        reach = min(reach, low + 1, n - 1 - low)
    first = low - reach + 1
    for i in range(2 * reach):
        cells[i] = (first + i) % n if periodic else first + i
    t = position - low
    if reach == 1:
        weights[0], weights[1] = 1 - t, t
    elif reach == 2:
        inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        weights[0], weights[3] = -inner * (t - 2), inner * (t + 1)
        weights[1], weights[2] = outer * (t - 1), -outer * t
    else:
        a, b, c = t * (t - 1), (t + 1) * (t - 2), (t + 2) * (t - 3)
        weights[0], weights[5] = -a * b * (t - 3) / 120, a * b * (t + 2) / 120
        weights[1], weights[4] = a * c * (t - 2) / 24, -a * c * (t + 1) / 24
        weights[2], weights[3] = -b * c * (t - 1) / 12, b * c * t / 12
    return 2 * reach


@kernel
def _gather(fields: Array, positions: Array, wrap_y: bool, wrap_x: bool, out: Array) -> None:
    count, ny, nx = fields.shape
    rows, columns = np.empty(2 * REACH, np.uintp), np.empty(2 * REACH, np.uintp)
    wy, wx = np.empty(2 * REACH), np.empty(2 * REACH)
    for p in range(positions.shape[1]):
        high = stencil(positions[0, p], ny, wrap_y, rows, wy)
        wide = stencil(positions[1, p], nx, wrap_x, columns, wx)
        for f in range(count):
            total = 0.0
            for i in range(high):
                along = 0.0
                for j in range(wide):
                    along += wx[j] * fields[f, rows[i], columns[j]]
                total += wy[i] * along
            out[f, p] = total


@kernel
def _scatter(fields: Array, positions: Array, wrap_y: bool, wrap_x: bool, values: Array) -> None:
    count, ny, nx = fields.shape
    rows, columns = np.empty(2 * REACH, np.uintp), np.empty(2 * REACH, np.uintp)
    wy, wx = np.empty(2 * REACH), np.empty(2 * REACH)
    for p in range(positions.shape[1]):
        high = stencil(positions[0, p], ny, wrap_y, rows, wy)
        wide = stencil(positions[1, p], nx, wrap_x, columns, wx)
        for f in range(count):
            for i in range(high):
                share = wy[i] * values[f, p]
                for j in range(wide):
                    fields[f, rows[i], columns[j]] += wx[j] * share


@kernel
def _between(position: float, n: int, periodic: bool) -> tuple[int, int, float]:
    """The nodes on either side, and the share of the second."""
    if periodic:
        low = int(np.floor(position))
        return low % n, (low + 1) % n, position - low
    position = min(max(position, 0.0), n - 1.0)
    low = min(int(position), n - 2)
    return low, low + 1, position - low


@kernel
def _bilinear(fields: Array, positions: Array, wrap_y: bool, wrap_x: bool, out: Array) -> None:
    for p in range(positions.shape[1]):
        i, k, s = _between(positions[0, p], fields.shape[1], wrap_y)
        j, m, t = _between(positions[1, p], fields.shape[2], wrap_x)
        for f in range(len(fields)):
            low = fields[f, i, j] + t * (fields[f, i, m] - fields[f, i, j])
            high = fields[f, k, j] + t * (fields[f, k, m] - fields[f, k, j])
            out[f, p] = low + s * (high - low)


@kernel
def _follow(
    v: Array, positions: Array, wrap_y: bool, wrap_x: bool, scale: Array, step: float, parts: int
) -> None:
    for _ in range(parts):
        for p in range(positions.shape[1]):
            y, x = positions[0, p], positions[1, p]
            for length in (step / 2, step):
                i, k, s = _between(y * scale[0], v.shape[1], wrap_y)
                j, m, t = _between(x * scale[1], v.shape[2], wrap_x)
                a, b, c, d = (1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t
                vy = a * v[0, i, j] + b * v[0, i, m] + c * v[0, k, j] + d * v[0, k, m]
                vx = a * v[1, i, j] + b * v[1, i, m] + c * v[1, k, j] + d * v[1, k, m]
                y, x = positions[0, p] + length * vy, positions[1, p] + length * vx
            positions[0, p], positions[1, p] = y, x

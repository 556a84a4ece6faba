"""Local contrasts, whose mean square is the data's variance at one scale.

A contrast is a cell's value less its interpolation from observed cells about one scale away. Its
weights depend only on the positions, so a mask changes the contrasts and biases nothing. They sum
to zero, and all but cancel a plane. Their mean square is linear in the covariance, with
coefficients that are gathered in a table by distance and direction.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.matern.multiscale.grid import Grid, Observed

LEVELS_PER_OCTAVE = 2
# Six-point interpolation at this step in log distance is good to 1e-8.
LOG_DISTANCE_STEP = 0.05
# Two rings of a hexagonal lattice, and four points on a line, as complex offsets.
_RINGS = np.outer([1, math.sqrt(3) * np.exp(1j * np.pi / 6)], np.exp(1j * np.pi / 3 * np.arange(6)))
_LINE = np.array([1, -1, 2, -2], dtype=complex)
_DIRECTIONS = np.pi / 4 * np.arange(4)
# Trigonometric interpolation among this many bearings is good to 1% at an anisotropy of 8.
_BEARINGS = 25
_GOLDEN = (math.sqrt(5) - 1) / 2


class Level(NamedTuple):
    """Contrasts at one ``scale``. The infinite one stands for differences of any two cells."""

    scale: float
    direction: float = math.nan  # in radians from x, or NaN for all


def levels_of(grid: Grid, directional: bool) -> list[Level]:
    """From the whole domain down to the cells. Thinning a grid leaves the coarser ones alone."""
    count = LEVELS_PER_OCTAVE * math.log2(grid.diameter / 4 / grid.spacing)
    steps = np.arange(max(math.ceil(count - 0.5), 0))
    scales = [*(grid.diameter / 4 * 2 ** (-steps / LEVELS_PER_OCTAVE)), grid.spacing]
    directions = _DIRECTIONS if directional else [math.nan]
    return [Level(math.inf), *(Level(scale, one) for scale in scales for one in directions)]


def table_distances(grid: Grid) -> Array:
    logs = np.arange(math.log(grid.spacing / 30), math.log(grid.diameter) + 0.4, LOG_DISTANCE_STEP)
    return np.exp(logs)


def table_bearings(directional: bool) -> Array:
    count = _BEARINGS if directional else 1
    return np.pi * np.arange(count) / count


class Contrasts:
    """About ``count`` at each level, spread evenly over the observed area.

    At each level, white noise has a mean square of its variance. A field has one of
    ``table[level]``, which is ``(bearings, distances)``, summed against its variogram.
    """

    def __init__(
        self, observed: Observed, levels: list[Level], count: int, directional: bool
    ) -> None:
        grid, rng = observed.grid, np.random.default_rng(0)
        distances = table_distances(grid)
        self.table = np.zeros((len(levels), table_bearings(directional).size, distances.size))
        self._filters, self.counts = [], np.zeros(len(levels))
        for number, level in enumerate(levels):
            cells, targets = _stencils(observed, level, count, rng)
            weights, size = np.zeros(cells.shape), cells.shape[1]
            _weigh(
                grid.positions, cells, targets, level.scale, grid.manifold == "sphere",
                math.log(distances[0]), self.table[number], weights,
                np.empty((size, 3)), np.empty(size, np.int64), *np.empty((2, size, size)),
                np.empty(size),
            )  # fmt: skip
            squares = (weights**2).sum(axis=1)
            if (total := squares.sum()) > 0:
                self.table[number] /= total
                weights /= math.sqrt(total)
                distinct = np.unique(cells[squares > 0, 0]).size
                self.counts[number] = min(1 / ((squares / total) ** 2).sum(), distinct)
            used = weights != 0
            starts = np.append(0, np.cumsum(used.sum(axis=1)))
            entries = weights[used], grid.index[cells[used]], starts
            self._filters.append(sp.csr_array(entries, shape=(len(cells), grid.index.max() + 1)))

    def mean_products(self, columns: Array) -> Array:
        """``(slices, levels, columns, columns)`` for ``(slices, columns, sites)`` values."""
        slices, count = columns.shape[:2]
        flat = np.ascontiguousarray(columns.reshape(slices * count, -1).T)
        products = np.empty((slices, len(self._filters), count, count))
        for number, rows in enumerate(self._filters):
            filtered = np.ascontiguousarray((rows @ flat[: rows.shape[1]]).T)
            filtered = filtered.reshape(slices, count, -1)
            products[:, number] = filtered @ filtered.mT
        return products


def _stencils(
    observed: Observed, level: Level, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each contrast's cells, its own first and -1 for none, and where the others should be."""
    if math.isinf(level.scale):
        steps = np.arange(4 * count) + 0.5
        cells = observed.at_shares(np.column_stack([steps / steps.size, rng.random(steps.size)]))
        return cells, observed.grid.positions[cells[:, 1:]]
    centres = observed.at_shares((np.arange(count) + rng.random(count)) / count)
    if observed.grid.dimension == 1:
        offsets = np.tile(_LINE, (count, 1))
    elif math.isnan(level.direction):
        offsets = np.outer(np.exp(2j * np.pi * _GOLDEN * np.arange(count)), _RINGS.ravel())
    else:
        offsets = np.tile(_LINE * np.exp(1j * level.direction), (count, 1))
    offsets = level.scale * offsets
    targets = observed.grid.offset(centres, offsets.real, offsets.imag)
    return np.column_stack([centres, observed.nearest(targets, level.scale)]), targets


@kernel
def _weigh(
    positions: Array, cells: Array, targets: Array, scale: float, on_sphere: bool,
    log_first: float, table: Array, weights: Array,
    points: Array, kept: Array, apart: Array, root: Array, solved: Array,
) -> None:  # fmt: skip
    """Fill the contrasts' ``weights``, and add their products to ``table``. The rest is scratch.

    They are those of kriging under the variogram d² - d³ / (30 scale), the start of a Matérn's of
    smoothness 1.5, over its standard error. Any other weights would only be less efficient.
    """
    size = cells.shape[1]
    is_local = math.isfinite(scale)
    for row in range(len(cells)):
        count = 0
        for slot in range(size):
            if cells[row, slot] < 0:
                continue
            for axis in range(3):
                points[count, axis] = positions[cells[row, slot], axis]
            is_good = slot == 0 or _distance(points, count, targets[row], slot - 1) <= scale
            for other in range(count):
                apart[count, other] = _distance(points, count, points, other)
                # A cell much nearer than the scale would bring a finer one in.
                is_good &= apart[count, other] > (0.35 * scale if is_local else 0.0)
            if is_good:
                kept[count] = slot
                count += 1
        if count < 2:
            continue
        solved[0], solved[1] = 1.0, -1.0
        if is_local:
            _krige(apart, count, scale, root, solved)
        for i in range(count):
            weights[row, kept[i]] = solved[i]
            for j in range(i):
                bearing = _bearing(points[i], points[j], on_sphere) if len(table) > 1 else 0.0
                place = (math.log(apart[i, j]) - log_first) / LOG_DISTANCE_STEP
                _add_pair(table, place, bearing, -2 * solved[i] * solved[j])


@inner
def _distance(first: Array, i: int, second: Array, j: int) -> float:
    x, y, z = first[i, 0] - second[j, 0], first[i, 1] - second[j, 1], first[i, 2] - second[j, 2]
    return math.sqrt(x * x + y * y + z * z)


@inner
def _krige(apart: Array, count: int, scale: float, root: Array, solved: Array) -> None:
    """By the Cholesky factor of the covariance of the others' differences from the first."""
    for i in range(1, count):
        for j in range(i):
            d = apart[i, j] / scale
            root[j, i] = d * d * (1 - d / 30)
    precision = 0.0
    for i in range(1, count):
        solved[i] = 1.0
        for j in range(1, i + 1):
            total = root[0, i] + root[0, j] - (root[j, i] if j < i else 0.0)
            for k in range(1, j):
                total -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = total * root[j, j]
                solved[i] -= root[i, j] * solved[j]
            else:
                root[i, i] = 1 / math.sqrt(max(total, 1e-9))
        solved[i] *= root[i, i]
        precision += solved[i] ** 2
    for i in range(count - 1, 0, -1):
        for k in range(i + 1, count):
            solved[i] -= root[k, i] * solved[k]
        solved[i] *= root[i, i]
    solved[0] = 0.0
    for i in range(1, count):
        solved[i] /= -math.sqrt(precision)
        solved[0] -= solved[i]


@inner
def _bearing(first: Array, second: Array, on_sphere: bool) -> float:
    """In radians from x or from east, half way between the points."""
    x, y, z = first[0] - second[0], first[1] - second[1], first[2] - second[2]
    if not on_sphere:
        return math.atan2(y, x)
    a, b, c = first[0] + second[0], first[1] + second[1], first[2] + second[2]
    return math.atan2(z * math.sqrt(a * a + b * b + c * c), a * y - b * x)


@inner
def _add_pair(table: Array, place: float, bearing: float, product: float) -> None:
    """Spread a product over the nodes that interpolate to its distance and its bearing."""
    place = min(max(place, 0.0), table.shape[1] - 1.0)
    first = min(max(int(place) - 2, 0), table.shape[1] - 6)
    u = place - first
    low, middle, high = u * (u - 1), (u - 2) * (u - 3), (u - 4) * (u - 5)
    for node in range(len(table)):
        share = product
        if len(table) > 1:
            turn = bearing - math.pi * node / len(table)
            sine = math.sin(turn)
            if abs(sine) > 1e-7:
                share *= math.sin(len(table) * turn) / (len(table) * sine)
        table[node, first] -= share * (u - 1) * middle * high / 120
        table[node, first + 1] += share * u * middle * high / 24
        table[node, first + 2] -= share * low * (u - 3) * high / 12
        table[node, first + 3] += share * low * (u - 2) * high / 12
        table[node, first + 4] -= share * low * middle * (u - 5) / 24
        table[node, first + 5] += share * low * middle * (u - 4) / 120

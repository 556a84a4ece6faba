"""Integrating the posterior over a window of factorisations, between which it is interpolated."""

import math

import numpy as np

from xspde._compile import inner, kernel
from xspde._types import Array
from xspde.matern.shared_factors import density
from xspde.matern.shared_factors.density import LOG_RESIDUAL, Setting

STENCIL = 5
# Log density below the peak at which the posterior is cut off, and at which a window is too small.
_CUT_OFF, _TOO_SMALL = 9.0, 7.0
_SEARCH_CELLS, _FINAL_CELLS, _POLISH_CELLS = (16, 16, 8), (36, 30, 18), (7, 7, 7)
_MOST_PASSES = 24


@kernel
def lagrange_weights(nodes: Array, points: Array) -> Array:
    """Quartic interpolation from ascending nodes; blending two stencils makes it continuous."""
    weights = np.zeros((points.size, nodes.size))
    width = min(STENCIL, nodes.size)
    for p in range(points.size):
        cell = 0
        while cell < nodes.size - 2 and points[p] > nodes[cell + 1]:
            cell += 1
        fraction = 0.0
        if nodes.size > 1:
            fraction = min(
                max((points[p] - nodes[cell]) / (nodes[cell + 1] - nodes[cell]), 0.0), 1.0
            )
        for side in range(2):
            start = min(max(cell + side - width // 2, 0), nodes.size - width)
            for i in range(start, start + width):
                weight = fraction if side else 1 - fraction
                for j in range(start, start + width):
                    if j != i:
                        weight *= (points[p] - nodes[j]) / (nodes[i] - nodes[j])
                weights[p, i] += weight
    return weights


def interpolate(u_nodes: Array, b_nodes: Array, table: Array, u: Array, b: Array) -> Array:
    """The statistics of ``table`` on the grid of ``u`` and ``b``.

    The polynomials are in sqrt(kappa), which makes kappa² exact, and in log(floor + t), in which
    the likelihood is smooth right down to t = 0.
    """
    along_u = lagrange_weights(-np.exp(-u_nodes / 2), -np.exp(-u / 2))
    along_b = lagrange_weights(np.log(np.cosh(b_nodes)), np.log(np.cosh(b)))
    return along_b @ (along_u @ table.reshape(u_nodes.size, -1)).reshape(u.size, b_nodes.size, -1)


def _centres(box: Array, axis: int, cells: int) -> Array:
    low, high = box[axis, 0], box[axis, 1]
    count = cells if high > low else 1
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def _on_box(
    setting: Setting, u_nodes: Array, b_nodes: Array, table: Array, box: Array, cells: tuple
) -> tuple[Array, Array]:
    u, b = _centres(box, 0, cells[0]), _centres(box, 1, cells[1])
    statistics = interpolate(u_nodes, b_nodes, table, u, b)
    return density.log_density(setting, u, b, _centres(box, 2, cells[2]), statistics), statistics


def _extent(log_density: Array, depth: float) -> list[tuple[int, int]]:
    """The first and last cell on each axis that is within ``depth`` of the peak."""
    is_high = log_density >= log_density.max() - depth
    columns = is_high.any(axis=2)
    along = columns.any(axis=1), columns.any(axis=0), is_high.any(axis=(0, 1))
    return [(int(own.argmax()), own.size - 1 - int(own[::-1].argmax())) for own in along]


def _refit_box(
    box: Array, limits: Array, log_density: Array, depth: float, may_shrink: bool
) -> bool:
    """Shrink or grow ``box`` towards the high density, and tell if it hardly had to change."""
    extent, settled = _extent(log_density, depth), True
    for axis in range(3):
        (low, high), cells = box[axis].tolist(), log_density.shape[axis]
        width = high - low
        first, last = extent[axis]
        below = low - width / 2 if first == 0 else low + (first - 0.75) * width / cells
        above = low + 1.5 * width if last == cells - 1 else low + (last + 1.75) * width / cells
        below, above = max(below, limits[axis, 0]), min(above, limits[axis, 1])
        if not may_shrink:
            below, above = min(below, low), max(above, high)
        settled &= below >= low and above <= high and above - below >= 0.6 * width
        box[axis, 0], box[axis, 1] = below, above
    return settled


def grid(
    setting: Setting, u_nodes: Array, b_nodes: Array, table: Array, b_low: float
) -> tuple[bool, Array, Array, Array, Array, Array]:
    """Find the posterior in a window, whose noise axis reaches down to ``b_low``.

    Returns whether that worked, the sides of the window that it overflows, its box, the log density
    and the statistics on the cells of that box, and the coordinates of the peak.
    """
    limits = np.array([u_nodes[[0, -1]], [b_low, b_nodes[-1]], [0.0, 0.0]])
    box = limits.copy()
    if density.scale_is_free(setting):
        box[2, 0], box[2, 1], limits[2, 0], limits[2, 1] = -6.0, 6.0, -np.inf, np.inf
    settled = False
    for attempt in range(2 * _MOST_PASSES):
        coarse = _on_box(setting, u_nodes, b_nodes, table, box, _SEARCH_CELLS)[0]
        # A thin ridge can make a box swing to and fro, so in the end it may only grow.
        settled = _refit_box(box, limits, coarse, _CUT_OFF, attempt < _MOST_PASSES)
        if settled:
            break
    log_density, statistics = _on_box(setting, u_nodes, b_nodes, table, box, _FINAL_CELLS)
    extent = _extent(log_density, _TOO_SMALL)
    overflows = np.zeros((2, 2), dtype=np.bool_)
    for axis in range(2):
        overflows[axis, 0] = extent[axis][0] == 0 and box[axis, 0] == limits[axis, 0]
        at_end = extent[axis][1] == log_density.shape[axis] - 1
        overflows[axis, 1] = at_end and box[axis, 1] == limits[axis, 1]

    near = box.copy()
    _refit_box(near, limits, log_density, 0.02, True)
    for _ in range(0 if setting.bayesian else 20):
        close = _on_box(setting, u_nodes, b_nodes, table, near, _POLISH_CELLS)[0]
        _refit_box(near, limits, close, 0.0, True)
    peak = (near[:, 0] + near[:, 1]) / 2
    found = settled and math.isfinite(log_density.max())
    return found, overflows, box, log_density, statistics, peak


def log_integral(box: Array, log_density: Array) -> float:
    top = log_density.max()
    total = top + math.log(np.exp(log_density - top).sum())
    for axis in range(3):
        if box[axis, 1] > box[axis, 0]:
            total += math.log((box[axis, 1] - box[axis, 0]) / log_density.shape[axis])
    return total


@inner
def _invert(masses: Array, uniform: float) -> float:
    """The place, in cells, below which lies this share of the masses."""
    wanted = 0.0
    for cell in range(masses.size):
        wanted += uniform * masses[cell]
    for cell in range(masses.size):
        if wanted <= masses[cell] and masses[cell] > 0:
            return cell + min(wanted / masses[cell], 1 - 1e-12)
        wanted -= masses[cell]
    return masses.size - 1e-9


def _sharpened(masses: Array) -> Array:
    """Undo the variance, a twelfth of a cell², that spreading each mass over its cell adds."""
    flow, sharp = np.diff(masses) / 24, masses.copy()
    sharp[..., :-1] -= flow
    sharp[..., 1:] += flow
    return np.maximum(sharp, 0, out=sharp)


def transform_uniforms(
    setting: Setting, box: Array, log_density: Array, statistics: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Map points of the unit cube to posterior draws, by one conditional quantile after another.

    Returns the rows (range, sigma, noise sd, scale) and each draw's statistics.
    """
    masses = np.exp(log_density - log_density.max())
    pairs = masses.sum(axis=2)
    margins = map(_sharpened, (pairs.sum(axis=1), pairs, masses))
    draws, own = np.empty((4, len(uniforms))), np.empty((len(uniforms), statistics.shape[2]))
    _draw(setting, box, *margins, statistics, uniforms, np.empty(3), draws, own)
    return draws, own


@kernel
def _draw(
    setting: Setting, box: Array, singles: Array, pairs: Array, masses: Array, statistics: Array,
    uniforms: Array, point: Array, draws: Array, own: Array,
) -> None:  # fmt: skip
    for draw in range(len(uniforms)):
        point[0] = _invert(singles, uniforms[draw, 0])
        i = int(point[0])
        point[1] = _invert(pairs[i], uniforms[draw, 1])
        j = int(point[1])
        point[2] = _invert(masses[i, j], uniforms[draw, 2])
        # The statistics are linear within a cell, with slopes from its neighbours.
        i0, i1 = max(i - 1, 0), min(i + 1, masses.shape[0] - 1)
        j0, j1 = max(j - 1, 0), min(j + 1, masses.shape[1] - 1)
        along_u, along_b = (
            (point[0] - i - 0.5) / max(i1 - i0, 1),
            (point[1] - j - 0.5) / max(j1 - j0, 1),
        )
        for c in range(statistics.shape[2]):
            own[draw, c] = statistics[i, j, c] + along_u * (
                statistics[i1, j, c] - statistics[i0, j, c]
            )
            own[draw, c] += along_b * (statistics[i, j1, c] - statistics[i, j0, c])
        for axis in range(3):
            width = (box[axis, 1] - box[axis, 0]) / masses.shape[axis]
            point[axis] = box[axis, 0] + point[axis] * width
        parameters_at(setting, point, own[draw, LOG_RESIDUAL], draws[:, draw])


@inner
def parameters_at(setting: Setting, point: Array, log_residual: float, out: Array) -> None:
    """Write the range, sigma, noise sd and scale at ``point``."""
    log_unit = density.log_variance(setting, point[0])
    log_ratio = density.log_noise_ratio(setting, log_unit, point[1])
    scale = density.log_scale(setting, log_unit, log_ratio, log_residual, point[2])
    out[0], out[3] = math.exp(point[0]), math.exp(scale)
    out[1] = math.exp(scale + log_unit / 2) if math.isnan(setting.sigma) else setting.sigma
    out[2] = math.exp(scale + log_ratio / 2) if math.isnan(setting.noise_sd) else setting.noise_sd

"""The posterior of a random walk's scale and noise, for many pools of series at once.

The recursions depend only on the ratio of noise to scale. So the posterior is a grid in the log of
that ratio and, for each of its points, one in the log of the scale. Both close in on the mass.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.inference.parameters import uniform_limits
from xspde.inference.summaries import MEDIAN, SUMMARY_SIZE, point_summary, summarise
from xspde.models.base import Parameter, Prior
from xspde.priors import Uniform
from xspde.progress import advance
from xspde.random_walk.recursions import likelihood_terms
from xspde.random_walk.series import LARGEST_RATIO, Clock, Series, read_series
from xspde.status import Status

_RATIOS, _SCALES = 32, 24
_NEGLIGIBLE = 10.0  # in log density
_MOST_ZOOMS = 12
_SMALLEST_RATIO, _EXACT_RATIO = 1e-6, 1e-25
# A Fibonacci lattice, which spreads points evenly over both coordinates' quantiles.
_POINTS, _STRIDE = 987, 610
_POOLS_AT_ONCE = 128
# Cross-validation overrules a posterior from this many of its sds away. In simulations that costs
# true walks 0.2% in RMSE, and gains smooth curves 11%: see benchmarks/constants.py.
_MISFIT = 2.5
_CROSS_VALIDATED = 0.1 * np.arange(-1, _RATIOS - 1)


def fit_pools(
    values: Array, clock: Clock, scale: Parameter, noise_sd: Parameter, method: str
) -> Array:
    """For (pool, series, time) data, rows of status, log evidence and the two summaries."""
    out = np.full((len(values), 2 + 2 * SUMMARY_SIZE), np.nan)
    for start in range(0, len(values), _POOLS_AT_ONCE):
        block, rows = values[start : start + _POOLS_AT_ONCE], out[start : start + _POOLS_AT_ONCE]
        pools = _pools(read_series(block.reshape(-1, block.shape[2]), clock), len(block), clock)
        rows[:, 0] = _status(pools, scale, noise_sd, method)
        evident = [value if isinstance(value, float) else 0.0 for value in (scale, noise_sd)]
        rows[rows[:, 0] == Status.CONSTANT, 2:] = point_summary(np.array(evident)).ravel()
        good = rows[:, 0] == Status.OK
        advance(len(block))
        if good.any():
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                rows[good, 1:] = _Posterior(pools.take(good), clock, scale, noise_sd, method).rows()
            rows[good & ~np.isfinite(rows[:, [1, 2, 2 + SUMMARY_SIZE]]).all(axis=1), 0] = (
                Status.NOT_CONVERGED
            )
    return out


@dataclass(frozen=True)
class _Pools:
    """``freedom`` counts the times beyond each series' first two, and ``repeats`` the values
    beyond each time's first. ``spread`` is the data's sd about straight lines."""

    means: Array
    counts: Array
    within: Array
    freedom: Array
    repeats: Array
    log_counts: Array
    spread: Array
    size: Array
    longest: Array

    def take(self, index: Array) -> "_Pools":
        return _Pools(*(part[index] for part in vars(self).values()))


def _pools(series: Series, count: int, clock: Clock) -> _Pools:
    def pooled(values: Array) -> Array:
        return values.reshape(count, -1, *values.shape[1:])

    seen, total = series.counts > 0, series.counts.sum(axis=1)
    freedom = pooled(np.maximum(series.seen - 2, 0)).sum(axis=1)
    repeats = pooled(total - series.seen).sum(axis=1)
    within = pooled(series.within).sum(axis=1)
    squares = pooled(_squares_about_lines(clock.nodes, series.means, seen)).sum(axis=1) + within
    return _Pools(
        pooled(series.means),
        pooled(series.counts),
        within,
        freedom,
        repeats,
        pooled(np.log(np.maximum(series.counts, 1)).sum(axis=1)).sum(axis=1),
        np.sqrt(squares / np.maximum(freedom + repeats, 1)),
        pooled(np.nan_to_num(np.abs(series.centre)) + series.means.max(axis=1)).max(axis=1),
        pooled(series.seen).max(axis=1),
    )


@kernel
def _squares_about_lines(nodes: Array, means: Array, seen: Array) -> Array:
    squares = np.zeros(len(means))
    for row in range(len(means)):
        t, y = nodes[seen[row]], means[row][seen[row]]
        if t.size > 2:
            t, y = t - t.mean(), y - y.mean()
            squares[row] = ((y - t * ((t * y).sum() / (t * t).sum())) ** 2).sum()
    return squares


def _status(pools: _Pools, scale: Parameter, noise_sd: Parameter, method: str) -> Array:
    free = sum(not isinstance(value, float) for value in (scale, noise_sd))
    # Under the priors, one value beyond the line is enough for both parameters.
    too_few = (pools.longest < 2) | (pools.freedom < (free if method == "ml" else min(free, 1)))
    is_line = (pools.spread <= 1e-14 * pools.size) & (pools.freedom > 0)
    # Known noise, or a known scale, gives even a straight line a proper posterior.
    is_line &= not any(isinstance(value, float) and value > 0 for value in (scale, noise_sd))
    return np.select([is_line, too_few], [Status.CONSTANT, Status.TOO_FEW_VALUES])


@dataclass(frozen=True)
class _LogSd:
    """What is stated of one sd, whose log here is that of the user's number times ``unit``.

    It stands in for a `ParameterSpace`, which takes one pool at a time.
    """

    stated: Parameter
    unit: float
    method: str

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.stated, float)

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = (
            (self.stated,) * 2 if isinstance(self.stated, float) else uniform_limits(self.stated)
        )
        return np.log(low * self.unit), np.log(high * self.unit)

    def log_density(self, log_value: Array, typical: Array) -> Array | float:
        """The default is exponential, with the data's spread as its mean."""
        if self.is_fixed or self.method == "ml":
            return 0.0
        if isinstance(self.stated, Prior):
            # Rounding must not carry a value at a bound across it.
            low, high = self.bounds
            value = np.exp(np.clip(log_value, low + 1e-12, high - 1e-12)) / self.unit
            return self.stated.log_density(value) + np.log(value)
        relative = log_value - np.log(typical)
        return relative - np.exp(relative)


class _Posterior:
    def __init__(
        self, pools: _Pools, clock: Clock, scale: Parameter, noise_sd: Parameter, method: str
    ) -> None:
        self.pools, self.nodes, self.method = pools, clock.nodes, method
        self.scale = _LogSd(scale, clock.step**1.5, method)
        self.noise = _LogSd(noise_sd, 1.0, method)
        self.is_exact = noise_sd == 0
        known = [np.exp(one.bounds[0]) for one in (self.scale, self.noise) if one.is_fixed]
        self.typical = np.maximum(pools.spread, max(known, default=0.0))
        kind = Uniform if method == "ml" else Prior
        self.has_prior = any(isinstance(stated, kind) for stated in (scale, noise_sd))
        self.drop = _NEGLIGIBLE

    def rows(self) -> Array:
        ratios, scales, density = self._grids()
        masses = _log_integral(density, scales)
        points = _lattice_points(ratios, masses, scales, density)
        if self.scale.stated is None and not (
            self.is_exact or self.has_prior or self.method == "ml"
        ):
            self._cross_validate(points)
        draws = np.exp([points[1] - np.log(self.scale.unit), points[0] + points[1]])
        sds = self.scale, self.noise
        for part, sd in zip(draws, sds, strict=True):
            if sd.is_fixed:
                part[:] = sd.stated
        summaries = summarise(draws)
        evidence = _log_integral(masses, ratios)
        if self.method == "ml":
            ratio, scale, evidence = self._maximum()
            best = np.exp([scale - np.log(self.scale.unit), ratio + scale])
            for summary, value, sd in zip(summaries, best, sds, strict=True):
                if not sd.is_fixed:
                    summary[:, MEDIAN] = value
        return np.column_stack([evidence, *summaries])

    def _cross_validate(self, points: Array) -> None:
        """Move the posterior to a far smoother curve where that predicts the data better.

        The likelihood undersmooths a signal that is smoother than any random walk (Wahba, 1985).
        The criterion is that of Craven and Wahba (1979), whose residual sum of squares and
        degrees of freedom are the slopes of the likelihood's two terms in the log of the noise.
        """
        centre, pool = points[0].mean(axis=1), np.arange(points.shape[1])
        ratios = centre[:, None] + _CROSS_VALIDATED
        determinant, squares, _ = self._terms(ratios, self.pools)
        spare, misfit = np.gradient([determinant, -squares], 2 * _CROSS_VALIDATED, axis=2)
        variance = (np.exp(2 * ratios) * misfit / spare)[:, 1:-1]
        score = variance / spare[:, 1:-1]
        best = np.argmin(score[:, 1:] < score[:, :-1] * (1 - 1e-7), axis=1)
        shift = _CROSS_VALIDATED[1 + best]
        moved = shift > _MISFIT * points[0].std(axis=1)
        # The noise becomes the residuals' own, unless it is known.
        change = np.log(variance[pool, best]) / 2 - points.sum(axis=0).mean(axis=1)
        points[0, moved] += shift[moved, None]
        points[1, moved] += ((0.0 if self.noise.is_fixed else change) - shift)[moved, None]

    def _terms(self, ratios: Array, pools: _Pools) -> tuple[Array, Array, Array]:
        """At a scale of 1: the log determinant, the quadratic form and the degrees of freedom."""
        noises = np.exp(2 * np.clip(ratios, np.log(_EXACT_RATIO), np.log(LARGEST_RATIO)))
        determinant, squares = likelihood_terms(self.nodes, pools.means, pools.counts, noises)
        freedom = pools.freedom[:, None] + np.zeros_like(ratios)
        if not self.is_exact:
            freedom += pools.repeats[:, None]
            squares += pools.within[:, None] / noises
            determinant += pools.repeats[:, None] * np.log(noises) + pools.log_counts[:, None]
        return determinant, squares, freedom

    def _maximum(self) -> tuple[Array, Array, Array]:
        """The log ratio, the log scale and the height at the likelihood's maximum."""
        self.drop = 1e-7
        ratios, scales, density = self._grids()
        pool = np.arange(len(density))
        i, j = np.divmod(density.reshape(pool.size, -1).argmax(axis=1), density.shape[2])
        return ratios[pool, i], scales[pool, i, j], density[pool, i, j]

    def _grids(self) -> tuple[Array, Array, Array]:
        """The log ratios (pool, i), the log scales (pool, i, j) and the log density on those."""
        count = len(self.typical)
        (scale_low, scale_high), (noise_low, noise_high) = self.scale.bounds, self.noise.bounds
        if self.is_exact or (self.scale.is_fixed and self.noise.is_fixed):
            ratios = np.full((count, 1), -np.inf if self.is_exact else noise_low - scale_low)
            return ratios, *self._given(ratios, np.arange(count))
        # Past the square of the record's length, the curve is a straight line.
        widest = min(1e3 * max(self.nodes[-1], self.nodes.size) ** 2, LARGEST_RATIO)
        shortest = np.diff(self.nodes).min() ** 1.5
        low, high = (np.full(count, np.log(end)) for end in (_SMALLEST_RATIO * shortest, widest))
        if self.noise.is_fixed:
            low = np.minimum(low, noise_low - np.log(self.typical / shortest) - 5)
        if self.scale.is_fixed:
            low = np.minimum(low, np.log(self.typical) - scale_low - 12)
            high = np.maximum(high, np.log(self.typical) - scale_low + 5)
        floor, ceiling = noise_low - scale_high, noise_high - scale_low
        low = np.maximum(np.minimum(low, ceiling - 10), floor)
        high = np.minimum(np.maximum(high, floor + 10), ceiling)

        size = 1 if self.scale.is_fixed or self.noise.is_fixed else _SCALES
        scales, density = np.empty((2, count, _RATIOS, size))

        def heights(ratios: Array, active: Array) -> Array:
            scales[active], density[active] = self._given(ratios, active)
            return density[active].max(axis=2)

        return _zoom(heights, low, high, _RATIOS, self.drop), scales, density

    def _given(self, ratios: Array, active: Array) -> tuple[Array, Array]:
        """Log scales for each of the ``active`` pools' log ratios, and the log density there."""
        pools = self.pools if active.size == len(self.typical) else self.pools.take(active)
        determinant, squares, freedom = self._terms(ratios, pools)
        constant = -(determinant + freedom * np.log(2 * np.pi)) / 2
        typical = np.broadcast_to(self.typical[active, None], ratios.shape)
        columns = np.stack([ratios, constant, freedom, squares, typical]).reshape(5, -1, 1)

        def log_density(scales: Array, rows: Array | slice) -> Array:
            ratio, constant, freedom, squares, typical = columns[:, rows]
            total = constant - freedom * scales - squares / 2 * np.exp(-2 * scales)
            total += self.scale.log_density(scales, typical)
            total += self.noise.log_density(scales + ratio, typical)
            return np.where(np.isnan(total), -np.inf, total)

        low, high = (np.full(ratios.size, bound) for bound in self.scale.bounds)
        if not (self.is_exact or self.scale.is_fixed):
            low = np.maximum(low, self.noise.bounds[0] - ratios.ravel())
            high = np.minimum(high, self.noise.bounds[1] - ratios.ravel())
        if self.scale.is_fixed or (self.noise.is_fixed and not self.is_exact):
            scales = low[:, None]
        else:
            scales = self._scale_grid(log_density, freedom.ravel(), squares.ravel(), low, high)
        shape = (*ratios.shape, -1)
        return scales.reshape(shape), log_density(scales, slice(None)).reshape(shape)

    def _scale_grid(
        self, log_density: Callable, freedom: Array, squares: Array, low: Array, high: Array
    ) -> Array:
        best = np.log(squares / freedom) / 2
        if self.has_prior:
            ends = np.clip([best - 25, best + 25], low, high)
            return _zoom(log_density, ends[0], ends[1], _SCALES, self.drop)
        if self.drop < _NEGLIGIBLE:
            return np.repeat(best[:, None], _SCALES, axis=1)
        reach = np.sqrt(_NEGLIGIBLE / freedom)
        above = np.minimum(reach + _NEGLIGIBLE / freedom / 2, 4)
        return np.linspace(best - np.minimum(reach, 2), best + above, _SCALES, axis=1)


def _zoom(heights: Callable, low: Array, high: Array, size: int, drop: float) -> Array:
    """For each row, an even grid that just spans where it is within ``drop`` of its top.

    A row stops by its own values alone, so that results do not depend on the chunks.
    """
    grid = np.linspace(low, high, size, axis=1)
    active = np.arange(len(grid))
    for remaining in range(_MOST_ZOOMS, -1, -1):
        values = heights(grid[active], active)
        is_high = values >= values.max(axis=1, keepdims=True) - drop
        first = np.maximum(is_high.argmax(axis=1) - 1, 0)
        last = np.minimum(size - is_high[:, ::-1].argmax(axis=1), size - 1)
        narrows = last - first < 0.6 * size
        active, first, last = active[narrows], first[narrows], last[narrows]
        if not (remaining and active.size):
            break
        grid[active] = np.linspace(grid[active, first], grid[active, last], size, axis=1)
    return grid


def _log_integral(log_density: Array, grid: Array) -> Array:
    """Along the last axis. A grid of one point is a fixed value."""
    if grid.shape[-1] == 1:
        return log_density[..., 0]
    top = np.maximum(log_density.max(axis=-1), -1e300)
    area = np.trapezoid(np.exp(log_density - top[..., None]), axis=-1)
    return top + np.log(area * (grid[..., 1] - grid[..., 0]))


@kernel
def _quantile_table(log_density: Array, table: Array) -> None:
    """The distribution function on an even grid, by the trapezoid rule with end corrections."""
    density = np.exp(log_density - log_density.max())
    table[0] = 0.0
    for i in range(1, density.size):
        inner = density[i - 1] + density[i]
        outer = density[max(i - 2, 0)] + density[min(i + 1, density.size - 1)]
        table[i] = table[i - 1] + max(13 * inner - outer, 6 * inner)
    table /= table[-1]


@kernel
def _place(table: Array, share: float) -> float:
    """The fractional index at which a distribution function reaches ``share``."""
    cell = 0
    for i in range(1, table.size - 1):
        cell += table[i] < share
    return cell + (share - table[cell]) / (table[cell + 1] - table[cell])


@kernel
def _lattice_points(ratios: Array, masses: Array, scales: Array, density: Array) -> Array:
    """The (2, pool, point) log ratios and log scales of equally likely points."""
    pools, rows, columns = scales.shape
    points = np.empty((2, pools, _POINTS))
    outer, inner = np.empty(rows), np.empty((rows, columns))
    for pool in range(pools):
        _quantile_table(masses[pool], outer)
        for row in range(rows if columns > 1 else 0):
            _quantile_table(density[pool, row], inner[row])
        for point in range(_POINTS):
            row, fraction, ratio = 0, 0.0, ratios[pool, 0]
            if rows > 1:
                place = _place(outer, (point + 0.5) / _POINTS)
                row = max(min(int(place), rows - 2), 0)
                fraction = place - row
                ratio += place * (ratios[pool, 1] - ratio)
            scale, share = 0.0, (point * _STRIDE % _POINTS + 0.5) / _POINTS
            for side in range(min(rows, 2)):
                value = scales[pool, row + side, 0]
                if columns > 1 and masses[pool, row + side] > -np.inf:
                    step = scales[pool, row + side, 1] - value
                    value += step * _place(inner[row + side], share)
                scale += value * (fraction if side else 1 - fraction)
            points[0, pool, point], points[1, pool, point] = ratio, scale
    return points

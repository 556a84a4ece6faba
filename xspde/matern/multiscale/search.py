"""Matching the model's mean squares to the data's, for many pools at once."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xspde import priors
from xspde._types import Array
from xspde.inference.parameters import Stated, free_names, uniform_limits
from xspde.matern.covariance import log_unit_variance
from xspde.matern.multiscale.grid import Grid
from xspde.models.base import Prior
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_ANISOTROPY, MOST_SMOOTHNESS

# The longest range that is tried. Over the domain, any longer one looks the same.
MOST_DIAMETERS = 10.0
# Below these shares of a cell and of the finest contrasts' RMS, a blur or a noise changes the
# finest mean square by less than an octave can show. Their coordinates turn to logs there.
BLUR_UNIT = NOISE_UNIT = 0.3
# A step that promises less than the tolerance, in log likelihood, ends the search. Slopes come from
# finite differences.
_MOST_STEPS, _TOLERANCE, _DIFFERENCE = 300, 2e-4, 1e-4

Expected = Callable[[Mapping[str, Array]], Array]


class Axis(NamedTuple):
    """A coordinate's limits and start, and its default prior, a normal about 0 of sd ``width``."""

    low: float
    high: float
    start: float
    width: float


class Coordinates:
    """The free parameters of pools with these mean ``squares``, at levels of these ``weights``.

    A positive parameter is the log of its ratio to a unit. By default the blur and the noise may
    be zero, and are the log of one plus that ratio squared. "stretch_x" and "stretch_y" are the
    log anisotropy along twice its direction.
    """

    def __init__(self, stated: Stated, grid: Grid, squares: Array, weights: Array) -> None:
        self._stated, self._grid = stated, grid
        spreads, finest = np.sqrt(squares[:, [0, np.flatnonzero(weights)[-1]]].T)
        units: dict[str, Any] = {
            "range": grid.diameter / 4,
            "sigma": spreads,
            "blur": BLUR_UNIT * grid.spacing,
            "noise_sd": NOISE_UNIT * finest,
        }
        self._units = {
            name: np.broadcast_to(units.get(name, 1.0), spreads.shape) for name in stated
        }
        most = math.log(MOST_ANISOTROPY)
        axes = {
            "range": Axis(
                math.log(grid.spacing / grid.diameter), math.log(4 * MOST_DIAMETERS), 0, 1.5
            ),
            "sigma": Axis(-10, 10, 0, 2),
            "smoothness": Axis(math.log(LEAST_SMOOTHNESS), math.log(MOST_SMOOTHNESS), 0, 1),
            "blur": Axis(0, 2 * math.log(grid.diameter / units["blur"]), 1, 4),
            "noise_sd": Axis(0, 10, 0.5, 6),
            # Across a given direction, the range may turn out the longer.
            "anisotropy": Axis(0 if stated.get("direction") is None else -most, most, 0.3, 1),
            "direction": Axis(-10, 10, 0, 10),
        }
        free = free_names(stated)
        if all(stated.get(name, 1) is None for name in ("anisotropy", "direction")):
            axes |= dict.fromkeys(("stretch_x", "stretch_y"), Axis(-most, most, 0, 1))
            free = [name for name in free if name not in ("anisotropy", "direction")]
            free += ["stretch_x", "stretch_y"]
        self.names = free
        table = np.empty((4, spreads.size, len(free)))
        for number, name in enumerate(free):
            own = axes[name] if stated.get(name) is None else self._stated_axis(name, axes[name])
            table[..., number] = np.broadcast_arrays(*own, spreads)[:4]
        self.low, self.high, start, self._widths = table
        self.start = start.clip(self.low, self.high)

    def _stated_axis(self, name: str, axis: Axis) -> tuple[Any, ...]:
        prior = self._stated[name]
        if name == "direction":
            low, high = np.radians(uniform_limits(prior, -720.0, 720.0))
            start = math.radians(getattr(prior, "mean", math.degrees(low + high) / 2))
        else:
            low, high = (-10, axis.high / 2) if name in ("blur", "noise_sd") else axis[:2]
            start = axis.start
            if isinstance(prior, priors.Uniform):
                ends = np.log([max(prior.low, 1e-4 * prior.high), prior.high])
                ends = ends[:, None] - np.log(self._units[name])
                if name in ("smoothness", "anisotropy"):
                    ends = ends.clip(low, high)
                low, high = ends
        is_flat = isinstance(prior, priors.Uniform)
        return low, high, start, (high - low) / math.sqrt(12) if is_flat else math.inf

    def may_be_zero(self, name: str) -> bool:
        return name in ("blur", "noise_sd") and self._stated.get(name, 0.0) is None

    def values(self, x: Array, pools: Array) -> dict[str, Array]:
        """Every parameter at ``(..., pools, axes)`` coordinates."""
        at = dict(zip(self.names, np.moveaxis(x, -1, 0), strict=True))
        values = {}
        for name, stated in self._stated.items():
            unit = self._units[name][pools]
            if isinstance(stated, float):
                values[name] = np.full(x.shape[:-1], stated)
            elif self.may_be_zero(name):
                values[name] = unit * np.sqrt(np.expm1(at[name]))
            elif name in at:
                values[name] = (
                    np.degrees(at[name]) if name == "direction" else unit * np.exp(at[name])
                )
        if "stretch_x" in at:
            length = np.hypot(at["stretch_x"], at["stretch_y"])
            values["anisotropy"] = np.minimum(np.exp(length), MOST_ANISOTROPY)
            values["direction"] = np.degrees(np.arctan2(at["stretch_y"], at["stretch_x"])) / 2
        return values

    def penalties(self, x: Array, pools: Array) -> Array:
        """Minus the log prior density of each coordinate. A `Uniform` prior only sets limits."""
        penalties = (x / self._widths[pools]) ** 2 / 2
        for number, name in enumerate(self.names):
            if isinstance(prior := self._stated.get(name), priors.Uniform):
                penalties[..., number] = 0.0
            elif isinstance(prior, Prior):
                penalties[..., number] = -self._log_prior(name, prior, self.values(x, pools))
        return penalties

    def prior_slopes(self, x: Array, pools: Array) -> tuple[Array, Array]:
        """The gradient of the penalties, and the precision that they lend to each coordinate."""
        gradient, precision = x / self._widths[pools] ** 2, self._widths[pools] ** -2.0
        for number, name in enumerate(self.names):
            if isinstance(prior := self._stated.get(name), priors.Uniform):
                gradient[:, number] = 0.0
            elif isinstance(prior, Prior):
                steps = 1e-3 * np.array([-1, 0, 1])[:, None, None] * np.eye(x.shape[1])[number]
                before, here, after = self.penalties(x + steps, pools)[..., number]
                gradient[:, number] = (after - before) / 2e-3
                precision[:, number] = np.maximum((after + before - 2 * here) / 1e-6, 0.05)
        return gradient, precision

    def _log_prior(self, name: str, prior: Any, values: Mapping[str, Array]) -> Array:
        value, extra, grid = values[name], [], self._grid
        if isinstance(prior, priors.PCRange):
            extra = [grid.dimension]
        elif isinstance(prior, priors.LogNormalKappa):
            extra = [np.sqrt(8 * values["smoothness"])]
        elif isinstance(prior, priors.LogNormalTau):
            place = grid.dimension, grid.manifold == "sphere"
            logs = np.vectorize(log_unit_variance)(
                np.log(values["range"]), values["smoothness"], *place
            )
            extra = [np.exp(logs / 2)]
        return prior.log_density(value, *extra) + (0.0 if name == "direction" else np.log(value))


class Match(NamedTuple):
    """For each pool: the best coordinates, and there the ``(levels, axes)`` slopes of the log
    expected mean squares and the data's ratios to them."""

    x: Array
    slopes: Array
    ratios: Array
    converged: Array


def log_slopes(
    expected: Expected, coordinates: Coordinates, x: Array, pools: Array, here: Array
) -> Array:
    """``(pools, levels, axes)``, of the expected mean squares, which at ``x`` are ``here``."""
    moved = expected(coordinates.values(x + _DIFFERENCE * np.eye(x.shape[1])[:, None], pools))
    return np.moveaxis(np.log(moved / here), 0, -1) / _DIFFERENCE


def deviance(ratios: Array, weights: Array) -> Array:
    """Of each pool's mean squares, at these ``ratios`` to their expectations."""
    return ((ratios - np.log(ratios) - 1) * weights).sum(axis=1)


def search(expected: Expected, coordinates: Coordinates, squares: Array, weights: Array) -> Match:
    """The best match of the ``expected`` mean squares to each pool's, from several starts."""
    starts = [coordinates.start]
    if "direction" in coordinates.names:
        turn = np.pi / 4 * np.equal(coordinates.names, "direction")
        starts += [
            (starts[0] + n * turn).clip(coordinates.low, coordinates.high) for n in (-1, 1, 2)
        ]
    matches, costs = zip(
        *(_descend(expected, coordinates, squares, weights, start) for start in starts), strict=True
    )
    best = np.nan_to_num(costs, nan=np.inf).argmin(axis=0), np.arange(len(squares))
    return Match(*(np.array(part)[best] for part in zip(*matches, strict=True)))


def _descend(
    expected: Expected, coordinates: Coordinates, squares: Array, weights: Array, start: Array
) -> tuple[Match, Array]:
    """Fisher scoring with Marquardt's damping, as if ``(pools, levels)`` mean ``squares`` were
    chi-squared with ``weights`` degrees of freedom. Also gives each pool's cost.

    Each pool takes its own steps, and so does not depend on the others.
    """
    x, (count, size) = start.copy(), start.shape
    everyone, identity = np.arange(count), np.eye(size)

    def evaluate(at: Array, pools: Array) -> tuple[Array, Array]:
        ratios = squares[pools] / expected(coordinates.values(at, pools))
        misfit = deviance(ratios, weights[pools]) / 2
        return misfit + coordinates.penalties(at, pools).sum(axis=1), ratios

    def slopes_at(pools: Array) -> Array:
        return log_slopes(expected, coordinates, x[pools], pools, squares[pools] / ratios[pools])

    cost, ratios = evaluate(x, everyone)
    if not size:
        return Match(x, np.zeros((*squares.shape, 0)), ratios, np.isfinite(cost)), cost
    slopes, damping, active = slopes_at(everyone), np.ones(count), everyone[np.isfinite(cost)]
    before = np.full(count, np.inf)
    for number in range(_MOST_STEPS):
        if number % 10 == 0:  # a crawl along a flat valley changes nothing that the data can tell
            active, before = active[(before - cost)[active] > 10 * _TOLERANCE], cost.copy()
        if not active.size:
            break
        here, own = x[active], slopes[active]
        gradient, precision = coordinates.prior_slopes(here, active)
        gradient += (own * (weights[active] * (1 - ratios[active]) / 2)[..., None]).sum(axis=1)
        curvature = own.mT @ (
            own * (weights[active] * np.maximum(ratios[active], 1) / 2)[..., None]
        )
        low, high = coordinates.low[active], coordinates.high[active]
        moves = ~(((here <= low) & (gradient > 0)) | ((here >= high) & (gradient < 0)))
        curvature *= moves[:, None] & moves[..., None]
        curvature += identity * (precision + damping[active, None])[:, None]
        step = -np.linalg.solve(curvature, (gradient * moves)[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
        trial = (here + step).clip(low, high)
        new_cost, new_ratios = evaluate(trial, active)
        is_better = new_cost < cost[active]
        better = active[is_better]
        x[better], cost[better] = trial[is_better], new_cost[is_better]
        ratios[better] = new_ratios[is_better]
        if better.size:
            slopes[better] = slopes_at(better)
        damping[active] = np.where(is_better, damping[active] / 4, damping[active] * 8 + 0.1)
        active = active[-(gradient * step).sum(axis=1) > _TOLERANCE]
    return Match(x, slopes, ratios, np.isfinite(cost) & ~np.isin(everyone, active)), cost

"""Series under the second-order random walk: merging repeats, smoothing them and drawing them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from xspde._types import Array
from xspde.random_walk import recursions

# Times closer than this share of the usual step are one time.
_SAME_TIME = 1e-9
# Noise beyond this many of a step's own sd leaves a straight line in any record.
LARGEST_RATIO = 1e15


def usual_step(times: Array) -> float:
    """The median gap, leaving out those of mere rounding. It is 1 for a single time."""
    gaps = np.diff(np.unique(times))
    return float(np.median(gaps[gaps > 1e-13 * gaps.sum()])) if gaps.size else 1.0


class Clock:
    """The distinct ``times`` as ascending ``nodes``, counted in usual steps from the first."""

    def __init__(self, times: Array) -> None:
        self.order = np.argsort(times, kind="stable")
        ordered = times[self.order]
        self.origin, self.step = float(ordered[0]), usual_step(times)
        is_new = np.append(True, np.diff(ordered) > _SAME_TIME * self.step)
        self.node = np.cumsum(is_new) - 1
        self.nodes = self.measure(ordered[is_new])

    def measure(self, times: Array) -> Array:
        return (times - self.origin) / self.step


@dataclass(frozen=True)
class Series:
    """Rows of data on a clock's nodes, less ``centre``."""

    means: Array
    counts: Array
    within: Array
    centre: Array

    @cached_property
    def seen(self) -> Array:
        """How many distinct times each row has."""
        return np.count_nonzero(self.counts, axis=1)


def read_series(values: Array, clock: Clock) -> Series:
    values = np.take(values, clock.order, axis=1)
    low = np.fmin.reduce(values, axis=1)
    values -= low[:, None]
    means, counts, within = recursions.merge_repeats(values, clock.node, clock.nodes.size)
    return Series(means, counts, within, low)


def smooth_series(
    series: Series, clock: Clock, parameters: Array, targets: Array, causal: bool
) -> Array:
    """The (series, 2, target) means and sds, given each series' scale and noise sd."""
    unit, noises, usable = _units(series, clock, parameters)
    wanted, place = np.unique(clock.measure(targets), return_inverse=True)
    out = np.full((len(parameters), 2, wanted.size), np.nan)
    if usable.any():
        out[usable] = recursions.smooth_all(
            clock.nodes, series.means[usable], series.counts[usable], noises[usable], wanted, causal
        )
    out[:, 0] += series.centre[:, None]
    out[:, 1] = unit[:, None] * np.sqrt(np.maximum(out[:, 1], 0))
    return out[..., place]


def sample_series(
    series: Series, clock: Clock, parameters: Array, targets: Array, count: int, seeds: Sequence
) -> Array:
    """The (series, draw, target) draws from the posterior."""
    unit, noises, usable = _units(series, clock, parameters)
    nodes, wanted = clock.nodes, clock.measure(targets)
    grid = np.union1d(nodes, wanted)
    on_nodes, on_targets = np.searchsorted(grid, nodes), np.searchsorted(grid, wanted)
    out = np.full((len(parameters), count, wanted.size), np.nan)
    for row in np.flatnonzero(usable).tolist():
        rng = np.random.default_rng(seeds[row])
        forward = recursions.forward(nodes, series.means[row], series.counts[row], noises[row])
        white = unit[row] * rng.standard_normal((count, 2, nodes.size))
        states = recursions.draw_states(nodes, forward, white)
        if grid.size == nodes.size:
            out[row] = states[:, 0, on_targets]
            continue
        # A free path, less its own interpolant, is a draw of what happens between the nodes.
        free = unit[row] * free_paths(grid, count, rng)
        out[row] = free[:, 0, on_targets] + _between(nodes, states - free[..., on_nodes], wanted)
    return out + series.centre[:, None, None]


def free_paths(times: Array, count: int, rng: np.random.Generator, lumped: bool = False) -> Array:
    """The (draw, 2, time) values and slopes of walks of scale 1 that start from rest at 0.

    They are the continuous walk, or if ``lumped`` the one that the recursions have on these nodes.
    """
    steps = np.diff(times, prepend=times[0])
    kicks, wobbles = np.sqrt(steps) * rng.standard_normal((2, count, times.size))
    slopes = np.cumsum(kicks, axis=1)
    rises = steps * (slopes - kicks / 2 + wobbles / np.sqrt(4 if lumped else 12))
    return np.stack([np.cumsum(rises, axis=1), slopes], axis=1)


def _between(nodes: Array, states: Array, targets: Array) -> Array:
    inside = np.clip(targets, nodes[0], nodes[-1])
    curve = CubicHermiteSpline(nodes, states[:, 0], states[:, 1], axis=1)
    return curve(inside) + (targets - inside) * curve(inside, 1)


def _units(series: Series, clock: Clock, parameters: Array) -> tuple[Array, Array, Array]:
    """Each series' sd over one step, its noise variance in that unit, and whether it has both."""
    unit, noise_sd = parameters[:, 0] * clock.step**1.5, parameters[:, 1]
    # A scale of 0 marks data on a straight line, which any ratio leaves alone.
    ratio = np.divide(noise_sd, unit, out=np.ones(unit.size), where=unit > 0)
    usable = (series.seen >= 2) & np.isfinite(unit + noise_sd)
    return unit, np.minimum(ratio, LARGEST_RATIO) ** 2, usable

"""The statistics that a fit stores for each parameter."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array

STATISTICS = ("mean", "sd", "q025", "median", "q975", "mode")
NORMAL_SCORES = np.linspace(-3.0, 3.0, 25)
PROBABILITIES = ndtr(NORMAL_SCORES)
SUMMARY_SIZE = len(STATISTICS) + PROBABILITIES.size
MEDIAN = STATISTICS.index("median")
LEVELS = np.concatenate([[0.025, 0.5, 0.975], PROBABILITIES])

_EVEN_SCORES = ndtri((np.arange(2001) + 0.5) / 2001)
_CENTRAL = np.abs(NORMAL_SCORES) <= 2
_FINE_SCORES = np.linspace(-2.5, 2.5, 501)
_FIT = np.linalg.pinv(np.vander(NORMAL_SCORES[_CENTRAL], 5, increasing=True))
_FINE_POWERS = np.vander(_FINE_SCORES, 5, increasing=True)
_CURVE = _FINE_POWERS @ _FIT
_SLOPE = (_FINE_POWERS[:, :-1] * np.arange(1, 5)) @ _FIT[1:]


def summarise(draws: Array, weights: Array | None = None) -> Array:
    """`STATISTICS`, then the quantiles at `PROBABILITIES`, of draws along the last axis.

    ``weights`` are for the draws of a single parameter.
    """
    if weights is None:
        draws = np.sort(draws)
        mean, sd = draws.mean(axis=-1), draws.std(axis=-1)
        place = np.clip(LEVELS * draws.shape[-1] - 0.5, 0, draws.shape[-1] - 1)
        low, high = draws[..., np.floor(place).astype(int)], draws[..., np.ceil(place).astype(int)]
        levels = low + (high - low) * (place % 1)
    else:
        order = np.argsort(draws)
        draws, weights = draws[order], weights[order] / weights.sum()
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        levels = np.interp(LEVELS, np.cumsum(weights) - weights / 2, draws)
    quantiles = levels[..., 3:]
    parts = [mean[..., None], sd[..., None], levels[..., :3], _mode(quantiles), quantiles]
    is_known = draws[..., -1:] - draws[..., :1] <= 1e-13 * np.abs(draws[..., :1])
    return np.where(is_known, point_summary(draws[..., 0]), np.concatenate(parts, axis=-1))


def normal_summary(mean: float, sd: float, value: Callable[[Array], Array] = np.asarray) -> Array:
    """The summary of an increasing function of a normal variable."""
    draws, levels = value(mean + sd * _EVEN_SCORES), value(mean + sd * ndtri(LEVELS))
    return np.concatenate([[draws.mean(), draws.std()], levels[:3], _mode(levels[3:]), levels[3:]])


def point_summary(value: Array | float) -> Array:
    """The summary of a parameter that is known exactly."""
    summary = np.repeat(np.asarray(value, dtype=float)[..., None], SUMMARY_SIZE, axis=-1)
    summary[..., 1] = np.where(np.isfinite(value), 0.0, np.nan)
    return summary


def _mode(quantiles: Array) -> Array:
    """The density is the normal one over the slope of the quantiles in the normal score."""
    central = quantiles[..., _CENTRAL]
    # Skewed positive parameters are nearly linear in the score once logged. One that only happens
    # to be positive, such as an intercept, is not.
    low, middle, high = np.split(central[..., :: central.shape[-1] // 2], 3, axis=-1)
    positive = (low > 0) & (middle < (np.sqrt(np.abs(low * high)) + (low + high) / 2) / 2)
    values = np.where(positive, np.log(np.where(positive, central, 1.0)), central)
    curve, slope = values @ _CURVE.T, values @ _SLOPE.T
    cost = _FINE_SCORES**2 / 2 + np.log(np.where(slope > 0, slope, np.inf)) + positive * curve
    best = np.take_along_axis(curve, cost.argmin(axis=-1)[..., None], axis=-1)
    best = np.where(positive, np.exp(positive * best), best)
    return np.clip(best, quantiles[..., :1], quantiles[..., -1:])

"""The statistics that a fit stores for each parameter."""

import numpy as np
from scipy.special import ndtr

from xspde._types import Array

STATISTICS = ("mean", "sd", "q025", "median", "q975", "mode")
NORMAL_SCORES = np.linspace(-3.0, 3.0, 25)
PROBABILITIES = ndtr(NORMAL_SCORES)
SUMMARY_SIZE = len(STATISTICS) + PROBABILITIES.size

_LEVELS = np.concatenate([[0.025, 0.5, 0.975], PROBABILITIES])
_CENTRAL = np.abs(NORMAL_SCORES) <= 2
_FINE_SCORES = np.linspace(-2.5, 2.5, 501)
_FIT = np.linalg.pinv(np.vander(NORMAL_SCORES[_CENTRAL], 5, increasing=True))
_FINE_POWERS = np.vander(_FINE_SCORES, 5, increasing=True)
_CURVE = _FINE_POWERS @ _FIT
_SLOPE = (_FINE_POWERS[:, :-1] * np.arange(1, 5)) @ _FIT[1:]


def summarise(draws: Array, weights: Array | None = None) -> Array:
    """`STATISTICS`, then the quantiles at `PROBABILITIES`, of one parameter's weighted draws."""
    weights = np.full(draws.size, 1 / draws.size) if weights is None else weights / weights.sum()
    order = np.argsort(draws)
    draws, weights = draws[order], weights[order]
    if draws[-1] - draws[0] <= 1e-13 * abs(draws[0]):
        return point_summary(draws[0])
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    levels = np.interp(_LEVELS, np.cumsum(weights) - weights / 2, draws)
    return np.concatenate([[mean, sd], levels[:3], [_mode(levels[3:])], levels[3:]])


def point_summary(value: float) -> Array:
    """The summary of a parameter that is known exactly."""
    summary = np.full(SUMMARY_SIZE, float(value))
    summary[1] = 0.0 if np.isfinite(value) else np.nan
    return summary


def _mode(quantiles: Array) -> float:
    """The density is the normal one over the slope of the quantiles in the normal score."""
    central = quantiles[_CENTRAL]
    positive = central[0] > 0
    # Skewed positive parameters are nearly linear in the score once logged.
    values = np.log(central) if positive else central
    curve, slope = _CURVE @ values, _SLOPE @ values
    cost = _FINE_SCORES**2 / 2 + np.log(np.where(slope > 0, slope, np.inf))
    best = curve[np.argmin(cost + curve if positive else cost)]
    return float(np.clip(np.exp(best) if positive else best, quantiles[0], quantiles[-1]))

"""Where a field exceeds a threshold: at each point, and everywhere in a region at once."""

import math

import numpy as np
from scipy.special import ndtr

from xspde._types import Array
from xspde.inference.general.conditional import Conditional

# Draws are made until about this many are expected on the rarer side of the stated probability.
_RARE_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 50, 1000, 20_000
_VALUES_AT_ONCE = 4_000_000
HIGHEST_JOINT = 1 - 20 / _MOST_DRAWS


def exceedance(
    slice_: Conditional, threshold: float, sign: int, joint: float | None, rng: np.random.Generator
) -> Array:
    """The probability that ``sign`` times the excess is positive and, given ``joint``, the region.

    The region is the largest set of the most probable points that all exceed at once with that
    probability, as counted in posterior draws.
    """
    level = threshold if slice_.response is None else slice_.response.link(np.array(threshold))
    probability = np.zeros(1)
    for weight, mean, variance in slice_.components():
        with np.errstate(over="ignore"):
            scores = sign * (mean - level) / np.maximum(np.sqrt(variance), 1e-300)
        probability = probability + weight * ndtr(
            np.where((mean == level) & (variance == 0), -np.inf, scores)
        )
    probability = probability.clip(0, 1)
    if joint is None:
        return probability[None]

    candidates = np.flatnonzero(probability >= joint)
    candidates = candidates[np.argsort(-probability[candidates], kind="stable")]
    region = np.where(np.isnan(probability), np.nan, 0.0)
    if candidates.size:
        count = int(np.clip(_RARE_DRAWS / min(joint, 1 - joint), _FEWEST_DRAWS, _MOST_DRAWS))
        first_misses = []
        for draws in slice_.draws(rng, count, max(_VALUES_AT_ONCE // probability.size, 1)):
            misses = sign * (draws[:, candidates] - level) <= 0
            first_misses.append(
                np.where(misses.any(axis=1), misses.argmax(axis=1), misses.shape[1])
            )
        sizes = np.sort(np.concatenate(first_misses))
        region[candidates[: sizes[math.floor((1 - joint) * (count - 1))]]] = 1.0
    return np.array([probability, region])

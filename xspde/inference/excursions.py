"""Where a field exceeds a threshold: at each point, and everywhere in a region at once."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr

from xspde._types import Array

# Draws are made until about this many are expected on the rarer side of the stated probability.
_RARE_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 50, 1000, 20_000
HIGHEST_JOINT = 1 - 20 / _MOST_DRAWS


def probability_beyond(mean: Array, sd: Array, threshold: Array, sign: int) -> Array:
    """That a normal variable is above ``threshold``, or with a ``sign`` of -1 below it."""
    with np.errstate(over="ignore"):
        scores = sign * (mean - threshold) / np.maximum(sd, 1e-300)
    return ndtr(np.where((mean == threshold) & (sd == 0), -np.inf, scores))


def draws_needed(joint: float) -> int:
    return int(np.clip(_RARE_DRAWS / min(joint, 1 - joint), _FEWEST_DRAWS, _MOST_DRAWS))


def excursion_region(
    probability: Array, draws: Iterable[Array], threshold: Array, sign: int, joint: float
) -> Array:
    """1 on the largest set of the most probable points that all exceed at once with the
    probability ``joint``, as counted in batches of ``(draws, points)``."""
    candidates = np.flatnonzero(probability >= joint)
    candidates = candidates[np.argsort(-probability[candidates], kind="stable")]
    region = np.where(np.isnan(probability), np.nan, 0.0)
    if candidates.size:
        first_misses = []
        for batch in draws:
            misses = sign * (batch[:, candidates] - threshold[candidates]) <= 0
            first_misses.append(
                np.where(misses.any(axis=1), misses.argmax(axis=1), misses.shape[1])
            )
        sizes = np.sort(np.concatenate(first_misses))
        region[candidates[: sizes[math.floor((1 - joint) * (sizes.size - 1))]]] = 1.0
    return region

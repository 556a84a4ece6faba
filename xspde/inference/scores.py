"""Scoring predictions of held-out values, and choosing what to hold out."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array
from xspde.geometry.sites import Sites, embed

# What cross-validation gives for each value.
ROWS = ("mean", "sd", "error", "crps", "covered")


def normal_scores(observed: Array, mean: Array, sd: Array, level: float) -> Array:
    """`ROWS` for normal predictions, whose ``sd`` includes the noise. NaN where any input is."""
    error = mean - observed
    z = error / np.where(sd > 0, sd, np.nan)
    height = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    crps = sd * (z * (2 * ndtr(z) - 1) + 2 * height - 1 / math.sqrt(math.pi))
    rows = np.array([mean, sd, error, crps, np.abs(z) <= ndtri((1 + level) / 2)])
    return np.where(np.isnan(z), np.nan, rows)


def spatial_blocks(sites: Sites, observed: Array, count: int) -> Array:
    """Label compact blocks of equally many observations, by cuts across the longest side."""
    positions, labels = embed(sites.points(), sites.manifold), np.full(sites.size, np.nan)
    pending = [(np.flatnonzero(observed), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1 or members.size < 2:
            labels[members] = first
            continue
        own = positions[members]
        members = members[np.lexsort([*own.T, own[:, np.ptp(own, axis=0).argmax()]])]
        half = parts // 2
        cut = members.size * half // parts
        pending += [(members[:cut], first, half), (members[cut:], first + half, parts - half)]
    return labels

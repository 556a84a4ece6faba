"""Grouping reports into rounds: those that belong on one map, though their times may differ."""

import numpy as np
import pandas as pd

from xspde._types import Array

# Routine reports are hourly, and their times scatter by less than that.
LONGEST_ROUND = 3600.0
# Seconds that a round's nominal time may be a multiple of, the most usual first.
_NOMINAL_UNITS = (86400, 3600, 1800, 900, 600, 300, 60, 1)


def group_codes(*keys: Array) -> Array:
    """Number the distinct combinations of ``keys`` in order of appearance. NaN equals NaN."""
    codes = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        own, distinct = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def first_rows(codes: Array) -> Array:
    """Where each of the codes 0, 1, ... first appears."""
    first = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    first[codes[::-1]] = np.arange(codes.size)[::-1]
    return first


def nominal_times(station: Array, seconds: Array) -> Array | None:
    """The time of each report's round, or None if stations do not report repeatedly.

    ``station`` holds codes from 0 up, and ``seconds`` finite times, counted from a midnight.
    """
    order = np.lexsort((seconds, station))
    waits, later = np.diff(seconds[order]), station[order][1:]
    is_repeat = (later == station[order][:-1]) & (waits > 0)
    share = np.unique(later[is_repeat]).size / (station.max() + 1)
    times, index, counts = np.unique(seconds, return_inverse=True, return_counts=True)
    if share < 0.5 and np.ptp(times) < LONGEST_ROUND:  # One round, with a few corrections.
        return _nominal(times, counts, np.zeros(times.size, dtype=int))[index]
    is_track = share < 0.1 and np.median(counts[index]) == 1  # It may cross itself by chance.
    if share == 0 or is_track:
        return None

    interval = np.median(waits[is_repeat])
    run = np.r_[0, np.cumsum(np.diff(times) > min(interval / 4, LONGEST_ROUND))]
    # Where reports never pause, windows are centred on the time at which most of them come.
    angle = np.angle(counts @ np.exp(2j * np.pi * (times / interval % 1)))
    window = np.round(times / interval - angle / (2 * np.pi))
    is_long = pd.Series(times).groupby(run).transform("max").to_numpy()
    is_long = is_long - times[first_rows(run)][run] >= interval
    nominal = _nominal(times, counts, group_codes(run, window * is_long))[index]

    # A station that reports more often than the rest keeps its other times, unless they are few.
    nearest = np.argsort(abs(seconds - nominal), kind="stable")
    cell = group_codes(station, nominal)
    is_extra = seconds != seconds[nearest][first_rows(cell[nearest])][cell]
    return np.where(is_extra, seconds, nominal) if is_extra.mean() > 0.1 else nominal


def _nominal(times: Array, counts: Array, group: Array) -> Array:
    """For each of the sorted ``times``, the roundest time within its ``group``'s span."""
    first = first_rows(group)
    low, high = times[first], times[np.r_[first[1:], times.size] - 1]
    mean = low + np.bincount(group, counts * (times - low[group])) / np.bincount(group, counts)
    chosen = low
    for unit in reversed(_NOMINAL_UNITS):
        rounded = np.round(mean / unit) * unit
        chosen = np.where((low <= rounded) & (rounded <= high), rounded, chosen)
    return chosen[group]


def is_too_sparse(shape: tuple[int, ...], reports: int) -> bool:
    """Whether an array over time and station would be large, and over 98% empty."""
    return shape[0] * shape[1] > max(50 * reports, 1_000_000)

"""Cutting a long record into overlapping windows, which depend on its size and not its chunks."""

from dataclasses import dataclass

import numpy as np

from xspde._types import Array

# Cells times steps in a window: the aim, and the most to which it grows to hold enough steps.
_WINDOW_VALUES, _MOST_WINDOW_VALUES = 1_400_000, 2**23
# Steps in a window. Hourly, they are one day, six (for margins of a whole daily cycle) and twenty.
_SHORTEST, _ENOUGH, _LONGEST = 24, 144, 480
# A fit reads about one window's values, in up to three runs of at least three such days.
_FIT_VALUES, _FIT_STEPS, _FIT_WINDOWS = 1_400_000, (24, 576), 3


@dataclass(frozen=True, eq=False)
class Window:
    """Steps ``start`` to ``stop`` of the record give the result at ``times``."""

    start: int
    stop: int
    times: Array


def window_length(cells: int) -> int:
    enough = np.clip(_MOST_WINDOW_VALUES // cells, _SHORTEST, _ENOUGH)
    return int(np.clip(_WINDOW_VALUES // cells, enough, _LONGEST))


def plan_windows(times: Array, wanted: Array, cells: int, causal: bool = False) -> list[Window]:
    """Windows whose ``times``, end to end, are ``wanted``.

    A third of each is margin, which informs its result but is given by a neighbour.
    """
    length = window_length(cells)
    margin = length // 6
    core, before = length - 2 * margin, 2 * margin if causal else margin
    # Equal shares give the result equal chunks, so that it need not be held for a rechunk.
    edges = np.arange(core, times.size if times.size > length else 0, core)
    owner = np.searchsorted(times[edges], wanted, side="right")
    windows = []
    for number in np.unique(owner):
        start = max(int(number) * core - before, 0)
        start = start if causal else max(min(start, times.size - length), 0)
        own = wanted[owner == number]
        stop = min(start + length, times.size)
        parts = np.array_split(own, -(-own.size // (2 * length)))
        windows += [Window(start, stop, part) for part in parts]
    return windows


def fit_spans(steps: int, cells: int, slices: int) -> list[tuple[int, int]]:
    """The runs of steps that a fit reads from each of ``slices``: all, or a few spread evenly."""
    most = int(np.clip(_FIT_VALUES // (cells * slices), *_FIT_STEPS))
    if steps <= most:
        return [(0, steps)]
    count = int(np.clip(most // 72, 1, _FIT_WINDOWS))
    length = most // count
    starts = np.linspace(0, steps - length, count) if count > 1 else [0]
    return [(int(start), int(start) + length) for start in starts]

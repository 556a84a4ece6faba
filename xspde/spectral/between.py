"""Times between two steps, where the steps themselves cannot show whether a model is right.

If a model forgets the field within a step, its estimate halfway falls back to the mean. Real
fields that are sampled too seldom do no such thing. So for each mode, the share that is lost is
made up from the straight line between the steps.
"""

from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.spectral.bases import Modes
from xspde.spectral.kalman import Kalman
from xspde.spectral.process import Symbol, stationary_variance
from xspde.spectral.state_space import StateSpaceModel

# This share more of squared error adds 1% to the RMSE.
HARMLESS = 0.02
# Modes whose gains are held at once.
_BLOCK = 4096


def interpolated(values: Array, times: Array, wanted: Array) -> Array:
    """(time, y, x) ``values``, straight between ``times`` and constant beyond them."""
    position = np.interp(wanted, times, np.arange(times.size))
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    return values[before] + (position - before)[:, None, None] * (values[after] - values[before])


def reverts_to_mean(symbol: Symbol, modes: Modes, counts: Array, time: float, step: float) -> bool:
    """Whether halfway between steps the estimate falls short of a straight line by enough to
    matter, beside its own variance. Each mode stands for ``counts`` values."""
    rate = symbol.rate(modes, time)
    variance = stationary_variance(rate, symbol.forcing(modes)) * counts
    z = np.minimum(rate.real * step, 100) * np.array([[0.5], [1]])
    half, whole = (1 + (symbol.order - 1) * z) * np.exp(-z)
    kept = 2 * half / (1 + whole)
    return bool(variance @ np.maximum(1 - kept, 0) ** 2 > HARMLESS * variance @ (1 - kept * half))


def lost_shares(model: StateSpaceModel, modes: Modes, times: Array, wanted: Array) -> Array:
    """The (wanted, mode) share of a lasting feature that the smoother loses between ``times``.

    Both are ascending, and no time is in both.
    A step or more into a longer gap it is 0, since there the steps do bear the model out.
    """
    lost = np.empty((wanted.size, modes.size))
    if wanted.size == 0:
        return lost
    at_rest, both = replace(modes, travelling=np.zeros(modes.size, bool)), np.union1d(times, wanted)
    seen = np.isin(both, times)
    for start in range(0, modes.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        process = replace(model, mean=()).process(at_rest.take(block), both, seen)
        kept = Kalman(process, float).smooth(np.ones((both.size, process.noise.size)))
        at_steps = interpolated(kept[seen, None], times, wanted)[:, 0]
        lost[:, block] = np.clip(1 - kept[~seen] / np.maximum(at_steps, 1e-300), 0, 1)
    after = np.searchsorted(times, wanted)
    distances = np.array([wanted - times[after - 1], times[after] - wanted])
    nearness = np.maximum(1 - distances / np.median(np.diff(times)), 0).sum(0)
    return lost * np.minimum(nearness, 1)[:, None]

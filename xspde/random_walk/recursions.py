"""Recursions for the second-order random walk of scale 1, in linear time.

The precision H' inverse(C) H of Lindgren and Rue (2008) is that of a path whose slope takes a kick
of variance d/2 at both ends of each step d. What the data so far say of a node's value x and slope
v is kept as ``x = level + lever * v + N(0, spread)`` and ``v = N(slope, 1 / weight)``. Every
variance is then a sum of positive terms, which stays exact for a flat start, for data without
noise, and for times that nearly coincide, where a Cholesky factor of the precision does not.
"""

import math

import numpy as np

from xspde._compile import kernel
from xspde._types import Array

_FACTORS_PER_LOG = 8


@kernel
def merge_repeats(values: Array, node: Array, size: int) -> tuple[Array, Array, Array]:
    """Each series' mean and count at each node, and its sum of squares about those means.

    ``values`` are sorted by ``node``. An exact copy, as overlapping files leave, counts once.
    """
    means, counts = np.zeros((len(values), size)), np.zeros((len(values), size))
    within = np.zeros(len(values))
    for series in range(len(values)):
        first = 0
        for i in range(node.size):
            value, here = values[series, i], node[i]
            first = first if node[first] == here else i
            is_new = not np.isnan(value)
            for j in range(first, i):
                is_new = is_new and values[series, j] != value
            if is_new:
                counts[series, here] += 1
                change = value - means[series, here]
                means[series, here] += change / counts[series, here]
                within[series] += change * (value - means[series, here])
    return means, counts, within


@kernel
def likelihood_terms(nodes: Array, means: Array, counts: Array, noises: Array) -> Array:
    """The log determinant and the quadratic form of each pool, at each of its noise variances.

    ``means`` is (pool, series, node) and ``noises`` is (pool, lane). The lanes run side by side.
    """
    pools, lanes = noises.shape
    terms = np.zeros((2, pools, lanes))
    level, lever, spread = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    slope, weight, product = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for pool in range(pools):
        noise, determinant, squares = noises[pool], terms[0, pool], terms[1, pool]
        for series in range(means.shape[1]):
            y, count = means[pool, series], counts[pool, series]
            seen = np.flatnonzero(count)
            if seen.size < 2:
                continue
            for k in range(lanes):
                level[k], spread[k] = y[seen[0]], noise[k] / count[seen[0]]
                lever[k], slope[k], weight[k], product[k] = 0.0, 0.0, 0.0, 1.0
            for i in range(seen[0] + 1, seen[-1] + 1):
                step = nodes[i] - nodes[i - 1]
                kick = (nodes[i] - nodes[max(i - 2, 0)]) / 2
                for k in range(lanes):
                    growth = 1 + weight[k] * kick
                    kept = 1 / growth
                    product[k] *= growth
                    weight[k] *= kept
                    level[k] += lever[k] * slope[k] * weight[k] * kick
                    spread[k] += lever[k] * lever[k] * kick * kept
                    lever[k] = lever[k] * kept + step
                if count[i] > 0:
                    value, share = y[i], 1 / count[i]
                    for k in range(lanes):
                        total = spread[k] + noise[k] * share
                        inverse = 1 / total
                        informed = weight[k] + lever[k] * lever[k] * inverse
                        misfit = value - level[k] - lever[k] * slope[k]
                        gain = misfit * inverse / informed
                        squares[k] += misfit * gain * weight[k]
                        slope[k] += lever[k] * gain
                        weight[k] = informed
                        product[k] *= total
                        kept = noise[k] * share * inverse
                        level[k] = value + kept * (level[k] - value)
                        lever[k] *= kept
                        spread[k] *= kept
                if i % _FACTORS_PER_LOG == 0:
                    for k in range(lanes):
                        determinant[k] += math.log(product[k])
                        product[k] = 1.0
            for k in range(lanes):
                determinant[k] += math.log(product[k] * weight[k])
    return terms


@kernel
def forward(nodes: Array, y: Array, count: Array, noise: float) -> Array:
    """Level, lever, spread, slope and weight at each node, and at the end of each step before it.

    Row ``2 i`` is node ``i`` with its datum, and row ``2 i - 1`` is the step before its last kick.
    """
    states = np.empty((2 * nodes.size - 1, 5))
    level, lever, spread, slope, weight = 0.0, 0.0, np.inf, 0.0, 0.0
    for row in range(len(states)):
        i = (row + 1) // 2
        if row > 0 and spread < np.inf:
            kick = (nodes[i] - nodes[i - 1]) / 2
            kept = 1 / (1 + weight * kick)
            weight *= kept
            level += lever * slope * weight * kick
            spread += lever * lever * kick * kept
            lever = lever * kept + (2 * kick if row % 2 else 0.0)
        if row % 2 == 0 and count[i] > 0:
            error = noise / count[i]
            if spread == np.inf:
                level, spread = y[i], error
            else:
                total = spread + error
                weight += lever * lever / total
                slope += lever * (y[i] - level - lever * slope) / (total * weight)
                kept = error / total
                level, lever, spread = y[i] + kept * (level - y[i]), lever * kept, spread * kept
        states[row, 0], states[row, 1], states[row, 2] = level, lever, spread
        states[row, 3], states[row, 4] = slope, weight
    return states


@kernel
def _before_kick(states: Array, row: int, kick: float) -> tuple[float, float, float, float]:
    """The slope given the value and the slope after a kick: two gains, an offset and a variance."""
    level, lever, spread = states[row, 0], states[row, 1], states[row, 2]
    slope, weight = states[row, 3], states[row, 4]
    if abs(lever) < 1e-100:
        lever, spread = 0.0, 1.0
    scaled = 1 / (lever * lever * kick + spread * (weight * kick + 1))
    offset = (spread * weight * slope - lever * level) * kick * scaled
    return lever * kick * scaled, spread * scaled, offset, spread * kick * scaled


@kernel
def hermite(fraction: float, step: float) -> tuple[float, float, float, float]:
    """The cubic's weights on the value and slope at the start, then at the end, of a step."""
    rest = 1 - fraction
    end = fraction * fraction * (3 - 2 * fraction)
    return 1 - end, step * fraction * rest * rest, end, -step * fraction * fraction * rest


@kernel
def smoothed(nodes: Array, states: Array, targets: Array, out: Array) -> None:
    """Write the mean and the variance at the ascending ``targets`` into the rows of ``out``."""
    level, lever, spread, v, weight = states[-1]
    x, xx, xv, vv = level + lever * v, spread + lever * lever / weight, lever / weight, 1 / weight
    t = targets.size - 1
    while t >= 0 and targets[t] >= nodes[-1]:
        lead = targets[t] - nodes[-1]
        out[0, t], out[1, t] = x + lead * v, xx + lead * (2 * xv + lead * vv) + lead**3 / 3
        t -= 1
    for i in range(nodes.size - 2, -1, -1):
        step = nodes[i + 1] - nodes[i]
        # The step's own slope w fixes the value at its start, and with that the slope there.
        wx, wv, w0, w_var = _before_kick(states, 2 * i + 1, step / 2)
        on_x, on_w, v0, v_var = _before_kick(states, 2 * i, step / 2)
        w = wx * x + wv * v + w0
        new_x = x - step * w
        new_v = on_x * new_x + on_w * w + v0
        # Each new state in terms of the old two and of the error in w.
        a0, a1, a2 = 1 - step * wx, -step * wv, -step
        b0, b1, b2 = on_x * a0 + on_w * wx, on_x * a1 + on_w * wv, on_x * a2 + on_w
        while t >= 0 and targets[t] > nodes[i]:
            fraction = (targets[t] - nodes[i]) / step
            h0, h1, h2, h3 = hermite(fraction, step)
            c0, c1, c2 = h0 * a0 + h1 * b0 + h2, h0 * a1 + h1 * b1 + h3, h0 * a2 + h1 * b2
            out[0, t] = h0 * new_x + h1 * new_v + h2 * x + h3 * v
            out[1, t] = c0 * (c0 * xx + 2 * c1 * xv) + c1 * c1 * vv + c2 * c2 * w_var
            out[1, t] += h1 * h1 * v_var + (step * fraction * (1 - fraction)) ** 3 / 3
            t -= 1
        xx, xv, vv = (
            a0 * (a0 * xx + 2 * a1 * xv) + a1 * a1 * vv + a2 * a2 * w_var,
            a0 * b0 * xx + (a0 * b1 + a1 * b0) * xv + a1 * b1 * vv + a2 * b2 * w_var,
            b0 * (b0 * xx + 2 * b1 * xv) + b1 * b1 * vv + b2 * b2 * w_var + v_var,
        )
        x, v = new_x, new_v
        while t >= 0 and (i == 0 or targets[t] == nodes[i]):
            lag = nodes[i] - targets[t]
            out[0, t], out[1, t] = x - lag * v, xx + lag * (lag * vv - 2 * xv) + lag**3 / 3
            t -= 1


@kernel
def filtered(nodes: Array, states: Array, targets: Array, out: Array) -> None:
    """As `smoothed`, from the data up to each target. It is NaN until there are enough."""
    for t, i in enumerate(np.searchsorted(nodes, targets, side="right") - 1):
        level, lever, spread, slope, weight = states[2 * max(i, 0)]
        lead = targets[t] - nodes[max(i, 0)]
        lever += lead
        if i < 0 or spread == np.inf or (weight == 0 and lever != 0):
            out[0, t], out[1, t] = np.nan, np.nan
        else:
            out[0, t] = level + lever * slope
            out[1, t] = spread + lead**3 / 3 + (lever * lever / weight if lever else 0.0)


@kernel
def smooth_all(
    nodes: Array, means: Array, counts: Array, noises: Array, targets: Array, causal: bool
) -> Array:
    """The (series, 2, target) means and variances."""
    out = np.empty((len(means), 2, targets.size))
    for series in range(len(means)):
        states = forward(nodes, means[series], counts[series], noises[series])
        if causal:
            filtered(nodes, states, targets, out[series])
        else:
            smoothed(nodes, states, targets, out[series])
    return out


@kernel
def draw_states(nodes: Array, states: Array, white: Array) -> Array:
    """Turn (draw, 2, node) normal numbers into values and slopes, from the last node back."""
    out = np.empty_like(white)
    level, lever, spread, slope, weight = states[-1]
    for draw in range(len(white)):
        v = slope + white[draw, 1, -1] / math.sqrt(weight)
        x = level + lever * v + math.sqrt(spread) * white[draw, 0, -1]
        out[draw, 0, -1], out[draw, 1, -1] = x, v
        for i in range(nodes.size - 2, -1, -1):
            step = nodes[i + 1] - nodes[i]
            on_x, on_v, offset, variance = _before_kick(states, 2 * i + 1, step / 2)
            v = on_x * x + on_v * v + offset + math.sqrt(variance) * white[draw, 0, i]
            x -= step * v
            on_x, on_v, offset, variance = _before_kick(states, 2 * i, step / 2)
            v = on_x * x + on_v * v + offset + math.sqrt(variance) * white[draw, 1, i]
            out[draw, 0, i], out[draw, 1, i] = x, v
    return out

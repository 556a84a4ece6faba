"""The log likelihood of complete steps, mode by mode, in one pass that stores nothing."""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.spectral.process import Process

# Modes go through in blocks of B that stay in the L1 cache. Working arrays are flat, with
# their rows at constant offsets, which is what lets the compiler vectorise the inner loops.
B = 64


def in_blocks(coefficients: Array) -> Array:
    """``(time, mode)`` coefficients as `log_likelihood` reads them. The layout is linear."""
    steps, size = coefficients.shape
    padded = np.pad(coefficients, ((0, 0), (0, -size % B))).reshape(steps, -1, B)
    parts = np.concatenate([padded.real, padded.imag], axis=2)
    return np.ascontiguousarray(parts.transpose(1, 0, 2), dtype=float)


def log_likelihood(blocks: Array, process: Process, dtype: type) -> Array:
    """Each mode's log likelihood per real value. Weight by `Modes.count` and sum."""
    deviance = np.empty(len(blocks) * B)
    _deviance(
        blocks,
        dtype is complex,
        process.order,
        process.table,
        process.turn.astype(complex, copy=False),
        process.kind,
        process.design,
        process.prior,
        process.noise,
        process.noise_scale,
        deviance,
    )
    steps = np.count_nonzero(process.noise_scale < np.inf)
    return -0.5 * (deviance[: process.noise.size] + steps * np.log(2 * np.pi))


@kernel
def _load(model: Array, row: Array, turn: Array, noise: Array, first: int) -> None:
    """Rows of ``model``: decay, coupling, q00, q01, q11, cosine, sine, noise."""
    for i in range(B):
        m = min(first + i, noise.size - 1)
        for j in range(5):
            model[j * B + i] = row[j, m]
        model[5 * B + i], model[6 * B + i], model[7 * B + i] = turn[m].real, turn[m].imag, noise[m]


@kernel
def _update_variance(v: Array, model: Array, order: int, scale: float) -> None:
    """Rows of ``v``: p00, p01, p11, two gains, precision, product of innovation variances."""
    seen = 1.0 if scale < np.inf else 0.0
    scale = scale if scale < np.inf else 1.0
    if order == 1:
        for i in range(B):
            p00 = model[i] * model[i] * v[i] + model[2 * B + i]
            total = p00 + scale * model[7 * B + i]
            precision = seen / total
            v[i] = p00 * (1 - seen + scale * model[7 * B + i] * precision)
            v[3 * B + i], v[5 * B + i] = p00 * precision, precision
            v[6 * B + i] *= seen * total + (1 - seen)
        return
    for i in range(B):
        a, b = model[i], model[B + i]
        mixed = a * v[B + i] + b * v[2 * B + i]
        p00 = a * (a * v[i] + b * v[B + i]) + b * mixed + model[2 * B + i]
        p01 = a * mixed + model[3 * B + i]
        p11 = a * a * v[2 * B + i] + model[4 * B + i]
        total = p00 + scale * model[7 * B + i]
        precision = seen / total
        kept = 1 - seen + scale * model[7 * B + i] * precision
        v[i], v[B + i], v[2 * B + i] = p00 * kept, p01 * kept, p11 - p01 * p01 * precision
        v[3 * B + i], v[4 * B + i], v[5 * B + i] = p00 * precision, p01 * precision, precision
        v[6 * B + i] *= seen * total + (1 - seen)


@kernel
def _update_mean(s: Array, y: Array, v: Array, model: Array, order: int, turning: bool) -> None:
    """Rows of ``s``: real and imaginary parts of the innovation and of the two states."""
    if not turning:
        for i in range(B):
            value = model[i] * s[2 * B + i] + model[B + i] * s[4 * B + i]
            error = y[i] - value
            s[i], s[2 * B + i] = error, value + v[3 * B + i] * error
            s[4 * B + i] = model[i] * s[4 * B + i] + v[4 * B + i] * error
    elif order == 1:
        for i in range(B):
            cos, sin = model[i] * model[5 * B + i], model[i] * model[6 * B + i]
            re = cos * s[2 * B + i] - sin * s[3 * B + i]
            im = sin * s[2 * B + i] + cos * s[3 * B + i]
            error_re, error_im = y[i] - re, y[B + i] - im
            s[i], s[B + i] = error_re, error_im
            s[2 * B + i], s[3 * B + i] = re + v[3 * B + i] * error_re, im + v[3 * B + i] * error_im
    else:
        for i in range(B):
            a, b, cos, sin = model[i], model[B + i], model[5 * B + i], model[6 * B + i]
            x, z = a * s[2 * B + i] + b * s[4 * B + i], a * s[3 * B + i] + b * s[5 * B + i]
            re, im = cos * x - sin * z, sin * x + cos * z
            error_re, error_im = y[i] - re, y[B + i] - im
            x, z = a * s[4 * B + i], a * s[5 * B + i]
            s[i], s[B + i] = error_re, error_im
            s[2 * B + i], s[3 * B + i] = re + v[3 * B + i] * error_re, im + v[3 * B + i] * error_im
            s[4 * B + i] = cos * x - sin * z + v[4 * B + i] * error_re
            s[5 * B + i] = sin * x + cos * z + v[4 * B + i] * error_im


@kernel
def _accumulate(gram: Array, left: Array, right: Array, v: Array, turning: bool) -> None:
    if turning:
        for i in range(B):
            gram[i] += v[5 * B + i] * (left[i] * right[i] + left[B + i] * right[B + i])
            gram[B + i] += v[5 * B + i] * (left[i] * right[B + i] - left[B + i] * right[i])
    else:
        for i in range(B):
            gram[i] += v[5 * B + i] * left[i] * right[i]


@kernel
def _integrate_mean(gram: Array, prior: Array, first: int, deviance: Array) -> None:
    """Eliminate the mean's coefficients from the Gram matrix, whose last column is the data."""
    p = len(prior)
    for j in range(p):
        for i in range(B):
            variance = prior[j, min(first + i, prior.shape[1] - 1)]
            pivot = 1 + variance * gram[j, j, i]
            deviance[first + i] += np.log(pivot)
            gram[j, j, i] = variance / pivot
        for k in range(j + 1, p + 1):
            for n in range(k, p + 1):
                left, right, out, weight = gram[j, k], gram[j, n], gram[k, n], gram[j, j]
                for i in range(B):
                    out[i] -= weight[i] * (left[i] * right[i] + left[B + i] * right[B + i])
                    out[B + i] -= weight[i] * (left[i] * right[B + i] - left[B + i] * right[i])
    for i in range(B):
        deviance[first + i] += gram[p, p, i]


@kernel
def _deviance(
    blocks: Array,
    turning: bool,
    order: int,
    table: Array,
    turn: Array,
    kind: Array,
    design: Array,
    prior: Array,
    noise: Array,
    noise_scale: Array,
    deviance: Array,
) -> None:
    steps, p = design.shape
    model, v, regressor = np.empty(8 * B), np.empty(7 * B), np.zeros(2 * B)
    states, gram = np.empty((p + 1, 6 * B)), np.empty((p + 1, p + 1, 2 * B))
    for block in range(len(blocks)):
        first = block * B
        states[:], gram[:], v[:], deviance[first : first + B] = 0, 0, 0, 0
        v[6 * B :] = 1
        for t in range(steps):
            if t == 0 or kind[t] != kind[t - 1]:
                _load(model, table[kind[t]], turn[kind[t]], noise, first)
            _update_variance(v, model, order, noise_scale[t])
            for j in range(p):
                for i in range(B):
                    regressor[i] = design[t, j]
                _update_mean(states[j], regressor, v, model, order, turning)
            _update_mean(states[p], blocks[block, t], v, model, order, turning)
            for j in range(p + 1):
                for k in range(j, p + 1):
                    _accumulate(gram[j, k], states[j], states[k], v, turning)
            # One logarithm serves many steps. Data of unit scale keep the product in range.
            if t % 8 == 7 or t == steps - 1:
                for i in range(B):
                    deviance[first + i] += np.log(v[6 * B + i])
                    v[6 * B + i] = 1
        _integrate_mean(gram, prior, first, deviance)

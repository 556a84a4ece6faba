"""The Kalman filter and smoother of all modes at once, with time outside and modes inside.

The smoother is the adjoint form of de Jong (1989), which inverts no state covariance and so
holds for noise-free data. A state is ``(entry, mode)``: the dynamic entries, then the constant
coefficients of the mean.
"""

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.spectral.process import Process


class Kalman:
    """The gains of a process, which do not depend on the data, ready to apply to any data."""

    def __init__(self, process: Process, dtype: type) -> None:
        self.process, self.dtype = process, dtype
        steps, modes = process.kind.size, process.noise.size
        self._size = process.order + len(process.prior)
        turn: Array = process.turn.astype(dtype, copy=False)
        # The state's loading on the mode's value at each step.
        loading = np.zeros((steps, self._size))
        loading[:, 0], loading[:, process.order :] = 1, process.design
        self._model = (process.order, process.table, turn)
        cross: Array = np.zeros((steps, self._size, modes), dtype)
        precision, self._kept, self.filter_variance = np.empty((3, steps, modes))
        self._steps = (process.kind, loading, cross, precision)
        noise = (process.noise, process.noise_scale)
        _gains(*self._model, *self._steps, process.prior, *noise, self._kept, self.filter_variance)

    def start(self) -> Array:
        """The state before the first step."""
        return np.zeros((self._size, self.process.noise.size), self.dtype)

    def innovations(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        """Data less their forecasts, from step ``first``. ``state`` is advanced in place."""
        errors = np.empty_like(data)
        state = self.start() if state is None else state
        _forward(*self._model, *self._span(first, len(data)), data, state, errors)
        return errors

    def filter(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        """The mean at each step given the data so far. Steps without data may hold any number."""
        return data - self._kept[first : first + len(data)] * self.innovations(data, first, state)

    def smooth(self, data: Array) -> Array:
        """The mean at each step given all the data."""
        errors = self.innovations(data)
        _backward(*self._model, *self._steps, errors, False)
        errors *= self._kept
        return np.subtract(data, errors, out=errors)

    def solve(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        """The inverse of the data's covariance, times the data less their mean given ``state``."""
        errors = self.innovations(data, first, None if state is None else state.copy())
        _backward(*self._model, *self._span(first, len(data)), errors, True)
        return errors

    def whiten(self, data: Array) -> Array:
        """Independent values of variance 1, each of which depends on no later step."""
        return self.innovations(data) * np.sqrt(self._steps[3])

    def smoother_variance(self) -> Array:
        explained = np.zeros(self._kept.shape)
        _explained(*self._model, *self._steps, explained)
        return np.maximum(self.filter_variance - self._kept**2 * explained, 0)

    def _span(self, first: int, length: int) -> tuple[Array, ...]:
        return tuple(array[first : first + length] for array in self._steps)


@kernel
def _advance(state: Array, order: int, row: Array, turn: Array) -> None:
    decay, coupling, value = row[0], row[1], state[0]
    if order == 1:
        for m in range(value.size):
            value[m] *= turn[m] * decay[m]
    else:
        target = state[1]
        for m in range(value.size):
            value[m] = turn[m] * (decay[m] * value[m] + coupling[m] * target[m])
        for m in range(value.size):
            target[m] *= turn[m] * decay[m]


@kernel
def _retreat(state: Array, order: int, row: Array, turn: Array) -> None:
    """The adjoint of `_advance`."""
    decay, coupling, value = row[0], row[1], state[0]
    if order == 2:
        target = state[1]
        for m in range(value.size):
            target[m] = np.conj(turn[m]) * (decay[m] * target[m] + coupling[m] * value[m])
    for m in range(value.size):
        value[m] *= np.conj(turn[m]) * decay[m]


@kernel
def _transpose_dynamic(matrix: Array, order: int) -> None:
    """Give the first columns of ``(column, row, mode)`` the conjugates of the first rows."""
    for j in range(order):
        for i in range(j, len(matrix)):
            lower, upper = matrix[j, i], matrix[i, j]
            for m in range(lower.size):
                held = lower[m]
                lower[m] = np.conj(upper[m])
                if i < order:
                    upper[m] = np.conj(held)


@kernel
def _add(out: Array, factor: float, values: Array) -> None:
    if factor != 0:
        for m in range(out.size):
            out[m] += factor * values[m]


@kernel
def _add_product(out: Array, left: Array, right: Array) -> None:
    for m in range(out.size):
        out[m] += left[m] * right[m]


@kernel
def _gains(
    order: int,
    table: Array,
    turn: Array,
    kind: Array,
    loading: Array,
    cross: Array,
    precision: Array,
    prior: Array,
    noise: Array,
    noise_scale: Array,
    kept: Array,
    variance: Array,
) -> None:
    """Per step: the covariance of state and value, the innovation's precision, and the share of
    the innovation that the update leaves."""
    steps, size, modes = cross.shape
    covariance = np.zeros((size, size, modes), cross.dtype)
    work = np.empty(modes, cross.dtype)
    for j in range(order, size):
        _add(covariance[j, j], 1.0, prior[j - order])
    for t in range(steps):
        row = table[kind[t]]
        for j in range(size):
            _advance(covariance[j], order, row, turn[kind[t]])
        _transpose_dynamic(covariance, order)
        for j in range(order):
            _advance(covariance[j], order, row, turn[kind[t]])
            for i in range(order):
                _add(covariance[j, i], 1.0, row[2 + i + j])
        work[:] = 0
        for i in range(size):
            for j in range(size):
                _add(cross[t, i], loading[t, j], covariance[j, i])
            _add(work, loading[t, i], cross[t, i])
        for m in range(modes):
            forecast, error = max(work[m].real, 0.0), noise[m] * noise_scale[t]
            total = forecast + error
            informative = 0 < total < np.inf
            precision[t, m] = 1 / total if informative else 0.0
            kept[t, m] = error / total if informative else 1.0
            variance[t, m] = forecast * kept[t, m]
        for j in range(size):
            for m in range(modes):
                work[m] = -np.conj(cross[t, j, m]) * precision[t, m]
            for i in range(size):
                _add_product(covariance[j, i], cross[t, i], work)


@kernel
def _forward(
    order: int,
    table: Array,
    turn: Array,
    kind: Array,
    loading: Array,
    cross: Array,
    precision: Array,
    data: Array,
    state: Array,
    errors: Array,
) -> None:
    steps, size, modes = cross.shape
    work = np.empty(modes, cross.dtype)
    for t in range(steps):
        _advance(state, order, table[kind[t]], turn[kind[t]])
        error, seen, weight = errors[t], data[t], precision[t]
        for m in range(modes):
            error[m] = seen[m]
        for i in range(size):
            _add(error, -loading[t, i], state[i])
        for m in range(modes):
            work[m] = error[m] * weight[m]
        for i in range(size):
            _add_product(state[i], cross[t, i], work)


@kernel
def _backward(
    order: int,
    table: Array,
    turn: Array,
    kind: Array,
    loading: Array,
    cross: Array,
    precision: Array,
    errors: Array,
    weighted: bool,
) -> None:
    """Take from each innovation what later data explain, and weight it by its precision."""
    steps, size, modes = cross.shape
    adjoint = np.zeros((size, modes), cross.dtype)
    work = np.empty(modes, cross.dtype)
    for t in range(steps - 1, -1, -1):
        error, weight = errors[t], precision[t]
        for i in range(size):
            left, right = cross[t, i], adjoint[i]
            for m in range(modes):
                error[m] -= np.conj(left[m]) * right[m]
        scaled = error if weighted else work
        for m in range(modes):
            scaled[m] = error[m] * weight[m]
        for i in range(size):
            _add(adjoint[i], loading[t, i], scaled)
        _retreat(adjoint, order, table[kind[t]], turn[kind[t]])


@kernel
def _explained(
    order: int,
    table: Array,
    turn: Array,
    kind: Array,
    loading: Array,
    cross: Array,
    precision: Array,
    explained: Array,
) -> None:
    """The variance of what later data explain of each innovation."""
    steps, size, modes = cross.shape
    information = np.zeros((size, size, modes), cross.dtype)
    pull = np.empty((size, modes), cross.dtype)
    for t in range(steps - 1, -1, -1):
        pull[:] = 0
        total, weight = explained[t], precision[t]
        for i in range(size):
            for j in range(size):
                _add_product(pull[i], information[j, i], cross[t, j])
            for m in range(modes):
                total[m] += (np.conj(cross[t, i, m]) * pull[i, m]).real
        for j in range(size):
            for i in range(size):
                entry, row, column = information[j, i], pull[i], pull[j]
                hi, hj = loading[t, i], loading[t, j]
                for m in range(modes):
                    own = hi * hj * (1 + weight[m] * total[m])
                    entry[m] += weight[m] * (own - hi * np.conj(column[m]) - hj * row[m])
            _retreat(information[j], order, table[kind[t]], turn[kind[t]])
        _transpose_dynamic(information, order)
        for j in range(order):
            _retreat(information[j], order, table[kind[t]], turn[kind[t]])

"""The Kalman filter and smoother of a field that is carried by a flow between its steps.

A flow mixes the modes. If it is smooth, it mixes those of like wavelength, whose gains are alike.
So the gains are those of the same field at rest, and only the state is carried, on the grid.
"""

from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.spectral.bases import Basis
from xspde.spectral.process import transition
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.transport import Flow, cell_positions, interpolate, interpolate_adjoint


class MovingKalman:
    """For a ``model`` without drift or mean, and data at each of the flow's times.

    Data are (time, mode) and a state is (entry, mode), as in `Kalman`. What flows in across an
    edge is taken to be like the edge.
    """

    def __init__(
        self, basis: Basis, model: StateSpaceModel, flow: Flow, exact_start: bool = False
    ) -> None:
        self.basis, self.flow, times = basis, flow, flow.times
        seen = np.ones(times.size, bool)
        self.process = replace(model, mean=()).process(basis.modes, times, seen, exact_start)
        self._order = model.symbol.order
        self._rate = np.maximum(model.symbol.rate(basis.modes, times[0]).real, 1e-300)
        self._cells = cell_positions(flow.grid)
        self._matrices: dict[float, tuple[Array, Array]] = {}
        self._lengths = np.diff(times, prepend=-np.inf)
        self._origins = [flow.follow(j, self._cells, -n) for j, n in enumerate(self._lengths[1:])]
        # Covariances are in units of each mode's own variance, which may be next to nothing.
        variance = np.maximum(self.process.table[self.process.kind[0], 2], 1e-200)
        self._gains, self._back, self._precision = [], [], []
        covariance = np.zeros((self._order, self._order, variance.size))
        for length, scale in zip(self._lengths, self.process.noise_scale, strict=True):
            step, added = self._step(length)
            cross = _product(covariance, step.swapaxes(0, 1))
            covariance = _product(step, cross) + added
            self._back.append(_product(cross, _inverse(covariance)))
            total = covariance[0, 0] + self.process.noise * scale / variance
            self._gains.append(covariance[0] / total)
            self._precision.append(1 / (total * variance))
            covariance = covariance - self._gains[-1][:, None] * covariance[0]

    def start(self) -> Array:
        return np.zeros((self._order, self.basis.modes.size), self.basis.dtype)

    def innovations(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        """Data less their forecasts, from step ``first``. ``state`` is advanced in place."""
        return self._forward(data, first, state)[0]

    def filter(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        return self._forward(data, first, state)[1][:, 0]

    def solve(self, data: Array, first: int = 0, state: Array | None = None) -> Array:
        """The inverse covariance under which the innovations are independent, times the data."""
        errors = self.innovations(data, first, None if state is None else state.copy())
        adjoint, weights = self.start(), self.basis.weights
        for t in range(first + len(data) - 1, first - 1, -1):
            error = errors[t - first]
            error[:] = error * self._precision[t] - (self._gains[t] * adjoint).sum(0)
            adjoint[0] += error
            if t > first:
                step = self._step(self._lengths[t])[0]
                fields = self.basis.inverse(_apply(step.swapaxes(0, 1), adjoint))
                fields = interpolate_adjoint(fields * weights, self._origins[t - 1], self.flow.grid)
                adjoint = self.basis.forward(fields / weights)
        return errors

    def states(self, data: Array, causal: bool) -> Array:
        """(time, entry, mode), given the data so far, or all of them (Rauch, Tung and Striebel)."""
        errors, states = self._forward(data, 0, None)
        change = self.start()
        for t in range(0 if causal else len(data) - 1, 0, -1):
            change += self._gains[t] * errors[t]
            ends = self.flow.follow(t - 1, self._cells, self._lengths[t])
            change = self._carried(_apply(self._back[t], change), ends)
            states[t - 1] += change
        return states

    def between(self, states: Array, before: int, time: float, lost: Array | float = 0.0) -> Array:
        """The (y, x) field at a ``time`` in the interval that follows the step ``before``.

        Each mode's ``lost`` share of a straight line along the paths is added to it.
        """
        times = self.flow.times
        since, until = time - times[before], times[before + 1] - time
        (first, added), (second, _) = self._step(since), self._step(until)
        whole, total = self._step(self._lengths[before + 1])
        late = _product(_product(added[:1], second.swapaxes(0, 1)), _inverse(total))
        early = first[:1] - _product(late, whole)
        early[0, 0] += lost * until / (since + until)
        late[0, 0] += lost * since / (since + until)
        sides = (early, states[before], -since), (late, states[before + 1], until)
        return np.add(*(self._moved(_apply(w, state), before, lag) for w, state, lag in sides))

    def ahead(self, state: Array, step: int, time: float) -> Array:
        """The (y, x) field at an earlier or later ``time``, from one ``step``'s ``state``."""
        duration = time - self.flow.times[step]
        if duration < 0 and self._order == 2:  # the slope, which is their difference, changes sign
            state = np.stack([state[0], 2 * state[0] - state[1]])
        value = _apply(self._step(abs(duration))[0][:1], state)
        return self._moved(value, min(step, len(self.flow.velocity) - 1), -duration)

    def _moved(self, value: Array, interval: int, lag: float) -> Array:
        """The (1, mode) ``value`` where each cell's path is after ``lag``."""
        positions = self.flow.follow(interval, self._cells, lag)
        return interpolate(self.basis.inverse(value), positions, self.flow.grid)[0]

    def _forward(self, data: Array, first: int, state: Array | None) -> tuple[Array, Array]:
        state = self.start() if state is None else state
        errors, states = np.empty_like(data), np.empty((len(data), *state.shape), state.dtype)
        for n, t in enumerate(range(first, first + len(data))):
            if t:
                moved = self._carried(state, self._origins[t - 1])
                state[:] = _apply(self._step(self._lengths[t])[0], moved)
            errors[n] = data[n] - state[0]
            state += self._gains[t] * errors[n]
            states[n] = state
        return errors, states

    def _carried(self, state: Array, origins: Array) -> Array:
        return self.basis.forward(interpolate(self.basis.inverse(state), origins, self.flow.grid))

    def _step(self, length: float) -> tuple[Array, Array]:
        """The transition over ``length`` and the covariance that it adds: (row, column, mode)."""
        if length not in self._matrices:
            if len(self._matrices) > 32:
                self._matrices.clear()
            a, b, q00, q01, q11 = transition(self._rate, 2 * self._rate, length, self._order)[0]
            n = self._order
            self._matrices[length] = (
                np.array([[a, b], [0 * a, a]])[:n, :n],
                np.array([[q00, q01], [q01, q11]])[:n, :n],
            )
        return self._matrices[length]


def _apply(matrix: Array, state: Array) -> Array:
    return (matrix * state).sum(1)


def _product(left: Array, right: Array) -> Array:
    return np.einsum("ikm,kjm->ijm", left, right)


def _inverse(matrix: Array) -> Array:
    """Zero for a mode that has no variance."""
    if len(matrix) == 1:
        adjugate, determinant = np.ones_like(matrix), matrix[0, 0]
    else:
        (a, b), (c, d) = matrix
        adjugate, determinant = np.array([[d, -b], [-c, a]]), a * d - b * c
    return adjugate / np.where(determinant > 0, determinant, np.inf)

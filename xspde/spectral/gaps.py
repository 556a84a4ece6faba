"""Filling missing cells with their conditional mean, by preconditioned conjugate gradients.

The Kalman recursions apply the inverse covariance Q of complete steps. The missing values z that
minimise the quadratic form solve ``Q_mm z = -Q_mo y``, and smoothing the steps so completed gives
the exact conditional mean of the field.
"""

from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.progress import advance
from xspde.spectral.bases import Basis
from xspde.spectral.kalman import Kalman
from xspde.spectral.moving_kalman import MovingKalman
from xspde.spectral.vecchia import VecchiaPreconditioner

_MOST_ITERATIONS = 1500


@dataclass(frozen=True)
class CGOptions:
    """Stop at an error of ``tolerance`` conditional sds, or after so many ``iterations``.

    If ``inside`` is given, only the cells of that (y, x) corner count, and not the padding.
    """

    tolerance: float
    iterations: int = _MOST_ITERATIONS
    inside: tuple[int, ...] | None = None


class Gaps:
    """The missing cells of one run of steps."""

    def __init__(
        self, basis: Basis, kalman: Kalman | MovingKalman, preconditioner: VecchiaPreconditioner
    ) -> None:
        self._basis, self._kalman, self._preconditioner = basis, kalman, preconditioner
        self.converged = True

    def fill(self, fields: Array, options: CGOptions) -> None:
        """Overwrite the missing cells of ``fields``."""
        self._preconditioner.guess(fields, 0, len(fields))
        self.improve(fields, options)

    def improve(self, fields: Array, options: CGOptions) -> None:
        """As `fill`, starting from what the missing cells hold."""
        self._solve(fields, 0, len(fields), None, options)

    def filter(self, fields: Array, options: CGOptions, lag: int) -> Array:
        """The coefficients of the mean at each step, given the observed cells up to that step.

        Each step revises the fill of the ``lag`` steps with data before it, and keeps the older.
        """
        basis, kalman = self._basis, self._kalman
        seen = np.flatnonzero(np.isfinite(kalman.process.noise_scale)).tolist()
        out: Array = np.zeros((len(fields), basis.modes.size), basis.dtype)
        state, first = kalman.start(), 0
        for position, (step, until) in enumerate(zip(seen, [*seen[1:], len(fields)], strict=True)):
            if position > lag:
                oldest = seen[position - lag]
                kalman.innovations(basis.forward(fields[first:oldest]), first, state)
                first = oldest
            self._preconditioner.guess(fields, step, step + 1)
            self._solve(fields, first, step + 1, state, options)
            means = kalman.filter(basis.forward(fields[first:until]), first, state.copy())
            out[step:until] = means[step - first :]
        return out

    def _solve(
        self, fields: Array, first: int, stop: int, state: Array | None, options: CGOptions
    ) -> None:
        basis, run = self._basis, fields[first:stop]
        cells = self._preconditioner.cells(first, stop) - first * run[0].size
        if cells.size == 0:
            return
        seen = np.isfinite(self._kalman.process.noise_scale[first:stop])
        every = seen.all()
        # Steps without data need no transform, so the work array leaves them out.
        step, place = np.divmod(cells, run[0].size)
        packed = (np.cumsum(seen) - 1)[step] * run[0].size + place
        weights = np.broadcast_to(basis.weights, basis.shape).ravel()[place]
        spread: Array = np.zeros((0 if every else len(run), basis.modes.size), basis.dtype)

        def precision_times(values: Array, start: Array | None = None) -> Array:
            if every:
                solved = self._kalman.solve(basis.forward(values), first, start)
            else:
                spread[seen] = basis.forward(values)
                solved = self._kalman.solve(spread, first, start)[seen]
            return weights * basis.inverse(solved).reshape(-1)[packed]

        work = run[seen]
        residual = -precision_times(work, state)
        work[:] = 0
        direction = self._preconditioner.covariance_times(residual, first, stop)
        energy, change = residual @ direction, np.zeros(cells.size)
        counted: Array | slice = slice(None)
        if options.inside is not None:
            row, column = np.divmod(place, basis.shape[1])
            real = np.flatnonzero((row < options.inside[0]) & (column < options.inside[1]))
            counted = real if 0 < real.size < cells.size else counted
        preconditioned = direction
        for _ in range(options.iterations):
            error = np.sqrt(abs(np.mean(residual[counted] * preconditioned[counted])))
            if error <= options.tolerance:
                break
            advance()
            work.reshape(-1)[packed] = direction
            response = precision_times(work)
            length = energy / (direction @ response)
            change += length * direction
            residual -= length * response
            preconditioned = self._preconditioner.covariance_times(residual, first, stop)
            energy, before = residual @ preconditioned, energy
            direction = preconditioned + energy / before * direction
        else:
            self.converged &= bool(options.iterations < _MOST_ITERATIONS or error < 0.03)
        run.reshape(-1)[cells] += change

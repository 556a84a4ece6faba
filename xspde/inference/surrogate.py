"""A cheap approximation of a posterior around its mode, from which parameters are drawn.

It is the mode's quadratic, corrected by the true density along each of its axes, which brings in
skew and heavy tails. Draws are made one axis after another, each cut off at its bounds, and are
weighted for what that leaves out.
"""

import numpy as np
import scipy  # loads its slow parts only when they are used
from scipy.special import ndtr

from xspde._types import Array
from xspde.inference.newton import Box, Evaluate, Mode, frame

# The falls in log density at which it is measured; the last only in a tail that proves heavy.
_FALLS, _HEAVY = (1.3, 5.0, 20.0), 4.0
_FURTHEST_FALL, _CELLS = 70.0, 600


class Surrogate:
    """Without ``evaluate`` it is the quadratic alone. The density has a further factor, of one
    over a square root, at the lower bound of the axis ``singular``; the caller applies it."""

    def __init__(
        self, mode: Mode, box: Box, evaluate: Evaluate | None, singular: int | None
    ) -> None:
        self._mode, self._box = mode, box
        pressed = box.presses(mode.position, mode.gradient)
        room = (mode.position - box.low) / np.sqrt(np.linalg.inv(mode.precision).diagonal())
        self._singular = singular if singular is not None and room[singular] < 3 else None
        # Axes at their bounds are drawn first, so that few later draws are cut off.
        self._order = np.lexsort([np.arange(pressed.size) != self._singular, ~pressed])
        ordered, self._frame = np.ix_(self._order, self._order), np.empty_like(mode.precision)
        self._frame[ordered] = frame(mode.precision[ordered], pressed[self._order])
        self._tilts = pressed * mode.gradient * self._frame.diagonal()
        self._base = np.zeros(mode.model.value.size)
        if evaluate is not None and pressed.size:
            self._base = np.nan_to_num(evaluate(mode.position) - self._modelled(mode.position))
        self._profiles = [self._profile(axis, evaluate) for axis in range(pressed.size)]

    def draw(self, scores: Array) -> tuple[Array, Array, Array]:
        """For columns of standard normal scores: positions, their outputs and their log weights,
        whose exponentials average to the density's integral."""
        points = np.repeat(self._mode.position[:, None], scores.shape[1], axis=1)
        excess, log_weights = self._base[:, None], np.zeros(scores.shape[1])
        for axis in self._order:
            (grid, table), column = self._profiles[axis], self._frame[:, axis]
            log_density = self._tilts[axis] * grid - grid**2 / 2 + table[0]
            cells = np.exp((log_density[1:] + log_density[:-1]) / 2) * np.diff(grid)
            levels = np.append(0, np.cumsum(cells))
            low, high = (
                np.interp((b[axis] - points[axis]) / column[axis], grid, levels) for b in self._box
            )
            uniform = ndtr(scores[axis])
            if axis == self._singular:  # crowding the draws at the bound cancels the singularity
                uniform, log_weights = uniform**2, log_weights + np.log(2 * uniform)
            z = np.interp(low + uniform * (high - low), levels, grid)
            points += column[:, None] * z
            excess = excess + np.array([np.interp(z, grid, row) for row in table])
            mass = np.where(high - low > 1e-9 * levels[-1], high - low, 0.0)
            log_weights += np.log(mass * column[axis]) - np.interp(z, grid, log_density)
        points = points.clip(self._box.low[:, None], self._box.high[:, None])
        outputs = self._mode.model(points) + excess
        return points, outputs, log_weights + outputs[0]

    def _modelled(self, point: Array) -> Array:
        return self._mode.model(point[:, None])[:, 0]

    def _profile(self, axis: int, evaluate: Evaluate | None) -> tuple[Array, Array]:
        """A grid along one column of the frame, and each output's excess over the quadratic."""
        position, column, tilt = self._mode.position, self._frame[:, axis], self._tilts[axis]
        ends = [(bound[axis] - position[axis]) / column[axis] for bound in self._box]

        def reach(fall: float) -> float:
            return np.sqrt(tilt**2 + 2 * fall) - abs(tilt)

        def fall_at(z: float) -> float:
            return z**2 / 2 - tilt * z

        top = self._modelled(position)[0] + self._base[0]
        known, furthest = {0.0: 0 * self._base}, reach(_FURTHEST_FALL)
        for end in ends if evaluate is not None else ():
            done = 0.0
            for fall in _FALLS:
                z = np.sign(end) * min(reach(fall), abs(end))
                if abs(z) < done + 0.25 * reach(_FALLS[0]):
                    break
                point, done = self._box.clip(position + z * column), abs(z)
                outputs = evaluate(point)  # type: ignore[misc]
                known[z] = np.nan_to_num(outputs - self._modelled(point) - self._base)
                # Where another axis was clipped, the excess is that of a point off the line.
                rise = min(np.nan_to_num(outputs[0] - top, nan=-np.inf), 0.0)
                known[z][0] = max(min(known[z][0], fall_at(z) + rise + 1), -30)
                if fall > _FALLS[0] and fall_at(z) - known[z][0] > _HEAVY:
                    break
        grid = np.linspace(-furthest * (tilt >= 0), furthest * (tilt <= 0), _CELLS + 1)
        if len(known) == 1:
            return grid, np.zeros((self._base.size, grid.size))
        nodes = np.array(sorted(known))
        table = np.array([known[z] for z in nodes])
        inside = grid.clip(nodes[0], nodes[-1])
        curve = scipy.interpolate.PchipInterpolator(nodes, table)(inside)
        # Beyond the last point, the outputs go on in a straight line, and the density must fall.
        for last, inner in ((0, 1), (-1, -2)):
            beyond = np.abs(grid - inside) * (inside == nodes[last])
            slope = (table[last] - table[inner]) / abs(nodes[last] - nodes[inner])
            slope[0] = min(slope[0], max(abs(nodes[last]) + abs(tilt) - 0.5, 0))
            curve += beyond[:, None] * slope
        return grid, curve.T

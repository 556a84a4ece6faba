"""The mean of a field whose drift varies in space and time, and is estimated from its record."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from xspde._types import Array
from xspde.spectral.between import lost_shares
from xspde.spectral.gaps import CGOptions, Gaps
from xspde.spectral.grid import Grid
from xspde.spectral.moving_kalman import MovingKalman
from xspde.spectral.optical_flow import estimate_flow
from xspde.spectral.smoother import Smoother
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.transport import Flow, cell_positions, interpolate

AT_REST = {"drift_x": 0.0, "drift_y": 0.0}
# The pattern that is put back is at most the anomalies' amplitude times this over the number of
# intervals. From the simulations of benchmarks/drift.py.
_PUT_BACK = 4.0
# Gaps are filled to a twentieth of their sd, from a start that is already the fill at rest.
_FOR_GAPS, _FOR_FILTER, _FILTER_LAG = CGOptions(0.05, 25), CGOptions(0.05, 8), 2


class LocalDrift:
    """Conditions a ``model`` without drift on (time, y, x) ``values``, each step of which has data.

    The mean's maps are estimated as if all stood still. What is left is carried by the drift.
    ``at_rest`` may be given, if a smoother of these very steps is at hand.
    """

    def __init__(
        self,
        grid: Grid,
        model: StateSpaceModel,
        times: Array,
        values: Array,
        *,
        causal: bool = False,
        exact_start: bool = False,
        at_rest: Smoother | None = None,
    ) -> None:
        self.grid, self.model, self.times, self.causal = grid, model, times, causal
        self._observed, self._exact_start = ~np.isnan(values), exact_start
        self._at_rest = at_rest or Smoother(
            grid.basis(), model, times, self._observed, causal=causal, exact_start=exact_start
        )
        self.basis = self._at_rest.basis
        self.completed = self._at_rest.completed(values)
        self.anomalies = self.basis.forward(self.completed)
        self._maps = self._at_rest.states(self.anomalies)[:, model.symbol.order :]
        self.anomalies -= (model.design(times)[:, None] @ self._maps)[:, 0]

    @cached_property
    def _denoised(self) -> Array:
        """The anomalies after Wiener's filter, which takes each step on its own."""
        return self.anomalies * self._signal_share

    @cached_property
    def _signal_share(self) -> Array:
        process = replace(self.model, mean=()).process(self.basis.modes, self.times[:1], np.ones(1))
        signal = process.table[0, 2]
        return signal / (signal + process.noise)

    def _features(self) -> Array:
        """The (time, mode) coefficients whose motion is estimated.

        In a short record the fixed pattern takes up what moves slowly. What is left then changes
        sign within a few steps, which looks like fast motion. So part of the pattern is put back.
        """
        if self.causal or not self.model.mean or self.model.mean[0].period is not None:
            return self._denoised
        pattern, bands = self._maps[0, 0] * self._signal_share, self.basis.modes.bands()
        moving, fixed = (
            np.sqrt(np.bincount(bands, np.mean(np.abs(part) ** 2, axis=0)))
            for part in (self._denoised, pattern[None])
        )
        share = _PUT_BACK / max(self.times.size - 1, 1) * moving / (fixed + 1e-300)
        return self._denoised + pattern * np.minimum(share, 1)[bands]

    @cached_property
    def flow(self) -> Flow:
        """If ``causal``, that which follows each step is estimated from the steps up to it."""
        arguments = self.grid, self.basis, self.times, self._features(), self._observed
        flow = estimate_flow(*arguments, self.causal)
        if not self.causal:
            return flow
        return replace(flow, velocity=np.concatenate([0 * flow.velocity[:1], flow.velocity]))

    def mean(self, times: Array) -> Array:
        """The (time, y, x) field at any ``times``."""
        out = np.zeros((times.size, *self.grid.shape))
        before = np.searchsorted(self.times, times, "right") - 1
        is_between = (times > self.times[0]) & (times < self.times[-1]) & (not self.causal)
        between = np.setdiff1d(times[is_between], self.times)
        lost = lost_shares(self.model, self.basis.modes, self.times, between)
        for field, step, time in zip(out, before, times, strict=True):
            if step >= 0 and time == self.times[step]:
                field[:] = self.basis.inverse(self._states[step, :1])[0] + self._fixed(step, time)
            elif not self.causal and 0 <= step < self.times.size - 1:
                own = lost[np.searchsorted(between, time)]
                field[:] = self.kalman.between(self._states, step, time, own)
                field += self._fixed(step, time)
            elif step >= 0 or not self.causal:
                field[:] = self.forecast(max(step, 0), time)
        return out

    def held_out(self, times: Array, model: StateSpaceModel) -> Array:
        """The (time, y, x) mean between complete steps, if what moves follows this ``model``."""
        kalman = MovingKalman(self.basis, model, self.flow)
        states = kalman.states(self.anomalies, causal=False)
        pairs = zip(np.searchsorted(self.times, times) - 1, times, strict=True)
        return np.array([kalman.between(states, *at) + self._fixed(*at) for at in pairs])

    def forecast(self, step: int, time: float) -> Array:
        """The (y, x) field at ``time``, from the state at ``step``."""
        return self.kalman.ahead(self._states[step], step, time) + self._fixed(step, time)

    def aligned(self, first: int, stop: int) -> Array:
        """The anomalies of a run of steps, each along the paths through the middle one's cells."""
        fields, smooth = (
            self.basis.inverse(a[first:stop]) for a in (self.anomalies, self._denoised)
        )
        noise, middle = fields - smooth, (first + stop) // 2
        # Where noise is most of the difference between cells, the two cannot be told apart.
        if 4 * self.model.noise_sd**2 > sum(np.diff(fields, axis=a).var() for a in (1, 2)) / 2:
            smooth, noise = 0 * smooth, fields.copy()
        for steps in (range(middle + 1, stop), range(middle - 1, first - 1, -1)):
            positions, last = cell_positions(self.grid), middle
            for step in steps:
                duration = self.times[step] - self.times[last]
                positions, last = self.flow.follow(min(step, last), positions, duration), step
                # Interpolation would smooth the noise, so that is taken from the nearest cell.
                pairs = (smooth, positions), (noise, positions.round())
                fields[step - first] = sum(
                    interpolate(a[[step - first]], at, self.grid) for a, at in pairs
                )
        return fields

    @cached_property
    def kalman(self) -> MovingKalman:
        return MovingKalman(self.basis, self.model, self.flow, self._exact_start)

    @cached_property
    def _states(self) -> Array:
        data = self.anomalies
        if not self._observed.all():
            gaps = Gaps(self.basis, self.kalman, self._at_rest.preconditioner)
            fields = self.basis.inverse(data)
            if self.causal:
                means = self.basis.inverse(gaps.filter(fields.copy(), _FOR_FILTER, _FILTER_LAG))
                fields = np.where(self._observed, fields, means)
            else:
                gaps.improve(fields, _FOR_GAPS)
            data = self.basis.forward(fields)
        return self.kalman.states(data, self.causal)

    def _fixed(self, step: int, time: float) -> Array:
        maps = self._maps[step if self.causal else 0]
        return self.basis.inverse(self.model.design(np.array([time])) @ maps)[0]

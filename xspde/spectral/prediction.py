"""The field at any times, given one window of steps and the values of all parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.inference.parameters import Values
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.between import interpolated, lost_shares
from xspde.spectral.hindcast import hindcasts
from xspde.spectral.local_drift import AT_REST, LocalDrift
from xspde.spectral.smoother import Smoother
from xspde.spectral.state_space import MeanTerm
from xspde.spectral.transport import cell_positions

# A fit that is checked on held-out steps holds the factor by which they widen the sd between steps.
WIDENING = "sd_widening"


class Prediction:
    """``residual`` is (time, y, x): the data less their trend, with NaN where there are none.

    Results are for the steps ``wanted``. The padding of a region suits the whole record, at
    ``record_times``, and forecasts that reach ``beyond`` it, so that all windows have the same.
    """

    def __init__(
        self,
        values: Values,
        setting: Setting,
        times: Array,
        residual: Array,
        wanted: Array,
        *,
        record_times: Array,
        beyond: float = 0.0,
        causal: bool = False,
        exact_start: bool = False,
    ) -> None:
        self._grid, self._residual, self._wanted = setting.grid, residual, wanted
        self._options: dict[str, Any] = {"causal": causal, "exact_start": exact_start}
        observed = ~np.isnan(residual)
        self._is_local = bool(values.get("local_drift")) and observed.any()
        if values.get("local_drift"):  # the fit holds the mean of the drift
            values = values | AT_REST
        self.model = state_space_model(values, setting)
        basis = setting.grid.padded_basis(self.model.symbol, record_times, beyond)
        self.smoother = Smoother(basis, self.model, times, observed, **self._options)
        self._times, self._seen = times, np.flatnonzero(self.smoother.seen)
        # A window without data gives the model's own mean and variance.
        is_outside = is_between = np.zeros(wanted.size, bool)
        if self._seen.size:
            first, last = self._seen[[0, -1]]
            is_outside = (wanted > last) | ((wanted < first) & (not causal))
            is_between = (wanted > first) & (wanted < last) & ~self.smoother.seen[wanted]
        self._widening = values.get(WIDENING, 1)
        self._is_straight = bool(values.get("linear_in_time"))
        is_changed = not causal and (self._is_straight or WIDENING in values)
        self._between = wanted[is_between & is_changed]
        self._forecasts = wanted[is_outside & (setting.hindcast or self._is_local)]

    def moments(self) -> tuple[Array, Array]:
        """The (time, y, x) mean and variance."""
        mean, variance, _ = self._moments
        return mean, variance

    def draw(self, key: Sequence[int], steps: Array) -> Array:
        """One (time, y, x) draw. ``steps`` numbers the random stream of each time."""
        if not (self._is_local or self._between.size or self._forecasts.size):
            return self.smoother.draw(self._residual, key, steps)[self._wanted]
        error = self.smoother.draw(np.zeros_like(self._residual), key, steps)[self._wanted]
        if not (self._between.size or self._forecasts.size):
            return self._mean[self._wanted] + error
        mean, variance, own = self._moments
        return mean + error * np.sqrt(variance / np.maximum(own, 1e-300))

    def drift(self) -> Array:
        """The (2, time, y, x) local drift, in rows and columns per time."""
        if not self._is_local:
            return np.full((2, self._wanted.size, *self._grid.shape), np.nan)
        flow, cells = self._local.flow, cell_positions(self._grid)
        middles = (flow.times[1:] + flow.times[:-1]) / 2 if flow.times.size > 1 else flow.times
        maps = np.array([flow.at(interval, cells) for interval in range(middles.size)])
        wanted = self._times[self._wanted]
        return np.array([interpolated(part, middles, wanted) for part in maps.swapaxes(0, 1)])

    @cached_property
    def _local(self) -> LocalDrift:
        seen, at_rest = self._seen, self.smoother if self.smoother.seen.all() else None
        record = self._times[seen], self._residual[seen]
        return LocalDrift(self._grid, self.model, *record, **self._options, at_rest=at_rest)

    @cached_property
    def _mean(self) -> Array:
        return (
            self._local.mean(self._times) if self._is_local else self.smoother.mean(self._residual)
        )

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the model's own variance."""
        mean, own = self._mean, self.smoother.variance()
        if not (self._between.size or self._forecasts.size):
            own = own[self._wanted]
            return mean[self._wanted], own, own
        variance, times, seen = own.copy(), self._times, self._seen
        if (steps := self._between).size:
            bridged = own[steps] - interpolated(own[seen], times[seen], times[steps])
            variance[steps] += (self._widening**2 - 1) * np.maximum(bridged, 0)
            if self._is_straight or not self._is_local:
                change = self._towards_line(mean)
                variance[steps] += change**2
                mean[steps] += change
        if self._forecasts.size:
            self._correct_forecasts(mean, variance)
        return mean[self._wanted], variance[self._wanted], own[self._wanted]

    def _towards_line(self, mean: Array) -> Array:
        """What to add to the ``mean`` between steps: all the way, or what reverts too soon."""
        seen, steps, times = self._seen, self._between, self._times
        if self._is_straight:
            return interpolated(mean[seen], times[seen], times[steps]) - mean[steps]
        moving = mean[seen] - self.smoother.pattern_and_cycles(self._residual)[seen]
        basis, line = self._grid.basis(), interpolated(moving, times[seen], times[steps])
        lost = lost_shares(self.model, basis.modes, times[seen], times[steps])
        return basis.inverse(basis.forward(line) * lost)

    def _correct_forecasts(self, mean: Array, variance: Array) -> None:
        """Times before the record are corrected alike, since the model is the same backwards."""
        seen, steps = self._seen, self._forecasts
        starts = np.clip(steps, seen[0], seen[-1])
        leads = np.abs(self._times[steps] - self._times[starts])
        record = self._times[seen], self._residual[seen]
        forecast = self._forecaster(*record)
        tried = hindcasts(forecast, self._grid.basis(), *record, self.model.noise_sd, leads.max())
        for step, start, lead in zip(steps, starts, leads, strict=True):
            if tried is not None:
                mean[step] = mean[start] + tried.change(mean[step] - mean[start], lead)
                variance[step] += max(tried.error(lead) - variance[step].mean(), 0)

    def _forecaster(self, times: Array, values: Array) -> Callable[[int, float], Array]:
        """Gaps are filled from the whole record, which is much quicker than from the past alone."""
        # The intercept knows the future, so hindcasts get a level of their own, under a wide prior.
        density = 100 * np.nanmean(values**2) * self._grid.sides.prod()
        level = MeanTerm(lambda modes: density * (modes.squared == 0))
        model = replace(self.model, mean=(*self.model.mean, level))
        if self._is_local:
            return LocalDrift(self._grid, model, times, self._local.completed, causal=True).forecast
        filled, basis = self.smoother.completed(self._residual)[self._seen], self.smoother.basis
        past = Smoother(basis, model, times, np.ones(filled.shape, bool), causal=True)
        states = past.states(basis.forward(filled))
        return lambda step, time: self.smoother.crop(past.forecast(states[step], step, time))[0]

"""The tasks of the spectral smoother: reading a run of steps, and fitting, smoothing or drawing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.execution.graphs import Pieces, Span
from xspde.execution.windows import Window
from xspde.families.spectral.placement import Placement
from xspde.inference.posterior import Posterior
from xspde.inference.screening import final_status, screen, worst_flaw
from xspde.inference.summaries import MEDIAN
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.bases import Basis
from xspde.spectral.draws import draw_field
from xspde.spectral.estimate import Estimator, Problem
from xspde.spectral.objective import Record
from xspde.spectral.screening import constant_of, levels_of, usable
from xspde.spectral.smoother import Smoother
from xspde.spectral.state_space import StateSpaceModel
from xspde.status import Status

_AMPLITUDES = ("sigma", "scale", "pattern_sd", "daily_sd", "annual_sd", "noise_sd")


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns `Pieces` into a `Record`. ``steps`` holds the step of each row, in time order."""

    placement: Placement
    times: Array
    steps: Array
    coefficients: tuple[str, ...]
    has_initial: bool

    def read(self, pieces: Pieces, span: Span) -> tuple[Record, int]:
        """Infinities and undeclared fill values become missing, and the status tells of them."""
        steps = self.steps[slice(*np.searchsorted(self.steps, span))] - span[0]
        flaws: list[int] = []
        arrays: list[Array] = []
        for parts in pieces:
            values = np.concatenate([part.reshape(part.shape[-3:]) for part in parts])
            flat, flaw = screen(values.reshape(-1))
            values = flat.reshape(values.shape)
            # As in every model, an infinite covariate only drops the values that go with it.
            flaws.append(Status.FILL_VALUES_IGNORED if arrays and flaw else int(flaw))
            shape = (len(values), self.placement.rows.size, self.placement.columns.size)
            values = values if values.shape == shape else np.broadcast_to(values, shape).copy()
            values = self.placement.gather(values, steps[: len(values)])
            arrays.append(values)
        values, *others = arrays
        exact_start = self.has_initial and span[0] == 0 and not np.isnan(others[-1]).all()
        if exact_start:
            values[0] = others[-1][0]
        covariates = {
            name: np.broadcast_to(array, values.shape)
            for name, array in zip(self.coefficients, others, strict=False)
        }
        for array in covariates.values():
            values[np.isnan(array)] = np.nan
        return Record(self.times[slice(*span)], values, covariates, exact_start), int(
            worst_flaw(np.array(flaws))
        )


@dataclass(frozen=True, eq=False)
class FitJob:
    """Fits one pool to a flat array of ``parts``, or without them of its status and values."""

    reader: Reader
    problem: Problem
    parts: Mapping[str, Mapping[Any, int]] | None = None
    report: Callable[[Array, Any], None] | None = None

    def run(self, pieces: Sequence[Pieces], spans: Array, index: Array) -> Array:
        read = [self.reader.read(own, tuple(span)) for own, span in zip(pieces, spans, strict=True)]
        records, flaws = zip(*read, strict=True)
        packed = self.fit(records, worst_flaw(np.array(flaws)))
        if self.report is not None:
            self.report(packed[0], index)
        return packed.reshape((1,) * len(index) + (-1,))

    def fit(self, records: Sequence[Record], flaw: Array | int) -> Array:
        found = self._posterior(records).parts(self.problem.stated)
        found["status"] = final_status(found["status"], flaw)
        if self.parts is None:
            return np.append(found["status"], np.array(found["summary"])[:, MEDIAN])
        shapes = {key: tuple(sizes.values()) for key, sizes in self.parts.items()}
        parts = [np.broadcast_to(found.get(key, np.nan), shape) for key, shape in shapes.items()]
        return np.concatenate(parts, axis=None, dtype=float)

    def _posterior(self, records: Sequence[Record]) -> Posterior:
        problem = self.problem
        records, status = usable(records, problem.stated)
        if status == Status.CONSTANT and (constant := constant_of(records)) is not None:
            zeros = dict.fromkeys([*_AMPLITUDES, *self.reader.coefficients], 0.0)
            return Posterior.exact(status, zeros | {"intercept": constant})
        if status != Status.OK:
            return Posterior(status)
        if (steps := np.concatenate([np.diff(record.times) for record in records])).size:
            problem = replace(problem, setting=replace(problem.setting, step=np.median(steps)))
        try:
            estimator = Estimator(records, problem)
            found = estimator.estimate()
            if np.isfinite(found.mode.height):
                if self.parts is not None:
                    return estimator.posterior(found)
                status = Status.OK if found.mode.converged else Status.NOT_CONVERGED
                return Posterior.exact(status, found.values)
        except (np.linalg.LinAlgError, FloatingPointError, OverflowError, ZeroDivisionError):
            pass
        return Posterior(Status.NOT_CONVERGED)


@dataclass(frozen=True, eq=False)
class WindowJob:
    """``names`` label the parameters, which come after their fit's status.

    ``timeline`` holds the data's times and those wanted, and ``beyond`` is how far the latter
    reach past the former. ``refit`` fits a window for which the record's fit found nothing.
    """

    reader: Reader
    setting: Setting
    names: tuple[str, ...]
    timeline: Array
    beyond: float
    causal: bool
    refit: FitJob | None
    report: Callable[[Array, Any], None]

    def run(
        self, pieces: Pieces, parameters: Array, window: Window, keys: Array | None, index: Any
    ) -> Array:
        """The mean and the sd, or else one draw for each of ``keys``, for the slice ``index``."""
        record, flaw = self.reader.read(pieces, (window.start, window.stop))
        fields, status = self._fields(record, parameters.ravel(), window, keys)
        self.report(final_status(status, flaw), index)
        fields = self.reader.placement.scatter(fields)
        leading = (len(fields), *(1,) * (parameters.ndim - 1))
        return fields.reshape(*leading, *fields.shape[1:])

    def _fields(
        self, record: Record, parameters: Array, window: Window, keys: Array | None
    ) -> tuple[Array, Status]:
        shape = (2 if keys is None else len(keys), window.times.size, *record.values.shape[1:])
        if np.isnan(parameters).any() and self.refit is not None:
            parameters = self.refit.fit([record], Status.OK)
        # The flaws in the fit's data are not those of this window.
        flaws = Status.FILL_VALUES_IGNORED, Status.INFINITE_VALUES
        status = Status.OK if parameters[0] in flaws else Status(int(parameters[0]))
        if np.isnan(parameters).any():
            fields = np.empty(shape)
            fields[:] = _evident(record, window.times)[:, None, None]
            if keys is None:
                fields[1] = np.where(np.isnan(fields[0]), np.nan, 0)
            return fields, status

        values = dict(zip(self.names, parameters[1:].tolist(), strict=True))
        times = np.union1d(record.times, window.times)
        rows, wanted = (np.searchsorted(times, part) for part in (record.times, window.times))
        trend = record.trend(values)
        residual = record.values
        residual -= trend
        if times.size > rows.size:
            residual = np.full((times.size, *shape[2:]), np.nan)
            residual[rows] = record.values
        model = state_space_model(values, self.setting)
        basis = self.setting.grid.padded_basis(model.symbol, self.reader.times, self.beyond)
        observed = ~np.isnan(residual)
        smoother = Smoother(
            basis, model, times, observed, causal=self.causal, exact_start=record.exact_start
        )
        fields = np.empty(shape)
        if isinstance(trend, np.ndarray):
            trend = _interpolated(trend, record.times, window.times)
        try:
            if keys is None:
                fields[0] = smoother.mean(residual)[wanted] + trend
                fields[1] = np.sqrt(smoother.variance()[wanted])
                fields[1][np.isnan(fields[0])] = np.nan
            else:
                steps = np.searchsorted(self.timeline, times)
                for field, key in zip(fields, keys, strict=True):
                    field[:] = smoother.draw(residual, key.tolist(), steps)[wanted] + trend
        except np.linalg.LinAlgError:
            return np.full(shape, np.nan), Status.NOT_CONVERGED
        return fields, status if smoother.converged else Status.NOT_CONVERGED


def _evident(record: Record, times: Array) -> Array:
    """The value at each of ``times`` that needs no model, as the record is flat, or else NaN."""
    if (constant := constant_of([record])) is not None:
        return np.full(times.size, constant)
    levels = levels_of(record)
    return np.array([levels.get(time, np.nan) for time in times])


def _interpolated(values: Array, times: Array, wanted: Array) -> Array:
    position = np.interp(wanted, times, np.arange(times.size))
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    return values[before] + (position - before)[:, None, None] * (values[after] - values[before])


@dataclass(frozen=True, eq=False)
class Simulation:
    """Draws one run of steps, from where the run before it ended."""

    reader: Reader
    setting: Setting
    values: dict[str, float]
    loop_count: int

    def run(
        self, key: Array, start: int, stop: int, initial: Pieces, state: Array | None
    ) -> tuple[Array, Array]:
        model, grid = state_space_model(self.values, self.setting), self.setting.grid
        steps = np.arange(max(start - 1, 0), stop)
        times = self.reader.times
        basis = grid.padded_basis(model.symbol, times, always=True)
        if initial:
            state = self._initial_state(basis, model, key, initial)
        process = model.process(basis.modes, times[steps], np.zeros(steps.size, bool))
        coefficients, state = draw_field(basis, process, key.tolist(), steps, state)
        fields = basis.inverse(coefficients[start - steps[0] :])
        fields = fields[:, : grid.shape[0], : grid.shape[1]] + self.values["intercept"]
        return self.reader.placement.scatter(fields)[(None,) * self.loop_count], state

    def _initial_state(
        self, basis: Basis, model: StateSpaceModel, key: Array, initial: Pieces
    ) -> Array:
        """A stationary state, moved to agree with the initial field wherever that is given."""
        given = self.reader.read(initial, (0, 1))[0].values - self.values["intercept"]
        times, seen = self.reader.times[:1], np.ones(1, bool)
        process = model.process(basis.modes, times, seen)
        drawn, state = draw_field(basis, process, key.tolist(), np.arange(1))
        smoother = Smoother(
            basis, replace(model, mean=()), times, ~np.isnan(given), exact_start=True
        )
        return state + smoother.coefficients(given - smoother.crop(basis.inverse(drawn)))

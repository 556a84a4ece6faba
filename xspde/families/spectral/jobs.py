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
from xspde.models.advection import CHANGING
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.bases import Basis
from xspde.spectral.between import interpolated
from xspde.spectral.draws import draw_field, subgrid_noise
from xspde.spectral.estimate import Problem
from xspde.spectral.objective import Record
from xspde.spectral.prediction import Prediction
from xspde.spectral.screening import constant_of, levels_of, usable
from xspde.spectral.selection import fit_records
from xspde.spectral.smoother import Smoother
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.subgrid import interpolation_variance
from xspde.spectral.transport import interpolate
from xspde.status import Status

_AMPLITUDES = ("sigma", "scale", "pattern_sd", *CHANGING, "noise_sd")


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
            arrays.append(self.placement.gather(values, steps[: len(values)]))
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
        record = Record(self.times[slice(*span)], values, covariates, exact_start)
        return record, int(worst_flaw(np.array(flaws)))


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
        problem = replace(problem, setting=_with_usual_step(problem.setting, records))
        try:
            return fit_records(records, problem, self.parts is not None)
        except (np.linalg.LinAlgError, FloatingPointError, OverflowError, ZeroDivisionError):
            return Posterior(Status.NOT_CONVERGED)


@dataclass(frozen=True, eq=False)
class WindowJob:
    """``names`` label the parameters, which come after their fit's status.

    ``timeline`` holds the data's times and those wanted, and ``beyond`` is how far the latter
    reach past the former. ``refit`` fits a window for which the record's fit found nothing.
    Results are on the data's grid, or else at the (2, ...) rows and columns of ``positions``,
    where they lack the covariates' part.
    """

    reader: Reader
    setting: Setting
    names: tuple[str, ...]
    timeline: Array
    beyond: float
    verb: str
    positions: Array | None
    refit: FitJob | None
    report: Callable[[Array, Any], None]

    def run(
        self, pieces: Pieces, parameters: Array, window: Window, keys: Array | None, index: Any
    ) -> Array:
        """The verb's rows for the slice ``index``. Each of ``keys`` seeds a draw."""
        record, flaw = self.reader.read(pieces, (window.start, window.stop))
        fields, status = self._fields(record, parameters.ravel(), window, keys)
        self.report(final_status(status, flaw), index)
        if self.positions is None:
            fields = self.reader.placement.scatter(fields)
        leading = (len(fields), *(1,) * (parameters.ndim - 1))
        return fields.reshape(*leading, *fields.shape[1:])

    def _fields(
        self, record: Record, parameters: Array, window: Window, keys: Array | None
    ) -> tuple[Array, Status]:
        places = record.values.shape[1:] if self.positions is None else self.positions.shape[1:]
        shape = (2 if keys is None else len(keys), window.times.size, *places)
        if np.isnan(parameters).any() and self.refit is not None:
            parameters = self.refit.fit([record], Status.OK)
        # The flaws in the fit's data are not those of this window.
        flaws = Status.FILL_VALUES_IGNORED, Status.INFINITE_VALUES
        status = Status.OK if parameters[0] in flaws else Status(int(parameters[0]))
        if np.isnan(parameters).any():
            fields = np.full(shape, np.nan)
            if self.verb != "drift":
                fields.T[:] = _evident(record, window.times)[:, None]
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
            residual = np.full((times.size, *residual.shape[1:]), np.nan)
            residual[rows] = record.values
        if self.positions is not None:
            trend = values["intercept"]
        elif isinstance(trend, np.ndarray):
            trend = interpolated(trend, record.times, window.times)
        prediction = Prediction(
            values,
            _with_usual_step(self.setting, [record]),
            times,
            residual,
            wanted,
            record_times=self.reader.times,
            beyond=self.beyond,
            causal=self.verb == "filter",
            exact_start=record.exact_start,
        )
        fields = np.empty(shape)
        try:
            if self.verb == "drift":
                fields[:] = self._drift(prediction, values, window.times)
                return fields, status
            if keys is None:
                self._moments(fields, prediction, trend)
            else:
                self._draws(fields, prediction, keys, np.searchsorted(self.timeline, times), wanted)
                fields += trend
        except np.linalg.LinAlgError:
            return np.full(shape, np.nan), Status.NOT_CONVERGED
        return fields, status if prediction.smoother.converged else Status.NOT_CONVERGED

    def _moments(self, out: Array, prediction: Prediction, trend: Array | float) -> None:
        mean, variance = prediction.moments()
        if (positions := self.positions) is not None:
            mean = interpolate(mean, positions, self.setting.grid)
            variance = interpolate(variance, positions, self.setting.grid, linear=True)
            variance += self._subgrid_variance(prediction)
        out[0], out[1] = mean + trend, np.sqrt(variance)
        out[1][np.isnan(out[0])] = np.nan

    def _draws(
        self, out: Array, prediction: Prediction, keys: Array, steps: Array, wanted: Array
    ) -> None:
        """What is too fine for the grid is drawn as independent from place to place."""
        sd = 0.0 if self.positions is None else np.sqrt(self._subgrid_variance(prediction))
        for fields, key in zip(out, keys.tolist(), strict=True):
            draw = prediction.draw(key, steps)
            if self.positions is not None:
                draw = interpolate(draw, self.positions, self.setting.grid)
                for field, step in zip(draw, steps[wanted], strict=True):
                    field += sd * subgrid_noise(key, step, field.shape)
            fields[:] = draw

    def _subgrid_variance(self, prediction: Prediction) -> Array:
        assert self.positions is not None
        grid, start = self.setting.grid, self.reader.times[0]
        return interpolation_variance(prediction.model, grid, start, self.positions)

    def _drift(self, prediction: Prediction, values: dict[str, float], times: Array) -> Array:
        """Along y and x, in the units of a fit's drift."""
        setting, sizes = self.setting, self.reader.placement.sizes
        if values.get("local_drift"):
            drift = prediction.drift() / setting.metre
            return np.array([drift[0] * sizes[0], drift[1] * sizes[1]])
        tables = [setting.schedules.get(k, ([0.0], [values[k]])) for k in ("drift_y", "drift_x")]
        y, x = (np.interp(times, *table)[:, None, None] for table in tables)
        if setting.grid.latitudes is not None:
            x = x * np.cos(np.radians(setting.grid.latitudes))[:, None]
        return np.array(np.broadcast_arrays(y, x))


def _with_usual_step(setting: Setting, records: Sequence[Record]) -> Setting:
    """Steps without data do not count, so that they and ``times=`` give the same result."""
    steps = np.concatenate(
        [np.diff(r.times[~np.isnan(r.values).all(axis=(1, 2))]) for r in records]
    )
    return replace(setting, step=float(np.median(steps))) if steps.size else setting


def _evident(record: Record, times: Array) -> Array:
    """The value at each of ``times`` that needs no model, as the record is flat, or else NaN."""
    if (constant := constant_of([record])) is not None:
        return np.full(times.size, constant)
    levels = levels_of(record)
    return np.array([levels.get(time, np.nan) for time in times])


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

"""The task that smooths, filters or draws one window of one slice."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.labels.spectral.fitting import FitJob
from xspde.labels.spectral.source import Pieces, Reader
from xspde.labels.spectral.windows import Window
from xspde.labels.tasks import StatusReport, single_threaded_blas
from xspde.spectral.advection import Setting, advection_law
from xspde.spectral.objective import Record
from xspde.spectral.screening import constant_of, levels_of
from xspde.spectral.smoother import Smoother
from xspde.status import Status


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
    report: StatusReport | None
    label: Hashable

    def run(
        self, pieces: Pieces, parameters: Array, window: Window, keys: Sequence[Array] | None
    ) -> tuple[Array, Status]:
        """The mean and the sd, or else one draw for each of ``keys``, and what went wrong."""
        record, flaw = self.reader.read(pieces, (window.start, window.stop))
        with single_threaded_blas():
            fields, status = self._fields(record, parameters.ravel(), window, keys)
        status = status or flaw
        if self.report is not None:
            self.report(np.array([status]), [self.label], partial=True)
        fields = self.reader.placement.scatter(fields)
        leading = (len(fields), *(1,) * (parameters.ndim - 1))
        return fields.reshape(*leading, *fields.shape[1:]), status

    def _fields(
        self, record: Record, parameters: Array, window: Window, keys: Sequence[Array] | None
    ) -> tuple[Array, Status]:
        shape = (2 if keys is None else len(keys), window.times.size, *record.values.shape[1:])
        if np.isnan(parameters).any() and self.refit is not None:
            parameters = self.refit.fit([record])
        status = Status(int(parameters[0]))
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
        law = advection_law(values, self.setting)
        basis = self.setting.lattice.padded_basis(law.symbol, self.reader.times, self.beyond)
        observed = ~np.isnan(residual)
        smoother = Smoother(
            basis, law, times, observed, causal=self.causal, exact_start=record.exact_start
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
    values = np.full(times.size, np.nan)
    if np.isnan(record.values).all():
        return values
    if (constant := constant_of([record])) is not None:
        values[:] = constant
    elif (levels := levels_of(record)) is not None:
        values[np.isin(times, record.times)] = levels[np.isin(record.times, times)]
    return values


def _interpolated(values: Array, times: Array, wanted: Array) -> Array:
    position = np.interp(wanted, times, np.arange(times.size))
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    return values[before] + (position - before)[:, None, None] * (values[after] - values[before])

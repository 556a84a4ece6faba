"""The whole fit of a record: its parameters, and the choices that held-out steps make."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special

from xspde._types import Array
from xspde.inference.parameters import Values
from xspde.inference.posterior import Posterior
from xspde.inference.summaries import point_summary
from xspde.models.advection import CHOICES
from xspde.models.base import fixed
from xspde.priors import Uniform
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.estimate import Estimator, Problem, first_steps, without_padding
from xspde.spectral.grid import Grid
from xspde.spectral.local_drift import LocalDrift
from xspde.spectral.objective import Record
from xspde.spectral.prediction import WIDENING, interpolated
from xspde.spectral.smoother import Smoother
from xspde.status import Status

# The parameters of the moving field and of the noise, which are estimated again along a drift.
_MOVING = ("range", "sigma", "smoothness", "damping", "diffusion", "aspect", "order", "noise_sd")
_AT_REST = {"drift_x": 0.0, "drift_y": 0.0}
# Every fourth step is held out, so that most intervals remain to estimate a drift from. That is
# repeated on other steps until there are enough to compare by.
_STRIDE, _ENOUGH_HELD_OUT = 4, 4
# With fewer steps than the model has parameters, the simple choice stays unless it loses at a
# level that is strict, because a user's record may be cut into hundreds of such runs. With more,
# a gain of one standard error decides.
_SHORT, _STRICT, _LIKELY = 16, 0.001, 0.16
# The side, in cells, of the part of a large grid on which a choice is made.
_TRIAL_SIDE = 160
# Steps are aligned in runs over which the drift moves by about this share of the domain, so that
# few paths leave it. Longer runs than the last would add little, and make the paths less sure.
_RUN_TRAVEL, _SHORTEST_RUN, _LONGEST_RUN = 0.1, 3, 12


def fit_records(records: Sequence[Record], problem: Problem, has_intervals: bool) -> Posterior:
    """Every step of the ``records`` has data. Without intervals, only the mode is given."""
    stated, setting = dict(problem.stated), problem.setting
    local, linear = (fixed(stated.pop(name, 0.0)) for name in CHOICES)
    stated.pop(WIDENING, None)
    if local != 0:
        stated |= without_padding(setting.grid)
    problem = replace(problem, stated=stated)
    # Seen from a fixed place, what drifts past is smooth in time, whatever its own order.
    estimator = Estimator(records, problem if local == 0 else _of_order(problem, 2.0))
    found = estimator.estimate()
    if not np.isfinite(found.mode.height):
        return Posterior(Status.NOT_CONVERGED)
    complete, widening = first_steps(found.objective.records), 1.0
    if local != 0 or linear is None:
        trial = _HeldOut(complete, first_steps(records), found.values, setting, local != 0)
        if local is None:
            local, order = trial.prefers_local(found.sags), stated["order"]
            if not local and (order == 1 or (order is None and estimator.prefers_first_order())):
                estimator = Estimator(records, _of_order(problem, 1.0))
                found = estimator.estimate()
        if linear is None:
            linear = trial.prefers_line(bool(local)) or (not local and found.sags)
    posterior = estimator.posterior(found, has_intervals)
    if local:
        values = _refit_along_drift(
            posterior, complete, problem, found.values, trial, has_intervals
        )
        widening = trial.widening(values)
    for name, value in zip((*CHOICES, WIDENING), (local, linear, widening), strict=True):
        posterior.summaries[name] = point_summary(float(value or 0))
    for name, summary in posterior.summaries.items() if posterior.draws else ():
        posterior.draws.setdefault(name, np.full_like(posterior.draws["noise_sd"], summary[0]))
    return posterior


def _of_order(problem: Problem, order: float) -> Problem:
    return replace(problem, stated={**problem.stated, "order": order})


class _HeldOut:
    """The mean squared errors, at each held-out step, of a straight line, of the model as it was
    fitted, and of the model with a local drift that is estimated without those steps.

    ``complete`` are the ``records`` with their gaps filled. Only observed cells are scored.
    """

    def __init__(
        self,
        complete: Sequence[Record],
        records: Sequence[Record],
        values: Values,
        setting: Setting,
        tries_local: bool,
    ) -> None:
        self._setting, (self._grid, part) = setting, _trial_grid(setting.grid)
        self._is_short = max(record.times.size for record in records) < _SHORT
        model, still = (state_space_model(v, setting) for v in (values, values | _AT_REST))
        self._folds: list[tuple[LocalDrift, Array, Array, Array]] = []
        rows: list[Array] = []
        for first, (record, given) in product((2, 1, 3), zip(complete, records, strict=True)):
            times, observed = record.times, ~np.isnan(given.values[part])
            is_held = (np.arange(times.size) % _STRIDE == first) & observed.any(axis=(1, 2))
            is_held[-1] = False
            if len(rows) >= _ENOUGH_HELD_OUT * (1 + self._is_short) or not is_held.any():
                continue
            fields, kept = (record.values - record.trend(values))[part], ~is_held
            basis = self._grid.padded_basis(model.symbol, times)
            plain = Smoother(basis, model, times, self._cells(kept)).mean(fields)
            guesses = [interpolated(plain[kept], times[kept], times[is_held]), plain[is_held]]
            if tries_local:
                drift = LocalDrift(self._grid, still, times[kept], fields[kept])
                guesses.append(drift.held_out(times[is_held], still))
                self._folds.append((drift, times, is_held, np.where(observed, fields, np.nan)))
            squares = np.square(np.array(guesses) - fields[is_held])
            rows += list(squares.mean(axis=(2, 3), where=observed[is_held])[[0, 1, -1]].T)
        self._line, self._plain, self._local = np.reshape(rows, (-1, 3)).T

    def prefers_local(self, sags: bool) -> bool:
        """A model that ``sags`` between steps is of no use there, so then any gain will do."""
        level = _STRICT if self._is_short else 0.5 if sags else _LIKELY
        return _is_lower(self._local, self._plain, level)

    def prefers_line(self, is_local: bool) -> bool:
        own = self._local if is_local else self._plain
        if self._is_short:
            return not _is_lower(own, self._line, _STRICT)
        return _is_lower(self._line, own, _LIKELY)

    def error(self, values: Values) -> float:
        """The local drift's mean squared error under other ``values``, summed over the steps."""
        model, total = state_space_model(values, self._setting), 0.0
        for drift, times, is_held, fields in self._folds:
            squares = (drift.held_out(times[is_held], model) - fields[is_held]) ** 2
            total += np.nanmean(squares, axis=(1, 2)).sum()
        return total

    def widening(self, values: Values) -> float:
        """How many times its sd the local drift's error was, or 1 if it was no larger."""
        model, basis = state_space_model(values, self._setting), self._grid.basis()
        found, expected = self.error(values), 0.0
        for _, times, is_held, _ in self._folds:
            variance = Smoother(basis, model, times, self._cells(~is_held)).variance()
            expected += variance[is_held].mean(axis=(1, 2)).sum()
            found -= is_held.sum() * model.noise_sd**2
        return float(np.sqrt(found / expected)) if found > expected > 0 else 1.0

    def _cells(self, steps: Array) -> Array:
        return np.broadcast_to(steps[:, None, None], (steps.size, *self._grid.shape))


def _is_lower(first: Array, second: Array, level: float) -> bool:
    """Student's paired test, one-sided, on the logarithms."""
    if first.size < 2:
        return False
    gain = np.log(second + 1e-300) - np.log(first + 1e-300)
    error = gain.std(ddof=1) / np.sqrt(gain.size)
    return bool(gain.mean() > special.stdtrit(gain.size - 1, 1 - level) * error)


def _trial_grid(grid: Grid) -> tuple[Grid, tuple[slice, ...]]:
    """The grid, or else its middle as a plane: on the globe, in the northern westerlies."""
    if grid.size <= 2 * _TRIAL_SIDE**2:
        return grid, (slice(None),)
    ny, nx = (min(n, _TRIAL_SIDE) for n in grid.shape)
    middle = grid.shape[0] // 2 if grid.latitudes is None else 3 * grid.shape[0] // 4
    top, left = min(middle - ny // 2, grid.shape[0] - ny), (grid.shape[1] - nx) // 2
    return Grid((ny, nx), grid.spacing), np.s_[:, top : top + ny, left : left + nx]


def _refit_along_drift(
    posterior: Posterior,
    records: Sequence[Record],
    problem: Problem,
    values: Values,
    trial: _HeldOut,
    has_intervals: bool,
) -> Values:
    """Give ``posterior`` the mean drift, and the moving field's parameters along its paths.

    Returns ``values`` with the latter, and with no drift.
    """
    setting, grid = problem.setting, problem.setting.grid
    values = values | _AT_REST
    model = state_space_model(values, setting)
    drifts = [LocalDrift(grid, model, r.times, r.values - r.trend(values)) for r in records]
    velocity = np.concatenate([drift.flow.velocity for drift in drifts])
    mean = velocity.mean((0, 2, 3)) * grid.spacing / setting.metre
    summaries = {"drift_y": point_summary(mean[0]), "drift_x": point_summary(mean[1])}
    summaries["order"] = point_summary(fixed(problem.stated["order"]) or values["order"])
    if (runs := _aligned_runs(drifts, velocity, setting)) is not None:
        rest = {name: 0.0 for name in values if name.endswith("_sd") and name != "noise_sd"}
        rest = values | rest | {"intercept": 0.0}
        rest = {name: value for name, value in rest.items() if not name.startswith("beta_")}
        stated = rest | {name: problem.stated[name] for name in _MOVING}
        # At rest, small features that pass quickly count as noise, so that estimate is a limit.
        if stated["noise_sd"] is None:
            stated["noise_sd"] = Uniform(0, values["noise_sd"])
            rest["noise_sd"] *= 0.9  # to start the search from inside
        # Carrying a field blurs its shortest waves, which must not decide the fit.
        estimator = Estimator([runs], replace(problem, stated=stated, multiscale=True))
        found = estimator.refine(rest, trial.error)
        if np.isfinite(found.mode.height):
            again = estimator.posterior(found, has_intervals)
            summaries |= {name: again.summaries[name] for name in _MOVING}
            posterior.draws |= {name: again.draws[name] for name in _MOVING if again.draws}
            posterior.status = max(posterior.status, again.status)
            values |= {name: found.values[name] for name in _MOVING}
    posterior.summaries |= summaries
    for name in _AT_REST:
        posterior.draws.pop(name, None)
    posterior.log_evidence = np.nan
    return values


def _aligned_runs(drifts: Sequence[LocalDrift], velocity: Array, setting: Setting) -> Record | None:
    """Runs of steps with the drift taken out, end to end but far apart in time."""
    travel = np.sqrt(np.mean(velocity**2, axis=(0, 2, 3))) * setting.step / setting.grid.shape
    travel = travel @ setting.grid.has_boundary
    length = int(np.clip(_RUN_TRAVEL / (travel + 1e-9), _SHORTEST_RUN, _LONGEST_RUN))
    fields, lengths = [], []
    for drift in drifts:
        for first in range(0, drift.times.size - 1, length - 1):
            stop = min(first + length, drift.times.size)
            fields.append(drift.aligned(first, stop))
            lengths += [1e4 * setting.step, *np.diff(drift.times[first:stop])]
    return Record(np.cumsum(lengths), np.concatenate(fields), {}) if fields else None

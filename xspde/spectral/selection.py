"""The whole fit of a record: its parameters, and the choices that held-out steps make."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.inference.parameters import Values, free_names
from xspde.inference.posterior import Posterior
from xspde.inference.summaries import STATISTICS, SUMMARY_SIZE, point_summary
from xspde.models.advection import CHOICES
from xspde.models.base import fixed
from xspde.priors import Uniform
from xspde.spectral.advection import DAY, Setting, is_in_phase, state_space_model
from xspde.spectral.estimate import Estimator, Problem, without_padding
from xspde.spectral.held_out import HeldOut
from xspde.spectral.local_drift import AT_REST, LocalDrift
from xspde.spectral.objective import Record
from xspde.spectral.prediction import WIDENING
from xspde.status import Status

# The parameters of the moving field and of the noise, which are estimated again along a drift.
_MOVING = ("range", "sigma", "smoothness", "damping", "diffusion", "aspect", "order", "noise_sd")
# Steps are aligned in runs over which the drift moves by about this share of the domain, so that
# few paths leave it. Longer runs than the last would add little, and make the paths less sure.
# In the simulations of benchmarks/drift.py the share hardly matters.
_RUN_TRAVEL, _SHORTEST_RUN, _LONGEST_RUN = 0.1, 3, 12


def fit_records(records: Sequence[Record], problem: Problem, has_intervals: bool) -> Posterior:
    """Every step of the ``records`` has data. Without intervals, only the mode is given."""
    stated, setting = dict(problem.stated), problem.setting
    local, linear = (fixed(stated.pop(name, 0.0)) for name in CHOICES)
    is_checked = stated.pop(WIDENING, None) is not None
    if local != 0:
        stated |= without_padding(setting.grid)
    times = np.concatenate([record.times for record in records])
    for name, period in (("daily_sd", DAY), ("annual_sd", setting.year)):
        if name in free_names(stated) and is_in_phase(times, period):  # the other steps are empty
            stated[name] = 0.0
    problem = replace(problem, stated=stated)
    # Seen from a fixed place, what drifts past is smooth in time, whatever its own order.
    estimator = Estimator(records, problem if local == 0 else _of_order(problem, 2.0))
    found = estimator.estimate()
    if not np.isfinite(found.mode.height):
        return Posterior(Status.NOT_CONVERGED)
    if not is_checked:
        return _with_choices(estimator.posterior(found, has_intervals), local, linear, 1.0)

    trial = HeldOut(found.objective.records, records, found.values, setting, local != 0)
    if local is None:
        local = trial.prefers_local(found.reverts_to_mean or _has_passing_gaps(records))
        order = stated["order"]
        if not local and (order == 1 or (order is None and estimator.prefers_first_order())):
            estimator = Estimator(records, _of_order(problem, 1.0))
            found = estimator.estimate()
            trial = HeldOut(found.objective.records, records, found.values, setting, False)
    if linear is None:
        linear = trial.prefers_line(bool(local))
    posterior, values = estimator.posterior(found, has_intervals), found.values
    if local:
        complete = found.objective.records
        values = _refit_along_drift(posterior, complete, problem, values, trial, has_intervals)
    return _with_choices(posterior, local, linear, trial.widening(values, bool(local)))


def _has_passing_gaps(records: Sequence[Record]) -> bool:
    """Whether any cell is missing at some steps only, unlike land."""
    missing = (np.isnan(record.values) for record in records)
    return any((mask != mask[0]).any() for mask in missing)


def _with_choices(
    posterior: Posterior, local: float | None, linear: float | None, widening: float
) -> Posterior:
    for name, value in zip((*CHOICES, WIDENING), (local, linear, widening), strict=True):
        posterior.summaries[name] = point_summary(float(value or 0))
    for name, summary in posterior.summaries.items() if posterior.draws else ():
        posterior.draws.setdefault(name, np.full_like(posterior.draws["noise_sd"], summary[0]))
    return posterior


def _of_order(problem: Problem, order: float) -> Problem:
    return replace(problem, stated={**problem.stated, "order": order})


def _refit_along_drift(
    posterior: Posterior,
    records: Sequence[Record],
    problem: Problem,
    values: Values,
    trial: HeldOut,
    has_intervals: bool,
) -> Values:
    """Give ``posterior`` the mean drift, and the moving field's parameters along its paths.

    Returns ``values`` with the latter, and with no drift.
    """
    setting, grid = problem.setting, problem.setting.grid
    values = values | AT_REST
    model = state_space_model(values, setting)
    drifts = [LocalDrift(grid, model, r.times, r.values - r.trend(values)) for r in records]
    velocity = np.concatenate([drift.flow.velocity for drift in drifts])
    mean = velocity.mean((0, 2, 3)) * grid.spacing / setting.metre
    summaries = {"drift_y": _without_interval(mean[0]), "drift_x": _without_interval(mean[1])}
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
    for name in AT_REST:
        posterior.draws.pop(name, None)
    posterior.log_evidence = np.nan
    return values


def _without_interval(value: float) -> Array:
    summary = np.full(SUMMARY_SIZE, np.nan)
    summary[[STATISTICS.index(name) for name in ("mean", "median", "mode")]] = value
    return summary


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

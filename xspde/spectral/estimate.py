"""Estimating the parameters of `AdvectionDiffusion` from records of a field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xspde.inference.bfgs import Mode, find_mode, sandwich
from xspde.inference.linear_mean import COEFFICIENT_SD
from xspde.inference.parameters import Scale, Stated, Values
from xspde.inference.posterior import Posterior, posterior_around
from xspde.models.advection import CHANGING
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.between import HARMLESS
from xspde.spectral.grid import Grid, Pair
from xspde.spectral.objective import Objective, Record
from xspde.spectral.parameters import ShearedSpace, default_scales, unbounded
from xspde.spectral.smoother import Smoother
from xspde.spectral.start import starting_values
from xspde.spectral.vecchia import VecchiaPreconditioner
from xspde.status import Status

# Modes times steps in one evaluation of the likelihood. Intervals allow for what is left out.
_BALANCED_BUDGET, _MODEST_BUDGET, _PLAIN_BUDGET = 60_000, 130_000, 1_000_000
# Log likelihood left to gain, when the mode is the result and when it is a step on the way.
_TIGHT, _LOOSE = 1e-2, 0.3
# A fill is rough, so a light preconditioner serves, and for several rounds. The first is roughest.
_FIRST_NEIGHBOURS, _FILL_NEIGHBOURS, _REUSES = 8, 14, 4
# Each round keeps the missing share of the first fill's bias. They go on until this much is left.
_FILL_BIAS, _MOST_FILLS = 0.02, 14
# Steps on which a choice between forms of the model is made. More would only cost time.
_TRIAL_STEPS = 48
# In log likelihood: about half the 95% point of chi-squared with one degree of freedom.
_CLEAR_GAIN = 2.0


@dataclass(frozen=True, eq=False)
class Problem:
    """What to fit. An ``order`` of None in ``stated`` is chosen from the data.

    If ``multiscale``, every octave of wavenumbers counts alike.
    """

    stated: Stated
    setting: Setting
    method: str = "bayes"
    multiscale: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best parameters of one form of the model, and what found them."""

    stated: Stated
    parameters: ShearedSpace
    objective: Objective
    mode: Mode
    padded_axes: Pair

    @property
    def values(self) -> Values:
        return self.parameters.values(self.mode.x)

    @property
    def reverts_to_mean(self) -> bool:
        return self.objective.reverts_to_mean(self.values)


class Estimator:
    """Fits ``records`` of ``(time, y, x)``, whose every step has data."""

    _trial: Estimate  # the last quick fit, on the first steps

    def __init__(self, records: Sequence[Record], problem: Problem) -> None:
        self.problem, self.setting = problem, problem.setting
        observed = [~np.isnan(record.values) for record in records]
        self.share = sum(mask.sum() for mask in observed) / sum(mask.size for mask in observed)
        self._records = records
        self._scales, self.unit = _scales(records, problem)

    def estimate(self) -> Estimate:
        """With missing cells, fits alternate with fills drawn under the last fit (Guinness, 2019).

        The fill's random numbers are the same each time, so the sequence settles.
        """
        if self.share == 1:
            return self._choose(self._records, _TIGHT)
        # The first fill is the mean under a plain, smooth model at rest.
        start = self._centres() | {"order": 2.0, "noise_sd": 0.1 * self._scales["sigma"].centre}
        start |= dict.fromkeys(("drift_x", "drift_y", "tilt", "blur", *CHANGING), 0.0)
        plain = replace(self.setting, schedules={}, max_wavenumber=None)
        filled = [Filler(record, None).fill(start, plain) for record in self._records]
        fillers = [Filler(record, seed) for seed, record in enumerate(self._records)]
        found = self._choose(filled, None)
        rounds = int(np.clip(np.log(_FILL_BIAS) / np.log(1 - self.share), 1, _MOST_FILLS))
        values = found.values
        for done in range(1, rounds + 1):
            filled = [filler.fill(values, self.setting) for filler in fillers]
            if done == (rounds + 1) // 2:
                found = self._choose(filled, _TIGHT if done == rounds else None)
                values = found.values
                continue
            found = self._fit(filled, found.stated, values, _TIGHT if done == rounds else _LOOSE)
            # The fill pulls towards the last fit, so early rounds step further than they are told.
            stride = min(1 / self.share, 2.5) if done < rounds - 1 else 1.0
            before, after = found.parameters.vector(values), found.mode.x
            values = found.parameters.values(
                after + np.clip((stride - 1) * (after - before), -1, 1)
            )
        return found

    def refine(self, start: Values, error: Callable[[Values], float]) -> Estimate:
        """For complete records, from a good start. Order 1 must also have less ``error``."""
        stated = dict(self.problem.stated)
        fits = [
            self._fit(self._records, stated | {"order": n}, start, None) for n in _orders(stated)
        ]
        best = _better(fits)
        return best if best is fits[0] or error(best.values) < error(fits[0].values) else fits[0]

    def prefers_first_order(self) -> bool:
        """After an `estimate` of the second order."""
        second = self._trial
        first = self._fit(
            second.objective.records, dict(second.stated) | {"order": 1.0}, None, None
        )
        return _better([second, first]) is first

    def posterior(self, found: Estimate, has_intervals: bool) -> Posterior:
        objective, mode = found.objective, found.mode
        if not has_intervals:
            return Posterior.exact(
                Status.OK if mode.converged else Status.NOT_CONVERGED, found.values
            )
        terms = partial(objective.terms, found.parameters)
        covariance = sandwich(terms, mode, objective.repeats) if mode.x.size else np.eye(0)
        # The evidence is of all the modes with equal weight, in the data's own units.
        records = objective.records
        whole = Objective(
            records, self.setting, self.unit, found.padded_axes, budget=np.inf, balanced=False
        )
        count = sum(record.values[int(record.exact_start) :].size for record in records)
        total = whole.modes.count @ whole.by_mode(found.values) - count * np.log(self.unit)
        height = float(self.share * total)
        return posterior_around(
            found.parameters, lambda x: terms(x).sum(), mode.x, covariance, height, mode.converged
        )

    def _choose(self, records: Sequence[Record], tolerance: float | None) -> Estimate:
        """From scratch. Without a ``tolerance``, only the quick trial."""
        stated = dict(self.problem.stated)
        short = first_steps(records)
        self._trial = _better(
            [self._fit(short, stated | {"order": n}, None, None) for n in _orders(stated)]
        )
        if tolerance is None:
            return self._trial
        return self._fit(records, self._trial.stated, self._trial.values, tolerance)

    def _fit(
        self,
        records: Sequence[Record],
        stated: Stated,
        start: Values | None,
        tolerance: float | None,
    ) -> Estimate:
        """Without a ``tolerance`` this is a quick trial, to choose between forms of the model."""
        method = self.problem.method
        padded_axes = self.setting.padded_axes(stated)
        is_exact = self.share == 1 and not any(padded_axes) and not self.setting.schedules
        budget = _PLAIN_BUDGET if is_exact and method != "mcmc" else _MODEST_BUDGET
        budget = _BALANCED_BUDGET if self.problem.multiscale else budget
        objective = Objective(
            records,
            self.setting,
            self.unit,
            padded_axes,
            budget=budget if tolerance else 0,
            balanced=self.problem.multiscale or not tolerance,
            share=self.share,
        )
        parameters = ShearedSpace(stated, self._scales, self.setting, method)
        if start is None:
            start = parameters.values(parameters.vector(self._centres()))
            if parameters.names:
                start = starting_values(objective, start, parameters.names)
        terms = partial(objective.terms, parameters)
        mode = find_mode(terms, parameters.vector(start), tolerance or _LOOSE)
        return Estimate(stated, parameters, objective, mode, padded_axes)

    def _centres(self) -> Values:
        return {name: scale.centre for name, scale in self._scales.items()}


def _orders(stated: Stated) -> list[Any]:
    order = stated.get("order", 1.0)
    return [2.0, 1.0] if order is None else [order]


def _better(fits: Sequence[Estimate]) -> Estimate:
    """Of one fit, or of a second-order and a first-order one.

    The likelihood has no say if the first order reverts to the mean between steps.
    """
    second, first = fits[0], fits[-1]
    if not first.mode.height - second.mode.height > _CLEAR_GAIN or first.reverts_to_mean:
        return second
    errors = [fit.objective.held_out_error(fit.values) for fit in (first, second)]
    return first if errors[0] <= (1 + HARMLESS) * errors[1] else second


def first_steps(records: Sequence[Record]) -> list[Record]:
    """Enough to choose between forms of the model by."""
    return [record.steps(slice(max(_TRIAL_STEPS // len(records), 16))) for record in records]


def without_padding(grid: Grid) -> Values:
    """The parameters that must be 0 for the equation to be the same in a mirror at each edge."""
    y, x = grid.has_boundary
    needed = {"drift_y": y, "drift_x": x, "tilt": y or x}
    return {name: 0.0 for name, is_needed in needed.items() if is_needed}


def _scales(records: Sequence[Record], problem: Problem) -> tuple[dict[str, Scale], float]:
    """The default priors, and the sd of the data about a least-squares trend."""
    names = ["intercept", *records[0].covariates]
    given = {name: value for name in names if isinstance(value := problem.stated[name], float)}
    free = [name for name in names if name not in given]
    fixed = given | dict.fromkeys(free, 0.0)
    rows, targets = [], []
    for record in records:
        cells = np.flatnonzero(~np.isnan(record.values))
        cells = cells[:: max(cells.size // 200_000, 1) | 1]
        columns = {"intercept": np.ones(cells.size)}
        columns |= {name: array.flat[cells] for name, array in record.covariates.items()}
        rows.append(np.array([columns[name] for name in free]).reshape(-1, cells.size).T)
        targets.append((record.values - record.trend(fixed)).flat[cells])
    design = np.concatenate(rows)
    sizes = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    solution = np.linalg.lstsq(design / sizes, np.concatenate(targets))[0] / sizes
    trend = fixed | dict(zip(free, solution, strict=True))

    total, moving, count, spare = 0.0, 0.0, 0, 0
    for record in records:
        residual = record.values - record.trend(trend)
        steps = np.sum(~np.isnan(residual), axis=0)
        squares = np.nansum(residual**2)
        total, count = total + squares, count + steps.sum()
        moving += np.nansum((residual - np.nansum(residual, axis=0) / np.maximum(steps, 1)) ** 2)
        spare += np.maximum(steps - 1, 0).sum()
    total_sd = float(np.sqrt(total / count)) or 1.0
    moving_sd = max(float(np.sqrt(moving / spare)), 1e-4 * total_sd) if spare else total_sd
    scales = default_scales(problem.setting, moving_sd, total_sd)
    for name, value, size in zip(free, solution, sizes, strict=True):
        scales[name] = unbounded(float(value), COEFFICIENT_SD, total_sd / size)
    scales |= {name: unbounded(value, 1.0, 1.0) for name, value in given.items()}
    return scales, total_sd


class Filler:
    """Completes a record with a conditional draw, or with the conditional mean if no ``seed``."""

    def __init__(self, record: Record, seed: int | None) -> None:
        self._record, self._key = record, None if seed is None else [seed]
        self._preconditioner: VecchiaPreconditioner | None = None
        self._shape, self._uses = (0, 0), 0

    def fill(self, values: Values, setting: Setting) -> Record:
        record, observed = self._record, ~np.isnan(self._record.values)
        if observed.all():
            return record
        model, trend = state_space_model(values, setting), record.trend(values)
        basis = setting.grid.padded_basis(model.symbol, record.times[:1])
        # A preconditioner costs more than a solve, and serves while the parameters change little.
        is_reused = basis.shape == self._shape and self._uses % _REUSES != 0
        smoother = Smoother(
            basis,
            model,
            record.times,
            observed,
            exact_start=record.exact_start,
            preconditioner=self._preconditioner if is_reused else None,
            neighbours=_FIRST_NEIGHBOURS if self._key is None else _FILL_NEIGHBOURS,
        )
        self._preconditioner, self._shape = smoother.preconditioner, basis.shape
        self._uses += 1
        return replace(record, values=smoother.impute(record.values - trend, self._key) + trend)

"""Estimating the parameters of `AdvectionDiffusion` from records of a field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xspde.spectral.advection import Setting, advection_law
from xspde.spectral.lattice import Lattice, Pair
from xspde.spectral.neighbours import Neighbours
from xspde.spectral.objective import Objective, Record
from xspde.spectral.parameters import Parameters, Scale, Stated, Values, default_scales, unbounded
from xspde.spectral.search import Summit, climb
from xspde.spectral.smoother import Smoother
from xspde.spectral.start import starting_values

# Modes times steps in one evaluation of the likelihood.
_BALANCED_BUDGET, _MODEST_BUDGET, _PLAIN_BUDGET = 60_000, 130_000, 1_000_000
# Log likelihood left to gain, when the mode is the result and when it is a step on the way.
_TIGHT, _LOOSE = 1e-2, 0.3
# Drift on a region makes smoothing iterative, so it must earn this much per value to be chosen.
# With gaps as well, it triples a cost that is already high.
_WORTHWHILE_DRIFT, _WORTHWHILE_DRIFT_WITH_GAPS, _SHORTEST_SIDE_FOR_DRIFT = 0.015, 0.04, 12
_FILL_BIAS, _MOST_FILLS = 0.02, 14
_TRIAL_STEPS, _HARMLESS_SAG = 48, 0.02


@dataclass(frozen=True, eq=False)
class Task:
    """What to fit. An ``order`` of None in ``stated`` is chosen from the data.

    If ``economical``, drift on a region is kept only where it clearly helps.
    """

    stated: Stated
    setting: Setting
    method: str = "bayes"
    economical: bool = False


@dataclass(frozen=True, eq=False)
class Mode:
    """The best parameters of one form of the model, and what found them."""

    stated: Stated
    parameters: Parameters
    objective: Objective
    summit: Summit
    opened: Pair

    @property
    def values(self) -> Values:
        return self.parameters.values(self.summit.x)


class Estimator:
    """Fits ``records``, whose every step has data."""

    def __init__(self, records: Sequence[Record], task: Task) -> None:
        self.task, self.setting = task, task.setting
        observed = [~np.isnan(record.values) for record in records]
        self.share = sum(mask.sum() for mask in observed) / sum(mask.size for mask in observed)
        self._records = records
        self._scales, self.unit = _scales(records, task)
        self._balanced = task.method == "bayes" and task.stated["order"] is None

    def mode(self) -> Mode:
        """With missing cells, fits alternate with fills drawn under the last fit (Guinness, 2019).

        The fill's random numbers are the same each time, so the sequence settles.
        """
        if self.share == 1:
            return self._choose(self._records, _TIGHT)
        start = self._centres() | {"order": 2.0, "drift_x": 0.0, "drift_y": 0.0, "tilt": 0.0}
        start |= {
            "blur": 0.0,
            "daily_sd": 0.0,
            "annual_sd": 0.0,
            "noise_sd": 0.1 * self._scales["sigma"].centre,
        }
        plain = replace(self.setting, schedules={}, max_wavenumber=None)
        filled = [Filler(record, None).fill(start, plain) for record in self._records]
        fillers = [Filler(record, seed) for seed, record in enumerate(self._records)]
        mode = self._choose(filled, _LOOSE)
        rounds = int(np.clip(np.log(_FILL_BIAS) / np.log(1 - self.share), 1, _MOST_FILLS))
        values = mode.values
        for done in range(1, rounds + 1):
            filled = [filler.fill(values, self.setting) for filler in fillers]
            if done == (rounds + 1) // 2:
                mode = self._choose(filled, _TIGHT if done == rounds else _LOOSE)
                values = mode.values
                continue
            mode = self._fit(filled, mode.stated, values, _TIGHT if done == rounds else _LOOSE)
            # The fill pulls towards the last fit, so early rounds step further than they are told.
            stride = min(1 / self.share, 2.5) if done < rounds - 1 else 1.0
            before, after = mode.parameters.vector(values), mode.summit.x
            values = mode.parameters.values(after + np.clip((stride - 1) * (after - before), -1, 1))
        return mode

    def _choose(self, records: Sequence[Record], tolerance: float) -> Mode:
        stated, lattice = dict(self.task.stated), self.setting.lattice
        still = {}
        if self.task.economical and any(self.setting.opened(stated)):
            still = without_padding(lattice)
            if min(np.compress(lattice.edged, lattice.shape)) < _SHORTEST_SIDE_FOR_DRIFT:
                stated, still = stated | still, {}
        orders = (2.0, 1.0) if stated["order"] is None else (stated["order"],)
        short = [record.steps(slice(max(_TRIAL_STEPS // len(records), 16))) for record in records]
        best, *others = (self._fit(short, stated | {"order": n}, None, None) for n in orders)
        # Between steps, a first-order mode that is quickly forgotten sags to the mean. Real fields
        # do not, and the steps themselves cannot show it, so then the likelihood has no say.
        for first_order in others:
            gain = first_order.summit.height - best.summit.height
            if gain > 2 and first_order.objective.sag(first_order.values) < _HARMLESS_SAG:
                best = first_order
        if still:
            rest = self._fit(short, dict(best.stated) | still, best.values, None, best.opened)
            gain = best.summit.height - rest.summit.height
            worthwhile = _WORTHWHILE_DRIFT if self.share == 1 else _WORTHWHILE_DRIFT_WITH_GAPS
            if gain < max(worthwhile * best.objective.size, 10):
                best = rest
        return self._fit(records, best.stated, best.values, tolerance)

    def _fit(
        self,
        records: Sequence[Record],
        stated: Stated,
        start: Values | None,
        tolerance: float | None,
        opened: Pair | None = None,
    ) -> Mode:
        """Without a ``tolerance`` this is a quick trial, to choose between forms of the model."""
        method = self.task.method
        opened = opened or self.setting.opened(stated)
        is_exact = self.share == 1 and not any(opened) and not self.setting.schedules
        budget = _PLAIN_BUDGET if is_exact and method != "mcmc" else _MODEST_BUDGET
        budget = _BALANCED_BUDGET if self._balanced else budget
        objective = Objective(
            *(records, self.setting, self.unit, opened),
            budget=budget if tolerance else 0,
            balanced=self._balanced or not tolerance,
            share=self.share,
        )
        parameters = Parameters(stated, self._scales, self.setting, use_priors=method != "ml")
        if start is None:
            start = parameters.values(parameters.vector(self._centres()))
            if parameters.names:
                start = starting_values(objective, start, parameters.names)
        terms = partial(objective.terms, parameters)
        summit = climb(terms, parameters.vector(start), tolerance or _LOOSE)
        return Mode(stated, parameters, objective, summit, opened)

    def _centres(self) -> Values:
        return {name: scale.centre for name, scale in self._scales.items()}


def without_padding(lattice: Lattice) -> Values:
    """The parameters that must be 0 for the equation to be the same in a mirror at each edge."""
    edged = dict(
        zip(("drift_y", "drift_x", "tilt"), (*lattice.edged, any(lattice.edged)), strict=True)
    )
    return {name: 0.0 for name, is_edged in edged.items() if is_edged}


def _scales(records: Sequence[Record], task: Task) -> tuple[dict[str, Scale], float]:
    """The default priors, and the sd of the data about a least-squares trend."""
    names = ["intercept", *records[0].covariates]
    free = [name for name in names if not isinstance(task.stated[name], float)]
    fixed = {name: task.stated[name] if name not in free else 0.0 for name in names}
    rows, targets = [], []
    for record in records:
        cells = np.flatnonzero(~np.isnan(record.values))
        cells = cells[:: max(cells.size // 200_000, 1) | 1]
        columns = {"intercept": np.ones(cells.size)}
        columns |= {name: array.flat[cells] for name, array in record.covariates.items()}
        rows.append(np.array([columns[name] for name in free]).reshape(-1, cells.size).T)
        targets.append((record.values - record.trend(fixed)).flat[cells])  # type: ignore[arg-type]
    design = np.concatenate(rows)
    sizes = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    solution = np.linalg.lstsq(design / sizes, np.concatenate(targets))[0] / sizes
    trend = fixed | dict(zip(free, solution, strict=True))

    total, moving, count, spare = 0.0, 0.0, 0, 0
    for record in records:
        residual = record.values - record.trend(trend)  # type: ignore[arg-type]
        steps = np.sum(~np.isnan(residual), axis=0)
        squares = np.nansum(residual**2)
        total, count = total + squares, count + steps.sum()
        moving += np.nansum((residual - np.nansum(residual, axis=0) / np.maximum(steps, 1)) ** 2)
        spare += np.maximum(steps - 1, 0).sum()
    total_sd = float(np.sqrt(total / count)) or 1.0
    moving_sd = max(float(np.sqrt(moving / spare)), 1e-4 * total_sd) if spare else total_sd
    scales = default_scales(task.setting, moving_sd, total_sd)
    for name, value, size in zip(free, solution, sizes, strict=True):
        scales[name] = unbounded(float(value), 100.0, total_sd / size)
    for name in set(names) - set(free):
        scales[name] = unbounded(trend[name], 1.0, 1.0)  # type: ignore[arg-type]
    return scales, total_sd


class Filler:
    """Completes a record with a conditional draw, or with the conditional mean if no ``seed``."""

    def __init__(self, record: Record, seed: int | None) -> None:
        self._record, self._key = record, None if seed is None else [seed]
        self._neighbours: Neighbours | None = None
        self._shape, self._uses = (0, 0), 0

    def fill(self, values: Values, setting: Setting) -> Record:
        record, observed = self._record, ~np.isnan(self._record.values)
        if observed.all():
            return record
        law, trend = advection_law(values, setting), record.trend(values)
        basis = setting.lattice.padded_basis(law.symbol, record.times[:1])
        smoother = Smoother(basis, law, record.times, observed, exact_start=record.exact_start)
        # A preconditioner costs more than a solve, and serves while the parameters change little.
        if self._neighbours is not None and basis.shape == self._shape and self._uses % 3 != 1:
            smoother.neighbours = self._neighbours
        self._neighbours, self._shape, self._uses = smoother.neighbours, basis.shape, self._uses + 1
        return replace(record, values=smoother.impute(record.values - trend, self._key) + trend)

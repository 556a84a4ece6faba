"""The family of `AdvectionDiffusion`: which parameters play a part, and their schedules."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.execution import graphs
from xspde.execution.report import StatusReport
from xspde.execution.seeds import slice_keys
from xspde.families.base import Target, Task
from xspde.families.spectral.base import SpectralFamily
from xspde.families.spectral.jobs import Simulation
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.places import Sizes
from xspde.labels.space import find_space
from xspde.labels.time import find_time
from xspde.limits import require_memory
from xspde.models.advection import CHANGING, CHOICES, VARYING, AdvectionDiffusion, Schedule
from xspde.models.base import ParameterInfo
from xspde.spectral.advection import DAY, Setting, is_in_phase
from xspde.spectral.estimate import without_padding
from xspde.spectral.held_out import SHORT_RECORD
from xspde.spectral.prediction import WIDENING
from xspde.status import warn

_ON_THE_GLOBE = {"drift_y": 0.0, "aspect": 1.0, "tilt": 0.0}
# Knots of a schedule for each step: as many as this while the table stays this small.
_KNOTS_PER_STEP, _KNOTS = 16, 4000
# The shortest month, the longest four, and the years in a climate normal.
_MONTH, _FOUR_MONTHS, _NORMAL_YEARS = 28 * DAY, 123 * DAY, 30
# Values in one task of a simulation.
_RUN_VALUES = 2**21


class AdvectionFamily(SpectralFamily):
    supports = SpectralFamily.supports | {"drift"}
    neutral: ClassVar = {"aspect": 1.0, "order": 1.0, "pattern_smoothness": 1.0} | dict.fromkeys(
        ("drift_x", "drift_y", "diffusion", "tilt", "intercept"), 0.0
    )

    def stated_model(self) -> AdvectionDiffusion:
        """With none stated, the most flexible, with what this record can resolve of the mean."""
        if self.recipe.options.get("verb") == "simulate":
            if self.model.local_drift is not False or self.model.linear_in_time is not False:
                raise ValueError(
                    "local_drift= and linear_in_time= say how a record is smoothed, so simulate() "
                    "cannot use them. Leave them out, and give drift_x= and drift_y=."
                )
            return replace(self.model, pattern_sd=self.model.pattern_sd or 0.0)
        if "automatic" not in self.recipe.options:
            return self.model
        span, step, in_seconds = np.ptp(self.times), self.step, self.time.in_seconds
        # A cycle needs three steps in a period, and a repeat to tell it from the weather.
        daily = in_seconds and step <= DAY / 3 and span >= 2 * DAY
        annual = in_seconds and not daily and step <= _FOUR_MONTHS and span >= 1.5 * self.year
        # The weather's own memory covers the slow change in records with shorter steps or spans.
        trend = in_seconds and step >= _MONTH and span >= _NORMAL_YEARS * self.year
        return AdvectionDiffusion(
            order=None,
            smoothness=None,
            blur=None,
            daily_sd=None if daily else 0.0,
            annual_sd=None if annual else 0.0,
            trend_sd=None if trend else 0.0,
            local_drift=None,
            linear_in_time=None,
            multiscale=True,
            hindcast=True,
        )

    def note_parameters(self, parameters: Sequence[Any]) -> None:
        self._used = dict(zip(self.names, parameters, strict=True))

    def result_attrs(self, name: Hashable) -> dict[str, str]:
        """With no model stated, the one that gives this result again.

        A choice stays None where slices chose differently, or have yet to, as lazy ones have.
        """
        if "automatic" not in self.recipe.options:
            return {}
        used, choices = self._used[name], {}
        for key, kind in (("order", int), *((key, bool) for key in CHOICES)):
            column = used[..., 1 + list(self.stated).index(key)]
            if isinstance(column, np.ndarray) and np.ptp(column) == 0:
                choices[key] = kind(column.flat[0])
        if choices.get("local_drift") is False:
            choices |= without_padding(self.grid)
        return {"xspde_model": repr(replace(self.model, **choices))}

    @classmethod
    def blank_field(cls, ds: xr.Dataset, sizes: Sizes, recipe: Recipe) -> xr.Variable:
        """One record. It is lazy if anything is, and seeded under no name."""
        space = find_space(ds, None, recipe.coords, recipe.geometry)
        dims = find_time(ds, None, recipe.coords).dim, *space.dims
        blank = super().blank_field(ds, {dim: sizes[dim] for dim in dims}, recipe)
        blank.encoding["seed_name"] = None
        return blank

    @cached_property
    def stated(self) -> dict[str, Any]:
        """A parameter with a schedule has its mean over the record."""
        model = self._scheduled(self.times)
        idle = {name for name in CHANGING if getattr(model, name) == 0}
        if len(idle) == len(CHANGING):
            idle |= {"cycle_range"} | ({"pattern_smoothness"} if model.pattern_sd == 0 else set())
        idle |= {"blur"} if model.blur == 0 else set()
        idle |= {"pattern_range"} if model.pattern_sd == 0 else set()
        idle |= {name for name in CHOICES if getattr(model, name) is False}
        stated = {name: value for name, value in super().stated.items() if name not in idle}
        for name in {"order", *CHOICES} - idle:
            stated[name] = None if stated[name] is None else float(stated[name])
        for name in VARYING:
            if isinstance(value := getattr(model, name), Schedule):
                stated[name] = float(np.interp(self.times, value.times, value.values).mean())
        if self.grid.latitudes is not None:
            for name, neutral in _ON_THE_GLOBE.items():
                if getattr(model, name) not in (None, neutral):
                    raise ValueError(
                        f"A global field can only turn about the poles and diffuse evenly, so "
                        f"{name}= does not apply. Leave it out, or select a region."
                    )
            stated |= _ON_THE_GLOBE
        elif stated["damping"] == 0:
            raise ValueError(
                "With damping=0 a field on a plane has no finite variance. Give a small positive "
                "damping, or None to estimate it."
            )
        if stated["diffusion"] == 0:
            stated |= {k: self.neutral[k] for k in ("aspect", "tilt") if stated[k] is None}
        _check_cycles(model, self)
        is_checked = (
            model.hindcast or model.local_drift is not False or model.linear_in_time is None
        )
        return stated | {WIDENING: 1.0} if is_checked else stated

    def undeclared(self, name: str) -> ParameterInfo:
        return ParameterInfo("factor by which held-out steps widen the sd between steps")

    def check_fit(self) -> None:
        for name in ("aspect", "tilt") if self.model.diffusion == 0 else ():
            if self.stated[name] != self.neutral[name]:
                warn(f"{name}= shapes the diffusion, so with diffusion=0 it has no effect.")

    def map_condition(
        self,
        data: xr.Dataset,
        fits: Sequence[xr.Dataset],
        target: Target,
        task: Task,
        report: StatusReport,
    ) -> list[xr.Variable]:
        is_local = self.model.local_drift is not False
        if task.verb == "drift" and is_local and self.times.size < SHORT_RECORD:
            warn(
                f"{self.times.size} steps are too few to tell what moves from what stays in place, "
                f"so a local drift may be off by a factor of 2 or more. Use {SHORT_RECORD} or more."
            )
        return super().map_condition(data, fits, target, task, report)

    def parameters(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        found = super().parameters(field_units)
        if self.space.frame == "geographic" and self.space.sites.rectilinear:
            for name, way in (("drift_x", "eastward"), ("drift_y", "northward")):
                found[name] = found[name]._replace(long_name=f"{way} drift")
        return found

    def remembered(self) -> tuple[Recipe, dict[str, Any]]:
        recipe, coords = super().remembered()
        return replace(recipe, model=self._scheduled(self.times)), coords

    def setting(self, times: Array) -> Setting:
        model = self._scheduled(times)
        schedules = {
            name: (np.array(value.times), np.array(value.values))
            for name in VARYING
            if isinstance(value := getattr(model, name), Schedule)
        }
        plain = super().setting(times)
        return replace(
            plain, schedules=schedules, max_wavenumber=model.max_wavenumber, hindcast=model.hindcast
        )

    def map_simulate(
        self, data: xr.Dataset, values: dict[str, float], entropy: int
    ) -> list[xr.Variable]:
        if values["damping"] == values["diffusion"] == 0:
            raise ValueError("To simulate with damping=0, give the model a positive diffusion.")
        self.check_fit()
        cells = (12 if any(self.grid.has_boundary) else 1) * self.grid.size  # with the padding
        require_memory(8 * 30 * cells, "Simulating on this grid")
        steps, arrays = self.steps(data), []
        job = Simulation(self.reader(False), self.setting(self.times), values, len(steps.loop))
        start = graphs.Source(self.initial_state(data), steps, [(0, 1)])
        for name in self.names:
            keys = slice_keys(
                entropy, data[name].encoding.get("seed_name", name), steps.loop, data[name]
            )
            length = max(_RUN_VALUES // cells, 2)
            arrays.append(graphs.map_chain(job.run, steps, length, keys.values, start))
        if all(variable.chunks is None for variable in data.variables.values()):
            arrays = list(graphs.compute(arrays, "simulate"))
        return [xr.Variable(steps.dims, graphs.in_order(a, steps.step_of)) for a in arrays]

    def _scheduled(self, times: Array) -> AdvectionDiffusion:
        """The model with each function of time as a table that spans ``times``."""
        changes, slack = {}, 1e-9 * self.step
        for name in VARYING:
            value = getattr(self.model, name)
            if callable(value):
                changes[name] = _tabulate(name, value, self, times)
            elif isinstance(value, Schedule) and (
                times[0] < value.times[0] - slack or times[-1] > value.times[-1] + slack
            ):
                raise ValueError(
                    f"This fit knows {name}= as a function of time only over the times that it was "
                    "fitted on. Pass model= with the function, or fit a record that spans these "
                    "times, with NaN where there are no data."
                )
        return replace(self.model, **changes)


def _check_cycles(model: AdvectionDiffusion, family: SpectralFamily) -> None:
    for name in CHANGING:
        if getattr(model, name) != 0 and not family.time.in_seconds:
            raise ValueError(
                f"{name}= needs dates or a time with units, and {family.time.name!r} holds bare "
                "numbers. Set its 'units' attribute, such as 'hours'."
            )
    for name, period in (("daily_sd", DAY), ("annual_sd", family.year)):
        if not isinstance(getattr(model, name), float) and is_in_phase(family.times, period):
            raise ValueError(
                f"All steps fall at the same point of that cycle, so {name} cannot be estimated. "
                "Leave it out."
            )


def _tabulate(
    name: str, function: Callable[[Any], float], family: SpectralFamily, times: Array
) -> Schedule:
    parts = int(np.clip(_KNOTS // times.size, 2, _KNOTS_PER_STEP))
    knots = np.interp(np.arange((times.size - 1) * parts + 1) / parts, np.arange(times.size), times)
    values = np.array([float(function(label)) for label in _labels(family, knots)])
    low, high, closed = AdvectionDiffusion.PARAMETERS[name][2:]
    allowed = (
        np.isfinite(values) & ((values >= low) if closed else (values > low)) & (values < high)
    )
    if name == "damping":  # or the variance would have no stationary value to approach
        allowed &= values > 0
    if not allowed.all():
        first = int(np.argmin(allowed))
        raise ValueError(
            f"The function for {name}= gives {values[first]:g} at "
            f"{_labels(family, knots[[first]])[0]}, which is not between {low:g} and {high:g}."
        )
    return Schedule(tuple(knots.tolist()), tuple(values.tolist()))


def _labels(family: SpectralFamily, times: Array) -> Any:
    """``times`` in the kind that the time coordinate has."""
    time, offsets = family.time, times + family.epoch
    kind = time.coordinate.dtype.kind
    if kind == "O":
        return [time.origin + datetime.timedelta(seconds=float(offset)) for offset in offsets]
    if kind in "mM":
        durations = (offsets * 1e6).round().astype("m8[us]")
        return pd.Index(durations if kind == "m" else time.origin.astype("M8[us]") + durations)
    own = time.values
    furthest = int(np.abs(own).argmax())
    return offsets * (float(time.coordinate.values[furthest]) / own[furthest] if own.any() else 1.0)

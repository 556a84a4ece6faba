"""What a stated model means for one variable: its parameters, their units and its schedules."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xspde._types import Array
from xspde.labels.fit_format import FIELD_UNITS, Described
from xspde.labels.spectral.layout import Layout
from xspde.models.advection import VARYING, AdvectionDiffusion, Schedule
from xspde.models.base import Prior
from xspde.priors import LogNormalKappa, LogNormalTau, Normal, Uniform
from xspde.spectral.advection import DAY, Setting

_LONG_NAMES = {
    "range": "practical range of the forcing",
    "sigma": "marginal standard deviation of the moving field",
    "smoothness": "smoothness of the forcing",
    "drift_x": "drift along x",
    "drift_y": "drift along y",
    "damping": "damping rate",
    "diffusion": "diffusivity",
    "aspect": "diffusivity along x over that along y",
    "tilt": "correlation between x and y in the diffusivity",
    "order": "order in time",
    "pattern_sd": "standard deviation of the fixed pattern",
    "pattern_range": "practical range of the fixed pattern",
    "pattern_smoothness": "smoothness of the fixed pattern and the cycles",
    "daily_sd": "standard deviation of the daily cycle",
    "annual_sd": "standard deviation of the annual cycle",
    "cycle_range": "practical range of the cycles",
    "blur": "standard deviation of the blur",
    "noise_sd": "standard deviation of the noise",
    "intercept": "intercept",
}
_ON_THE_GLOBE = {"drift_y": 0.0, "aspect": 1.0, "tilt": 0.0}
_SIGNED = ("drift_x", "drift_y", "intercept", "tilt")
# Knots of a schedule for each step: as many as this while the table stays this small.
_KNOTS_PER_STEP, _KNOTS = 16, 4000


def automatic_model(layout: Layout) -> AdvectionDiffusion:
    """The most flexible model, with the cycle that this record can resolve."""
    span, step, in_seconds = np.ptp(layout.times), layout.step, layout.time.in_seconds
    daily = in_seconds and step <= DAY / 3 and span >= 2 * DAY
    annual = in_seconds and not daily and step <= layout.year / 3 and span >= 1.5 * layout.year
    return AdvectionDiffusion(
        order=None,
        smoothness=None,
        blur=None,
        daily_sd=None if daily else 0.0,
        annual_sd=None if annual else 0.0,
    )


def parameter_names(model: AdvectionDiffusion, covariates: Sequence[Hashable]) -> list[str]:
    """The parameters that play a part."""
    idle = {name for name in ("daily_sd", "annual_sd") if getattr(model, name) == 0}
    if len(idle) == 2:
        idle |= {"cycle_range"} | ({"pattern_smoothness"} if model.pattern_sd == 0 else set())
    if model.blur == 0:
        idle.add("blur")
    if model.pattern_sd == 0:
        idle.add("pattern_range")
    return [name for name in _LONG_NAMES if name not in idle] + [f"beta_{c}" for c in covariates]


def describe(
    names: Sequence[str], layout: Layout, covariate_units: dict[str, Any]
) -> list[Described]:
    length, motion, time = (layout.units[key] for key in ("length", "motion", "time"))
    per_time = "s-1" if time else None
    units = {
        "drift_x": f"{motion} {per_time}" if motion and time else None,
        "damping": per_time,
        "diffusion": f"{motion}2 {per_time}" if motion and time else None,
    }
    units["drift_y"] = units["drift_x"]
    long_names = dict(_LONG_NAMES)
    if layout.space.frame == "geographic" and layout.space.sites.rectilinear:
        long_names |= {"drift_x": "eastward drift", "drift_y": "northward drift"}
    for name, per in covariate_units.items():
        long_names[f"beta_{name}"] = f"coefficient of {name}"
        units[f"beta_{name}"] = f"{FIELD_UNITS} / ({per})" if per and per != "1" else FIELD_UNITS

    def unit_of(name: str) -> str | None:
        if name in units:
            return units[name]
        if name.endswith(("range", "blur")):
            return length
        return FIELD_UNITS if name.endswith(("_sd", "sigma", "intercept")) else "1"

    return [Described(name, long_names[name], unit_of(name)) for name in names]


def stated_parameters(
    model: AdvectionDiffusion, noise_sd: Any, covariates: Sequence[Hashable], layout: Layout
) -> dict[str, Any]:
    """Each parameter's number, prior or None. One with a schedule has its mean over the record."""
    stated = {name: getattr(model, name, None) for name in parameter_names(model, covariates)}
    stated |= {"noise_sd": noise_sd, "order": model.order and float(model.order)}
    for name, value in stated.items():
        if isinstance(value, Schedule):
            stated[name] = float(np.interp(layout.times, value.times, value.values).mean())
        elif isinstance(value, Prior):
            _check_prior(name, value)
    if layout.lattice.latitudes is not None:
        for name, neutral in _ON_THE_GLOBE.items():
            if stated[name] not in (None, neutral) or isinstance(getattr(model, name), Schedule):
                raise ValueError(
                    f"A global field can only turn about the poles and diffuse evenly, so {name}= "
                    "does not apply. Leave it out, or select a region."
                )
        stated |= _ON_THE_GLOBE
    elif stated["damping"] == 0:
        raise ValueError(
            "With damping=0 a field on a plane has no finite variance. Give a small positive "
            "damping, or None to estimate it."
        )
    if stated["diffusion"] == 0:
        stated |= {"aspect": 1.0, "tilt": 0.0}
    _check_cycles(model, layout)
    return stated


def _check_prior(name: str, prior: Prior) -> None:
    low = -1.0 if name == "tilt" else -np.inf if name in _SIGNED else 0.0
    high = 1.0 if name == "tilt" else 20.0 if name.endswith("smoothness") else np.inf
    if isinstance(prior, Uniform) and (prior.high <= low or prior.low >= high):
        raise ValueError(f"{prior} leaves {name} no value between {low:g} and {high:g}.")
    if isinstance(prior, LogNormalKappa | LogNormalTau):
        raise ValueError(f"{type(prior).__name__} is a prior for Matern only. Use LogNormal.")
    if name in _SIGNED and not isinstance(prior, Normal | Uniform):
        raise ValueError(f"{name} may have either sign. Give it a Normal or a Uniform prior.")


def _check_cycles(model: AdvectionDiffusion, layout: Layout) -> None:
    for name, period in (("daily_sd", DAY), ("annual_sd", layout.year)):
        if getattr(model, name) == 0:
            continue
        if not layout.time.in_seconds:
            raise ValueError(
                f"{name}= needs dates or a time with units, and {layout.time.name!r} holds bare "
                "numbers. Set its 'units' attribute, such as 'hours'."
            )
        phase = np.exp(2j * np.pi * (layout.times % period) / period)
        if not isinstance(getattr(model, name), float) and np.abs(phase.mean()) > 0.999:
            raise ValueError(
                f"All steps fall at the same point of that cycle, so {name} cannot be estimated. "
                "Leave it out."
            )


def with_schedules(model: AdvectionDiffusion, layout: Layout, times: Array) -> AdvectionDiffusion:
    """The model with each function of time as a table that spans ``times``."""
    changes = {}
    for name in VARYING:
        value = getattr(model, name)
        if callable(value):
            changes[name] = _tabulate(name, value, layout, times)
        elif isinstance(value, Schedule):
            slack = 1e-9 * layout.step
            if times[0] < value.times[0] - slack or times[-1] > value.times[-1] + slack:
                raise ValueError(
                    f"This fit knows {name}= as a function of time only over the times that it was "
                    "fitted on. Pass model= with the function, or fit a record that spans these "
                    "times, with NaN where there are no data."
                )
    return replace(model, **changes)  # type: ignore[arg-type]


def _tabulate(
    name: str, function: Callable[[Any], float], layout: Layout, times: Array
) -> Schedule:
    parts = int(np.clip(_KNOTS // times.size, 2, _KNOTS_PER_STEP))
    knots = np.interp(np.arange((times.size - 1) * parts + 1) / parts, np.arange(times.size), times)
    values = np.array([float(function(label)) for label in _labels(layout, knots)])
    low, high, closed = VARYING[name]
    allowed = (
        np.isfinite(values) & ((values >= low) if closed else (values > low)) & (values < high)
    )
    if name == "damping":  # or the variance would have no stationary value to approach
        allowed &= values > 0
    if not allowed.all():
        first = int(np.argmin(allowed))
        raise ValueError(
            f"The function for {name}= gives {values[first]:g} at "
            f"{_labels(layout, knots[[first]])[0]}, which is not between {low:g} and {high:g}."
        )
    return Schedule(tuple(knots.tolist()), tuple(values.tolist()))


def _labels(layout: Layout, times: Array) -> Any:
    """``times`` in the kind that the time coordinate has."""
    time, offsets = layout.time, times + layout.epoch
    kind = time.coordinate.dtype.kind
    if kind == "O":
        return [time.origin + datetime.timedelta(seconds=float(offset)) for offset in offsets]
    if kind in "mM":
        durations = (offsets * 1e6).round().astype("m8[us]")
        return pd.Index(durations if kind == "m" else time.origin.astype("M8[us]") + durations)
    own = time.values
    furthest = int(np.abs(own).argmax())
    return offsets * (float(time.coordinate.values[furthest]) / own[furthest] if own.any() else 1.0)


def setting_of(model: AdvectionDiffusion, layout: Layout) -> Setting:
    schedules = {
        name: (np.array(value.times), np.array(value.values))
        for name in VARYING
        if isinstance(value := getattr(model, name), Schedule)
    }
    metre = 1e-3 if layout.is_metric else 1.0
    setting = Setting(layout.lattice, layout.step, metre, layout.year, schedules)
    equation = getattr(model, "equation", None)
    return replace(setting, max_wavenumber=model.max_wavenumber, equation=equation)

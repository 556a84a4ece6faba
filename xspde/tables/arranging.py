"""Laying reports out as a Dataset over time and station."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels.conventions import listed
from xspde.labels.dates import from_seconds
from xspde.labels.rounds import first_rows, group_codes, is_too_sparse, nominal_times
from xspde.status import warn
from xspde.tables.reports import ROW, Reports
from xspde.tables.stations import HEIGHT_NAMES


def as_dataset(reports: Reports) -> xr.Dataset:
    rows = _usable(reports)
    if not any(variable.dtype.kind == "f" for variable in reports.values.values()):
        warn("The table has no column of measured numbers.")
    station, labels = _stations(reports, rows)
    taken = {"time", "station", ROW, *reports.positions}
    values = {_free(name, taken): v[rows] for name, v in reports.values.items()}
    coords = {name: v[rows] for name, v in reports.positions.items()}
    coords |= {_free(name, taken): v[rows] for name, v in reports.of_station.items()}
    for name, variable in list(values.items()):
        is_label = variable.dtype.kind == "O" or re.fullmatch(HEIGHT_NAMES, name.lower())
        if is_label and group_codes(station, variable.values).max() == station.max():
            coords[name] = values.pop(name)
    if not values:  # Heights may be what was measured.
        heights = [n for n in coords if n in reports.values and coords[n].dtype.kind == "f"]
        values = {name: coords.pop(name) for name in heights}

    named = {} if labels is None else {"station": (ROW, labels[station])}
    if reports.times is None:  # Without a time, two rows of one place are two values.
        if rows.size >= 2 * (station.max() + 1) > 2:
            warn(
                "Stations have several rows each, but no column was recognised as their time, so "
                "all rows make one map. If they differ in time, name that column with time=."
            )
        return xr.Dataset(values, coords | named).swap_dims({ROW: "station"})
    times = reports.times[rows]
    nominal = _nominal(station, times)
    steps, step = np.unique(times if nominal is None else nominal, return_inverse=True)
    shape = steps.size, station.max() + 1
    if is_too_sparse(shape, rows.size) or (nominal is None and steps.size > rows.size / 2 > 1):
        return xr.Dataset(values, coords | named | {"time": (ROW, times)})

    cell = step * shape[1] + station
    # Of two reports in one round, that nearer its time is kept.
    order = np.argsort(abs(times - steps[step]), kind="stable")
    lines = reports.lines[rows]
    fields = {name: _field(name, v, cell, order, shape, lines) for name, v in values.items()}
    first = first_rows(station)
    coords = {name: xr.Variable("station", v.values[first], v.attrs) for name, v in coords.items()}
    attrs = {"standard_name": "time"} if steps.dtype.kind == "M" else {}
    if (times != steps[step]).any():
        attrs["comment"] = "nominal times of rounds of reports"
    coords["time"] = xr.Variable("time", steps, attrs)
    if labels is not None:
        coords["station"] = xr.Variable("station", labels)
    return xr.Dataset(fields, coords)


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _usable(reports: Reports) -> Array:
    """The rows that have a time, and a station or a position."""
    lacks = {}
    if reports.times is not None:
        lacks["time that can be read"] = pd.isna(reports.times)
    if reports.station is not None:
        is_placed = np.all([v.notnull().values for v in reports.positions.values()] or [False], 0)
        lacks["station"] = (reports.station.codes < 0) & ~is_placed
    is_usable = np.ones(reports.lines.size, dtype=bool)
    for what, is_lacking in lacks.items():
        if (lines := np.unique(reports.lines[is_lacking & is_usable])).size:
            problem = f"{lines.size} row(s) have no {what}, the first being row {lines[0]}"
            # Many would rather mean the wrong column, or dates in two spellings.
            if lines.size > max(2, np.unique(reports.lines).size / 10) or is_lacking.all():
                raise ValueError(f"{problem}. Correct them, or choose with time= or station=.")
            warn(f"{problem}: they are left out.")
        is_usable &= ~is_lacking
    return np.flatnonzero(is_usable)


def _stations(reports: Reports, rows: Array) -> tuple[Array, Array | None]:
    """Each row's station, and their labels. One that has moved is one for each position."""
    places = pd.DataFrame({name: v.values[rows] for name, v in reports.positions.items()})
    if reports.station is None:
        return group_codes(*places.to_numpy().T), None
    named = reports.station.codes[rows]
    if places.isna().any(axis=None):  # A position may be given only once, or be mistyped.
        groups = places.groupby(np.where(named < 0, np.nan, named))
        places = places.fillna(groups.ffill()).fillna(groups.bfill())
        for name, variable in reports.positions.items():
            variable.values[rows] = places[name]
    station = group_codes(named, *places.to_numpy().T)
    labels = pd.Series(
        reports.station.in_rows(reports.station.cells, "")[rows][first_rows(station)]
    )
    stay = labels.groupby(labels).cumcount() + 1
    if reports.times is not None and (stay > 1).any() and stay.max() < rows.size / labels.size:
        moved = labels[stay > 1].unique()
        warn(
            f"The position of {listed(moved, 3)} changes. Each further position counts as a "
            f"station of its own, such as '{moved[0]} (2)'."
        )
        labels = labels.where(stay == 1, labels + " (" + stay.astype(str) + ")")
    return station, labels.to_numpy(dtype=object)


def _nominal(station: Array, times: Array) -> Array | None:
    if times.dtype.kind != "M":
        return times
    seconds = (times - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    nominal = nominal_times(station, seconds)
    return None if nominal is None else np.where(nominal == seconds, times, from_seconds(nominal))


def _field(
    name: str, variable: xr.Variable, cell: Array, order: Array, shape: tuple, lines: Array
) -> xr.Variable:
    values, is_text = variable.values, variable.dtype.kind == "O"
    rows = order[(values != "" if is_text else ~np.isnan(values))[order]]
    field = np.full(shape[0] * shape[1], "" if is_text else np.nan, dtype=values.dtype)
    field[cell[rows[::-1]]] = values[rows[::-1]]
    lost = rows[field[cell[rows]] != values[rows]]
    if lost.size and not is_text:
        problem = (
            f"{lost.size} value(s) of {name!r} differ from another for the same station and time, "
            f"the first being in row {lines[lost].min()}"
        )
        if lost.size > max(2, rows.size / 4):
            raise ValueError(
                f"{problem}. Name the columns that tell them apart with station= or time=, or "
                "keep the rows of one height or sensor."
            )
        warn(f"{problem}. That nearest the time, or else the first, is kept.")
    return xr.Variable(("time", "station"), field.reshape(shape), variable.attrs)

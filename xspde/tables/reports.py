"""From a table of any layout to its reports: one for each station and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels.conventions import GEOGRAPHIC_ATTRS, listed
from xspde.labels.rounds import first_rows, group_codes
from xspde.status import warn
from xspde.tables import stations
from xspde.tables.columns import Column, column_named
from xspde.tables.numbers import decimal_marks, is_numeric, read_numbers
from xspde.tables.times import find_times, holds_dates, within_period

ROW = "report"
Variables = dict[str, xr.Variable]

_POSITION_ATTRS = dict(zip(("lon", "lat"), GEOGRAPHIC_ATTRS, strict=True))
_QUANTITY_NAMES = "variable|parameter|param|element|quantity|datatype|obstype"
_YEAR = r"(1[7-9]|2[0-2])\d\d"
_VALUE_NAMES = "value|values|waarde|wert|valeur|valor"


@dataclass(frozen=True)
class Stated:
    """What the user states of a table's meaning. None is detected."""

    time: Any = None
    station: str | None = None
    lon: str | None = None
    lat: str | None = None
    name: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None


@dataclass(frozen=True, eq=False)
class Reports:
    """Everything lies along `ROW`. ``of_station`` holds what a table of positions adds."""

    lines: Array
    times: Array | None
    station: Column | None
    positions: Variables
    values: Variables
    of_station: Variables = field(default_factory=dict)


class _Table:
    """Columns that have yet to be given a part."""

    def __init__(self, columns: Sequence[Column], stated: Stated, holds_positions: bool) -> None:
        named = (stated.lon, stated.lat) if holds_positions else ()
        self.located = stations.position_columns(columns, *named)
        self.columns = [column for column in columns if column not in self.located.values()]
        angles = {name: self.located[name] for name in self.located if name in _POSITION_ATTRS}
        self.rest = {name: stations.rest_of_angle(columns, c, name) for name, c in angles.items()}
        self.take(*(column for rest in self.rest.values() for column in rest.values()))
        self.decimal, self.marks = stated.decimal, decimal_marks(columns, list(angles.values()))
        self.lines = columns[0].lines

    def take(self, *taken: Column | None) -> None:
        self.columns = [column for column in self.columns if column not in taken]

    def numbers(self, column: Column) -> Array:
        return read_numbers(column, self.decimal, self.marks)

    def variable(self, column: Column) -> xr.Variable:
        if not is_numeric(column):
            return xr.Variable(ROW, column.in_rows(column.texts, ""))
        return xr.Variable(ROW, self.numbers(column), _units(column))

    def variables(self) -> Variables:
        """An unnamed column only numbers the rows."""
        return {column.name: self.variable(column) for column in self.columns if column.name}

    def positions(self) -> Variables:
        return {
            name: xr.Variable(
                ROW, stations.read_angle(column, self.rest[name], name), _POSITION_ATTRS[name]
            )
            if name in _POSITION_ATTRS
            else xr.Variable(ROW, self.numbers(column), _units(column))
            for name, column in self.located.items()
        }


def _units(column: Column) -> dict[str, str]:
    return {"units": column.units} if column.units else {}


def read_reports(columns: list[Column], sites: list[Column] | None, stated: Stated) -> Reports:
    if sites is None:
        columns, sites = _split_position_rows(columns)
    table = _Table(columns, stated, holds_positions=sites is None)
    places = None if sites is None else _Table(sites, stated, holds_positions=True)
    if places and not places.located:
        raise ValueError(
            f"Found no longitude and latitude among {listed(c.header for c in places.columns)} "
            "of positions=. Name them with lon= and lat=."
        )
    station = None
    if stated.station is not None:
        station = column_named(table.columns, stated.station, "station")
    others = [column for column in table.columns if column is not station]
    known = [station or stations.named_station(others), *table.located.values()]
    times, used = find_times(others, stated.time, stated.dayfirst, [*filter(None, known)])
    table.take(*used)

    key = None
    if places and (
        pair := stations.joining_columns([station] if station else table.columns, places.columns)
    ):
        station, key = pair
    station = station or stations.named_station(table.columns) or _likely_station(table, times)
    table.take(station)
    if station is None and not table.located:
        reports, key = _column_for_each_station(table, times, places, stated)
    else:
        labels = station and stations.station_labels(station.filled_down())
        reports = Reports(table.lines, times, labels, table.positions(), {})
        if len(dated := _dated_columns(table, times, stated)) > 1:
            reports = _column_for_each_time(table, reports, dated, stated)
        elif stated.name is not None:
            raise ValueError("name= is for a wide table. In this one the columns name the values.")
        else:
            reports = replace(reports, values=_values(table))
    return reports if places is None else _placed(reports, places, key)


def _dated_columns(table: _Table, times: Array | None, stated: Stated) -> dict[Column, Array]:
    """Those that are headed by a date, a year, a month or an hour, with each row's time."""
    if times is not None:
        found = {column: within_period(times, column.header) for column in table.columns}
        # "Marine" and "Decile" start as months do, so a few such headers prove nothing.
        dated = {column: own for column, own in found.items() if own is not None}
        return dated if len(dated) > 2 or any(":" in column.header for column in dated) else {}
    headers = {
        column: f"{column.header}-01" if re.fullmatch(_YEAR, column.header) else column.header
        for column in table.columns
    }
    headers = {column: text for column, text in headers.items() if holds_dates([text])}
    if len(headers) < 2:
        return {}
    order = np.arange(len(headers))
    row = Column("header", "time", "", np.array([*headers.values()], dtype=object), order, order)
    dates, _ = find_times([row], None, stated.dayfirst)
    assert dates is not None
    return {c: np.full(table.lines.size, date) for c, date in zip(headers, dates, strict=True)}


def _likely_station(table: _Table, times: Array | None) -> Column | None:
    """The first column of text that goes with the positions, or that tells apart equal times."""
    texts = [column for column in table.columns if not is_numeric(column)]
    if table.located:
        place = group_codes(*(column.codes for column in table.located.values()))
        fits = (c for c in texts if group_codes(c.codes, place).max() < 1.1 * c.cells.size)
    elif times is None:
        fits = (column for column in texts)
    else:
        alone = group_codes(times).max()
        fits = (c for c in texts if group_codes(c.codes, times).max() > 1.5 * alone)
    return next((column for column in fits if not column.is_named(_QUANTITY_NAMES)), None)


def _values(table: _Table) -> Variables:
    """One for each column; or, where one column names what another holds, for each name."""
    kind = next((c for c in table.columns if c.is_named(_QUANTITY_NAMES)), None)
    value = next((c for c in table.columns if c.is_named(_VALUE_NAMES)), None)
    if kind is None or value is None:
        return table.variables()
    numbers, names = table.numbers(value), kind.in_rows(kind.texts, "")
    unit = next((c for c in table.columns if c.is_named("units?")), None)
    found = {}
    for name in filter(None, dict.fromkeys(kind.texts)):
        units = set(unit.select(names == name).texts) if unit else set()
        if len(units) > 1:
            raise ValueError(f"{name!r} is given in {listed(sorted(units))}. Convert it to one.")
        attrs = {"units": units.pop()} if units else {}
        found[name] = xr.Variable(ROW, np.where(names == name, numbers, np.nan), attrs)
    heights = [c for c in table.columns if c.is_named(stations.HEIGHT_NAMES)]
    return found | {column.name: table.variable(column) for column in heights}


def _stacked(table: _Table, columns: Sequence[Column], stated: Stated) -> Variables:
    """The cells of a wide table, column after column."""
    if len(units := {column.units for column in columns} - {""}) > 1:
        raise ValueError(
            f"The columns are in {listed(sorted(units))}, so they are not one quantity at several "
            "stations. Name the column of stations with station=."
        )
    values = np.concatenate([table.numbers(column) for column in columns])
    attrs = {"units": units.pop()} if units else {}
    return {stated.name or "value": xr.Variable(ROW, values, attrs)}


def _column_for_each_station(
    table: _Table, times: Array | None, places: _Table | None, stated: Stated
) -> tuple[Reports, Column | None]:
    columns = [column for column in table.columns if column.name and is_numeric(column)]
    if times is None or not columns:
        raise ValueError(
            f"Found no stations among the columns {listed(c.header for c in table.columns)}. Name "
            "the columns with station=, lon=, lat= or time=."
        )
    names = [column.name if column.units else column.header for column in columns]
    keys, key = stations.keys_of(names), None
    if places and places.columns:
        key = max(places.columns, key=lambda c: keys.isin(stations.keys_of(c.texts)).sum())
    count, rows = len(columns), table.lines.size
    lines, codes = np.tile(table.lines, count), np.repeat(np.arange(count), rows)
    station = Column("station", "station", "", np.array(names, dtype=object), codes, lines)
    return Reports(lines, np.tile(times, count), station, {}, _stacked(table, columns, stated)), key


def _column_for_each_time(
    table: _Table, reports: Reports, dated: dict[Column, Array], stated: Stated
) -> Reports:
    table.take(*dated)
    others = table.variables()
    if reports.times is not None:  # such as each year's total
        others = {name: v for name, v in others.items() if _is_steady(v, reports)}
    rows = np.tile(np.arange(table.lines.size), len(dated))
    return Reports(
        table.lines[rows],
        np.concatenate(list(dated.values())),
        reports.station and reports.station.select(rows),
        {name: variable[rows] for name, variable in reports.positions.items()},
        _stacked(table, list(dated), stated),
        {name: variable[rows] for name, variable in others.items()},
    )


def _is_steady(variable: xr.Variable, reports: Reports) -> bool:
    keys = [v.values for v in reports.positions.values()]
    keys += [reports.station.codes] if reports.station else []
    return group_codes(*keys, variable.values).max() == group_codes(*keys).max()


def _split_position_rows(columns: list[Column]) -> tuple[list[Column], list[Column] | None]:
    """A wide table may give its stations' positions in rows of their own, under the header."""
    first, others = columns[0], columns[1:]
    top = first.select(np.arange(min(5, first.codes.size)))
    keys = [text.lower() for text in top.in_rows(top.texts, "")]
    rows = [
        row
        for row, key in enumerate(keys)
        if stations.position_name(key) or (key in ("elevation", "altitude", "height"))
    ]
    if not {"lon", "lat"} <= {stations.position_name(keys[row]) for row in rows}:
        return columns, None
    order = np.arange(len(others))
    cells = {"station": [column.name for column in others]} | {
        keys[row]: [c.cells[c.codes[row]] if c.codes[row] >= 0 else "" for c in others]
        for row in rows
    }
    sites = [Column(k, k, "", np.array(v, dtype=object), order, order) for k, v in cells.items()]
    rest = np.delete(np.arange(first.codes.size), rows)
    return [column.select(rest) for column in columns], sites


def _placed(reports: Reports, places: _Table, key: Column | None) -> Reports:
    """With the position, and whatever else the table of positions says, of each row's station."""
    station = reports.station
    found, positions = np.array([-1]), places.positions()
    if station is not None and key is not None:
        keys = pd.Index(key.in_rows(stations.keys_of(key.texts), ""))
        distinct = first_rows(group_codes(keys.values, *(v.values for v in positions.values())))
        distinct = distinct[keys[distinct] != ""]
        wanted = stations.keys_of(station.cells)
        twice = keys[distinct][keys[distinct].duplicated()]
        if (is_twice := wanted.isin(twice)).any():
            raise ValueError(
                f"positions= gives several positions for {listed(station.cells[is_twice])}. "
                "Keep one row for each station."
            )
        distinct = distinct[~keys[distinct].isin(twice)]
        found = np.append(distinct, -1)[keys[distinct].get_indexer(wanted)]
    if station is None or (found < 0).all():
        raise ValueError(
            f"No column of positions= ({listed(c.header for c in places.columns)}) names the "
            "table's stations. Give both tables the same names, and their column with station=."
        )
    if (found < 0).any():
        warn(f"positions= lacks {listed(station.cells[found < 0])}, which no map will use.")
    places.take(key)
    rows = station.in_rows(found, -1)

    def of_rows(variables: Variables) -> Variables:
        return {
            name: xr.Variable(ROW, np.append(v.values, _blank(v))[rows], v.attrs)
            for name, v in variables.items()
        }

    of_station = of_rows(places.variables()) | reports.of_station
    return replace(reports, positions=of_rows(positions), of_station=of_station)


def _blank(variable: xr.Variable) -> Array:
    return np.array([""], dtype=object) if variable.dtype.kind == "O" else np.array([np.nan])

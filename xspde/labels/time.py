"""The time axis of a field, as numbers."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.dates import DateOrderError, read_dates

SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_DIGIT_DATES = "day as %y%m%d.%f"  # CDO's and ICON's absolute time axis.
_ISO_DATE = re.compile(
    r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T_](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.0*)?)?)?)?)?)?Z?"
)
_DURATION = re.compile(r"[\d.]+ ?(ms|s|min|h|d|sec|minute|hour|day)s?", re.IGNORECASE)
_SECOND = np.timedelta64(1, "s")


class NoTimeError(ValueError):
    """The data have no time dimension."""


@dataclass(frozen=True, eq=False)
class Time:
    """The coordinate ``name`` along ``dim``. ``values`` are in the input's order.

    Dates count from the earliest of them, ``origin``; durations and numbers count from zero.
    ``issued`` is the start of a forecast, which lets dates stand for its steps.
    """

    dim: Hashable
    name: Hashable
    coordinate: xr.Variable
    origin: Any = None
    issued: Any = None

    @property
    def values(self) -> Array:
        return self._measure(self.coordinate.values)

    @property
    def in_seconds(self) -> bool:
        return not cf.is_numeric(self.coordinate) or self._unit is not None or self._is_digits

    @property
    def _unit(self) -> float | None:
        return SECONDS.get(cf.units(self.coordinate).split(" since ")[0].strip())

    @property
    def _is_digits(self) -> bool:
        return cf.units(self.coordinate) == _DIGIT_DATES

    def offsets(self, times: Any) -> Array:
        """A user's times on the scale of ``values``."""
        return self._measure(self.labels(times))

    def labels(self, times: Any) -> Array:
        """A user's times as a 1-D array of the coordinate's own kind."""
        given = np.atleast_1d(np.asarray(times))
        example = self.coordinate.values[0]
        if given.ndim != 1 or given.size == 0:
            raise ValueError(f"times= must be one time or a list of times, such as '{example}'.")
        try:
            labels = self._converted(given)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"times= must be of the same kind as {self.name!r}, such as '{example}': {error}"
            ) from None
        if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
            raise ValueError("times= holds a missing or infinite time: drop it.")
        return labels

    def _converted(self, given: Array) -> Array:
        kind, is_number = self.coordinate.dtype.kind, given.dtype.kind in "iuf"
        if kind in "iuf":
            return given if is_number else self._as_numbers(given)
        if is_number:
            raise TypeError("a bare number has no unit")
        if kind == "M":
            return _datetimes(given)
        if kind == "O":
            return np.array([_calendar_date(time, self.origin.calendar) for time in given])
        if self.issued is not None and _are_dates(given):
            return _datetimes(given) - self.issued
        return pd.to_timedelta(given).to_numpy()

    def _as_numbers(self, given: Array) -> Array:
        units = cf.text(self.coordinate, "units")
        if self._is_digits:
            dates = pd.DatetimeIndex(_datetimes(given))
            fraction = (dates - dates.normalize()) / pd.Timedelta(days=1)
            return np.asarray(dates.year * 10000 + dates.month * 100 + dates.day + fraction)
        if " since " in units and _are_dates(given):
            calendar = cf.text(self.coordinate, "calendar") or "standard"
            dates = [_calendar_date(time, calendar) for time in given]
            return np.asarray(cftime.date2num(dates, units, calendar))
        if self._unit is None or _are_dates(given):
            raise TypeError("it holds plain numbers")
        if given.dtype.kind in "US" and not all(re.search("[a-zA-Z:]", str(t)) for t in given):
            raise TypeError("give numbers, or durations with a unit such as '6h'")
        return pd.to_timedelta(given).to_numpy() / _SECOND / self._unit

    def _measure(self, labels: Array) -> Array:
        if labels.dtype.kind == "O":
            return np.array([(time - self.origin).total_seconds() for time in labels])
        if labels.dtype.kind == "M":
            # Microseconds span any climate run; nanoseconds overflow after 292 years.
            return (labels.astype("M8[us]") - self.origin.astype("M8[us]")) / _SECOND
        if labels.dtype.kind == "m":
            return labels / _SECOND
        if self._is_digits:
            days = pd.to_datetime(np.floor(labels).astype(int).astype(str), format="%Y%m%d")
            return days.to_numpy().astype("M8[s]").astype(float) + np.round(labels % 1 * 86400)
        return labels.astype(float) * (self._unit or 1.0)


def _are_dates(given: Array) -> bool:
    first = given[0]
    if isinstance(first, str):
        return "-" in first and bool(_ISO_DATE.fullmatch(first))
    return isinstance(first, np.datetime64 | datetime.date | cftime.datetime)


def _has_no_year(text: str) -> bool:
    return bool(_DURATION.fullmatch(text)) or not (re.search(r"\d{4}", text) or text == "NaT")


def _datetimes(given: Array) -> Array:
    if given.dtype.kind == "O":
        given = np.array([t.isoformat() if isinstance(t, cftime.datetime) else t for t in given])
    for text in given if given.dtype.kind in "UO" else ():
        # pandas reads "1h" as an hour of the year 1, and "12:00" as noon today.
        if isinstance(text, str) and _has_no_year(text):
            raise ValueError(
                f"{str(text)!r} is not a date with its year. For even steps, pass "
                "xr.date_range(first, last, freq='1h')"
            )
    return pd.to_datetime(given, format="mixed", utc=True).tz_localize(None).to_numpy()


def _calendar_date(time: Any, calendar: str) -> cftime.datetime:
    if isinstance(time, str):
        if not (match := _ISO_DATE.fullmatch(time.strip())):
            raise ValueError(f"{str(time)!r} is not written as YYYY-MM-DD hh:mm:ss")
        defaults = (0, 1, 1, 0, 0, 0)
        parts = [int(part or d) for part, d in zip(match.groups(), defaults, strict=True)]
    else:
        time = time if isinstance(time, cftime.datetime) else pd.Timestamp(time)
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        parts = [getattr(time, name) for name in fields]
    # xarray indexes only the calendar's own subclass, which num2date gives.
    date_type: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return date_type(*parts)


def find_time(
    ds: xr.Dataset, name: Hashable | None = None, coords: cf.Coords | None = None
) -> Time:
    """The time axis of the variable ``name``, or with None that of the Dataset."""
    stated = cf.checked_coords(ds, coords).get("time")
    dims = tuple(ds.dims if name is None else cf.require_variable(ds, name).dims)
    subject = "the data" if name is None else repr(name)
    if stated is None:
        chosen = _detect(ds, name, dims, subject)
    elif stated in ds.dims and stated not in ds.variables:
        chosen = next(iter(_candidates(ds, name, stated)), stated)
    else:
        cf.require_variable(ds, stated, "coordinate (coords['time'])")
        chosen = stated
    source = ds[chosen].variable  # A dimension without a coordinate counts its steps.
    if source.ndim != 1 or source.dims[0] not in dims:
        raise ValueError(
            f"The time {chosen!r} must run along one dimension of {subject}, but it has "
            f"{cf.listed(source.dims)}. Select along the others, or name another in coords=."
        )
    values = cf.loaded(source)
    if values.size == 0:
        raise ValueError(f"The selection is empty along {chosen!r}.")
    if values.dtype.kind in "OSUT" and not isinstance(values[0], cftime.datetime):
        if (dates := _text_dates(chosen, values)) is None:
            raise ValueError(f"{chosen!r} holds text and not times: convert it to dates.")
        values = dates
    if pd.isna(values).any():
        raise ValueError(f"{chosen!r} holds missing times: drop those steps first.")
    dim = source.dims[0]
    origin = values.min() if values.dtype.kind in "MO" else None
    issued = None
    if values.dtype.kind == "m":
        for other in _candidates(ds, name, dim):
            if ds.variables[other].dtype.kind == "M":
                issued = cf.loaded(ds.variables[other])[0] - values[0]
                break
    return Time(dim, chosen, xr.Variable((dim,), values, source.attrs), origin, issued)


def _text_dates(name: Hashable, values: Array) -> Array | None:
    """The dates that text spells, with NaT for an empty text; or None if it spells none."""
    codes, distinct = pd.factorize(values)
    texts = [(v.decode("ascii", "replace") if isinstance(v, bytes) else str(v)) for v in distinct]
    texts = [text.strip() for text in texts]
    is_blank = np.array([text.lower() in ("", "nat", "nan") for text in texts], dtype=bool)
    try:
        dates = read_dates(texts)
    except DateOrderError as error:
        raise ValueError(
            f"In the text of {name!r}, {error} Convert it with pandas.to_datetime(..., "
            "dayfirst=...), or read the table with xspde.open_table(..., dayfirst=...)."
        ) from None
    is_unread = np.isnat(dates) & ~is_blank
    if np.isnat(dates).all():
        return None
    if is_unread.any():
        raise ValueError(
            f"{name!r} holds the text {texts[is_unread.argmax()]!r} among its dates. Correct it, "
            "or drop that step."
        )
    return np.append(dates, np.datetime64("NaT"))[codes]


def _spells_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind not in "OSUT" or cf.holds_dates(variable):
        return False
    sample = cf.loaded(variable[:: max(1, variable.size // 20)])
    try:
        return _text_dates("", sample) is not None
    except ValueError:  # It does, and reading them will say what is wrong.
        return True


def times_along(
    ds: xr.Dataset, name: Hashable, dim: Hashable, coords: cf.Coords
) -> tuple[Hashable, Array] | None:
    """The variable that gives a time to each value of ``name`` along ``dim``, and its values."""
    chosen = coords.get("time") or next(iter(_candidates(ds, name, dim)), None)
    if chosen not in ds.variables or ds.variables[chosen].dims != (dim,):
        return None
    values = cf.loaded(ds.variables[chosen])
    dates = _text_dates(chosen, values) if _spells_dates(ds.variables[chosen]) else None
    return chosen, values if dates is None else dates


def _candidates(ds: xr.Dataset, name: Hashable | None, dim: Hashable) -> list[Hashable]:
    """The time variables along one dimension, the best first."""
    ranked = []
    for other, variable in ds.variables.items():
        if variable.dims != (dim,) or other == name:
            continue
        declared, named = cf.declares_time(variable), cf.has_time_name(other)
        is_label = other in ds.coords
        if other == dim:
            found = declared or named or cf.units(variable) in SECONDS
            found = found and (declared or cf.is_numeric(variable))
            found = found or (named and _spells_dates(variable))
        elif variable.dtype.kind in "OSUT" and not declared:
            found = named and _spells_dates(variable)
        else:
            found = (declared and (is_label or named)) or (is_label and other == "time")
        if found:
            is_valid_time = named or cf.text(variable, "standard_name") == "time"
            has_scale = not cf.is_numeric(variable) or bool(cf.units(variable))
            rank = (has_scale, other == dim, is_valid_time, cf.holds_dates(variable))
            ranked.append((rank, other))
    return [other for _, other in sorted(ranked, key=lambda item: item[0], reverse=True)]


def _detect(
    ds: xr.Dataset, name: Hashable | None, dims: tuple[Hashable, ...], subject: str
) -> Hashable:
    found = {dim: next(iter(_candidates(ds, name, dim)), dim) for dim in dims}
    found = {
        dim: best
        for dim, best in found.items()
        if _candidates(ds, name, dim) or (cf.has_time_name(dim) and dim not in ds.variables)
    }
    # A launch date for each ensemble member does not make the members a second time axis.
    found = {dim: best for dim, best in found.items() if cf.is_time_dim(ds, dim, {})} or found
    options = [best for dim, best in found.items() if ds.sizes[dim] > 1] or list(found.values())
    if len(options) > 1:
        raise ValueError(
            f"Several coordinates could be the time of {subject}: {cf.listed(options)}. "
            f"Choose with coords={{'time': {options[-1]!r}}}."
        )
    if not options:
        raise NoTimeError(
            f"Found no time dimension for {subject} among {cf.listed(dims)}. Keep several steps "
            "when selecting, or name it with coords={'time': ...}."
        )
    return options[0]

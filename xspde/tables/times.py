"""Finding the columns that give each row's time, and reading them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xspde._types import Array
from xspde.labels import dates
from xspde.labels.conventions import listed
from xspde.labels.rounds import group_codes
from xspde.labels.time import SECONDS
from xspde.tables.columns import Column, column_named
from xspde.tables.numbers import is_numeric

_ZONE = "(_(utc|gmt|local|lst))?"
_DATE_NAMES = (
    f"(time|date|datetime|timestamp|datum|zeit|tijd|fecha|dato|yyyymm(dd(hh(mm)?)?)?){_ZONE}"
)
# These are times if they hold dates, but may also be a weekday, a flag or a measured duration.
_TIME_NAMES = f"(.*_)?{_DATE_NAMES}|valid|data|dag|day|jour|month|step"
_HOUR_NAMES = f"(hour|hr|hh|uur|stunde){_ZONE}"
_CLOCK_NAMES = f"{_HOUR_NAMES}|(time|hhmm|tijd|zeit|uhrzeit|heure|h?ora){_ZONE}"
_MINUTE_NAMES = "minutes?|minuut|minuto|mi|mn|min|mm"
_PARTS = {
    "year": "year|yr|yy|yyyy|jaar|jahr|annee|an+o",
    "month": "month|mon?|mm|maand|monat|mois|mese?",
    "day": "day|da|dd|dy|dag|tag|jour|dia|giorno",
}
_DAY_OF_YEAR = "doy|day_?of_?year|julian_?day"
_SERIAL_1970 = 25569  # 1 January 1970, as spreadsheets number it


def find_times(
    columns: Sequence[Column], stated: Any, dayfirst: bool | None, sites: Sequence[Column] = ()
) -> tuple[Array | None, list[Column]]:
    """Each row's time, as a date or else a plain number, and the columns that it came from.

    ``sites`` are those that are known to tell the stations apart.
    """
    keys = [column.codes for column in sites]
    if stated is not None:
        names = stated if isinstance(stated, list | tuple) else [stated]
        columns = [column_named(columns, name, "time") for name in names]
    else:
        columns = [column for column in columns if column not in sites]
    try:
        times, used = _dates(columns, stated is not None, dayfirst)
    except dates.DateOrderError as error:
        raise ValueError(f"{error} Say which with dayfirst=True or dayfirst=False.") from None
    if times is None and _repeat(keys):
        times, used = _unnamed_digits(columns)
    if times is not None and not is_whole(times, "D"):
        return times, used
    rest = [column for column in columns if column not in used]
    if stated is None and not _repeat(keys if times is None else [times, *keys]):
        # With one row a day, any other column holds such as the time of the maximum.
        rest = [column for column in rest if column.is_named(f"{_CLOCK_NAMES}|{_MINUTE_NAMES}")]
    clock = _clock(rest, stated is not None)
    if clock is None:
        return times, used
    durations = _durations(clock[0])
    return durations if times is None else times + durations, used + clock[1]


def is_whole(times: Array, unit: str) -> bool:
    """Whether they are dates that each start a year ("Y") or a day ("D")."""
    return times.dtype.kind == "M" and _same(times, times.astype(f"M8[{unit}]"))


def within_period(times: Array, header: str) -> Array | None:
    """The times of a column that is headed by a month of ``times``, or by an hour of them."""
    if is_whole(times, "Y") and np.isfinite(month := dates.month_number(header)):
        return (times.astype("M8[M]") + np.timedelta64(int(month) - 1, "M")).astype(times.dtype)
    if is_whole(times, "D") and np.isfinite(seconds := dates.read_clocks([header])).all():
        return times + _durations(seconds)
    return None


def _repeat(keys: Sequence[Array]) -> bool:
    """Whether more rows share their ``keys`` than a few that were entered twice."""
    return bool(keys) and group_codes(*keys).max() + 1 < 0.9 * len(keys[0])


def _durations(seconds: Array) -> Array:
    return dates.from_seconds(seconds) - np.datetime64(0, "us")


def _unnamed_digits(columns: Sequence[Column]) -> tuple[Array | None, list[Column]]:
    """The one column, whatever its name, that holds nothing but dates such as 2024013112."""
    found = [
        column
        for column in columns
        if all(re.fullmatch(r"(1[7-9]|2[01])(\d\d){3,6}", text) for text in column.sample)
        if column.sample and not np.isnat(dates.read_dates(column.sample)).any()
    ]
    if len(found) != 1:
        return None, []
    return found[0].in_rows(dates.read_dates(found[0].texts), np.datetime64("NaT")), found


def holds_dates(texts: Sequence[str]) -> bool:
    """Whether most are dates, in whatever order."""
    try:
        return 2 * (~np.isnat(dates.read_dates(texts))).sum() > len(texts)
    except dates.DateOrderError:
        return True


def _dates(
    columns: Sequence[Column], is_stated: bool, dayfirst: bool | None
) -> tuple[Array | None, list[Column]]:
    found = [c for c in columns if c.cells.dtype.kind == "M" or _is_dated_text(c)]
    found = [column for column in found if column.is_named(_TIME_NAMES)] or found
    if found:
        read = [_read_dates(column, dayfirst) for column in found]
        finest = int(np.argmax([column.cells.size for column in found]))
        for times in read:
            if not any(_same(times, read[finest].astype(unit)) for unit in ("M8[us]", "M8[D]")):
                raise ValueError(
                    f"Any of {listed(c.header for c in found)} could be the time. Choose with "
                    f"time={found[finest].header!r}."
                )
        return read[finest], found
    if parts := _from_parts(columns):
        return parts
    named = [c for c in columns if (is_stated or c.is_named(_TIME_NAMES)) and c.cells.size]
    for column in named:
        is_possible = is_numeric(column) and not column.is_named("data|step")
        if is_possible and (spelt := _times_of_numbers(column)) is not None:
            return column.in_rows(spelt, None), [column]
    for column in named:
        is_time = is_stated or column.is_named(_DATE_NAMES)
        # As numbers, dates such as 31012024 would be out of order and unevenly apart.
        is_digits = all(re.fullmatch(r"\d{5,}", text) for text in column.sample)
        is_count = is_numeric(column) and not (is_digits and column.key.startswith("dat"))
        if is_count and (is_time or column.is_named("step|day|month")):
            return column.in_rows(_numbers(column)), [column]
        if is_time and column.sample and not _is_clock(column):
            example = min(column.sample, key=lambda text: holds_dates([text]))
            raise ValueError(
                f"{column.header!r} holds text such as {example!r}, which is not a date. "
                "Write dates as 2024-01-31 12:00 +01:00, or name another column with time=."
            )
    return None, []


def _same(first: Array, second: Array) -> bool:
    return bool(((first == second) | np.isnat(first) | np.isnat(second)).all())


def _is_dated_text(column: Column) -> bool:
    return not is_numeric(column) and holds_dates(column.sample)


def _read_dates(column: Column, dayfirst: bool | None) -> Array:
    times = column.cells
    if times.dtype.kind != "M":
        times = dates.read_dates([str(cell) for cell in times], dayfirst)
    return column.filled_down().in_rows(times.astype("M8[us]"), np.datetime64("NaT"))


def _numbers(column: Column) -> Array:
    cells = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in column.cells]
    return pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(dtype=float)


def _times_of_numbers(column: Column) -> Array | None:
    """From digits such as 20240131 or 2024031, a spreadsheet's serial days, or Unix seconds."""
    numbers = _numbers(column)
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    unit = SECONDS.get(re.split(r"[(\[]", column.header.lower())[-1].strip(")]"))
    if unit and high < 1e8 and column.header.endswith((")", "]")):  # as in "time (s)"
        return _durations(numbers * unit)
    if low >= 17e5 and high < 23e5 and (abs(numbers % 1000 - 183.5) < 183).all():
        return _from_days(numbers // 1000, numbers % 1000)
    for digits in (6, 8, 10, 12, 14):
        if low / 10 ** (digits - 4) >= 1700 and high / 10 ** (digits - 4) < 2300:
            times = dates.read_dates([f"{n:.0f}{'01' * (digits == 6)}" for n in numbers])
            if 10 * (np.isnat(times) & np.isfinite(numbers)).sum() <= numbers.size:
                return times
    if low >= 1e4 and high < 8e4:  # 1927 to 2119
        return dates.from_seconds(np.round((numbers - _SERIAL_1970) * 86400))
    for ticks in (1, 1e3):
        if low / ticks >= 1e8 and high / ticks < 5e9:  # 1973 to 2128
            return dates.from_seconds(numbers / ticks)
    return None


def _named(columns: Sequence[Column], pattern: str) -> Column | None:
    return next((c for c in columns if c.is_named(pattern) and c.sample and is_numeric(c)), None)


def _from_parts(columns: Sequence[Column]) -> tuple[Array, list[Column]] | None:
    """From columns of the year, and of any month and day."""
    year, month, day = (_named(columns, names) for names in _PARTS.values())
    if year is None:
        return None
    years = _numbers(year)
    if month and month.key == "mm" and not np.isin(_numbers(month), np.arange(1, 13)).all():
        month = None  # millimetres
    months = month and _numbers(month)
    if month is None:
        month = next((c for c in columns if c.is_named(_PARTS["month"]) and _is_months(c)), None)
        months = month and np.array([dates.month_number(text) for text in month.texts])
    if month and np.nanmax(years) < 100:
        years = np.array([dates.full_year(int(y)) if y >= 0 else np.nan for y in years], float)
    if month is None and year.key == "yy":
        return None
    if month is None:
        day = day or _named(columns, _DAY_OF_YEAR)
        times = _from_days(year.in_rows(years), day.in_rows(_numbers(day)) if day else 1)
    else:
        parts = {"year": year.in_rows(years), "month": month.in_rows(months)}
        table = pd.DataFrame(parts).assign(day=day.in_rows(_numbers(day)) if day else 1)
        times = pd.to_datetime(table, errors="coerce").to_numpy().astype("M8[us]")
    return times, [column for column in (year, month, day) if column]


def _is_months(column: Column) -> bool:
    return 2 * sum(np.isfinite(dates.month_number(t)) for t in column.sample) > len(column.sample)


def _from_days(years: Array, days: Array | int) -> Array:
    """The ``days`` of the ``years``, which count from 1. A year may have a fraction instead."""
    whole = np.nan_to_num(years).astype(int) - 1970
    start, end = ((whole + later).astype("M8[Y]").astype("M8[s]").astype(float) for later in (0, 1))
    return dates.from_seconds(start + np.round(years % 1 * (end - start)) + (days - 1) * 86400)


def _is_clock(column: Column) -> bool:
    return 2 * np.isfinite(dates.read_clocks(column.sample)).sum() > len(column.sample)


def _clock(columns: Sequence[Column], is_stated: bool) -> tuple[Array, list[Column]] | None:
    """The seconds after midnight, from text, hours, digits such as 1330, or parts of a day."""
    for column in columns:
        if column.cells.dtype.kind == "m":
            return column.in_rows(column.cells / np.timedelta64(1, "s")), [column]
    texts = [column for column in columns if _is_clock(column)]
    if texts := [column for column in texts if column.is_named(_CLOCK_NAMES)] or texts:
        if len(texts) > 1:
            raise ValueError(
                f"Any of {listed(c.header for c in texts)} could be the time of day. Name the "
                "columns of the date and the time with time=."
            )
        return texts[0].in_rows(dates.read_clocks(texts[0].texts)), texts
    hour = _named(columns, ".*" if is_stated else f"{_CLOCK_NAMES}|hours")
    if hour is None:
        return None
    hours = _numbers(hour)
    is_dotted = all(re.fullmatch(r"\d\d?\.[0-5]\d", text) for text in hour.sample)
    if is_dotted and not hour.is_named(f"{_HOUR_NAMES}|hours") and np.nanmax(hours) >= 1:
        hours = hours // 1 + hours % 1 * 100 / 60  # 12.30 for 12:30
    elif np.nanmax(hours) > 24:
        hours = np.where(hours <= 2400, hours // 100 + hours % 100 / 60, np.nan)
    elif np.nanmax(hours) < 1:
        hours = hours * 24
    seconds = hour.in_rows(np.round(hours * 3600))
    # Elsewhere in the table, "min" is a minimum and "mm" is rain.
    minute = _named(columns[columns.index(hour) + 1 :][:1], _MINUTE_NAMES)
    minute = minute or _named(columns, "minutes?|minuut|minuto")
    if minute is None or not np.isin(_numbers(minute), np.arange(60)).all():
        return seconds, [hour]
    return seconds + 60 * minute.in_rows(_numbers(minute)), [hour, minute]

"""Finding the columns that give each row's time, and reading them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xspde._types import Array
from xspde.labels import dates
from xspde.labels.conventions import listed
from xspde.tables.columns import Column, column_named
from xspde.tables.numbers import is_numeric

_ZONE = "(_(utc|gmt|local|lst))?"
_DATE_NAMES = (
    f"(time|date|datetime|timestamp|datum|zeit|tijd|fecha|dato|yyyymm(dd(hh(mm)?)?)?){_ZONE}"
)
# These are times if they hold dates, but may also be a weekday, a flag or a measured duration.
_TIME_NAMES = f"(.*_)?{_DATE_NAMES}|valid|data|dag|day|jour|month|step"
_HOUR_NAMES = f"(hours?|hr|hh|uur|stunde){_ZONE}"
_CLOCK_NAMES = f"{_HOUR_NAMES}|(time|hhmm|tijd|zeit|uhrzeit|heure|h?ora){_ZONE}"
_PARTS = {
    "year": "year|yr|yyyy|jaar|jahr|annee|an+o",
    "month": "month|mon?|mm|maand|monat|mois|mese?",
    "day": "day|dd|dy|dag|tag|jour|dia|giorno",
}
_DAY_OF_YEAR = "doy|day_?of_?year|julian_?day"
_SERIAL_1970 = 25569  # 1 January 1970, as spreadsheets number it


def find_times(
    columns: Sequence[Column], stated: Any, dayfirst: bool | None
) -> tuple[Array | None, list[Column]]:
    """Each row's time, as a date or else a plain number, and the columns that it came from."""
    if stated is not None:
        names = stated if isinstance(stated, list | tuple) else [stated]
        columns = [column_named(columns, name, "time") for name in names]
    try:
        times, used = _dates(columns, stated is not None, dayfirst)
    except dates.DateOrderError as error:
        raise ValueError(f"{error} Say which with dayfirst=True or dayfirst=False.") from None
    clock = _clock([column for column in columns if column not in used], stated is not None)
    if clock is None:
        return times, used
    seconds, clocks = clock
    if times is None:
        if not clocks[0].is_named(_CLOCK_NAMES) and stated is None:
            return None, []
        return dates.from_seconds(seconds) - np.datetime64(0, "us"), clocks
    is_dated = times.dtype.kind == "M"
    if not is_dated or (times != times.astype("M8[D]"))[~np.isnat(times)].any():
        return times, used  # The date has its own time of day.
    return times + (dates.from_seconds(seconds) - np.datetime64(0, "us")), used + clocks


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
        if is_possible and (spelt := _dates_of_numbers(_numbers(column))) is not None:
            return column.in_rows(spelt, np.datetime64("NaT")), [column]
    for column in named:
        is_time = is_stated or column.is_named(_DATE_NAMES)
        if is_numeric(column) and (is_time or column.is_named("step|day|month")):
            return column.in_rows(_numbers(column)), [column]
        if is_time and not _is_clock(column):
            raise ValueError(
                f"{column.header!r} holds text such as {column.sample[0]!r}, which is not a date. "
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


def _dates_of_numbers(numbers: Array) -> Array | None:
    """From digits such as 20240131, a spreadsheet's serial days, or Unix seconds."""
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    for digits in (6, 8, 10, 12, 14):
        if low / 10 ** (digits - 4) >= 1700 and high / 10 ** (digits - 4) < 2300:
            times = dates.read_dates([f"{n:.0f}{'01' * (digits == 6)}" for n in numbers])
            if 10 * (np.isnat(times) & np.isfinite(numbers)).sum() <= numbers.size:
                return times
    if low >= 1e4 and high < 8e4:  # 1927 to 2119
        return dates.from_seconds(np.round((numbers - _SERIAL_1970) * 86400))
    for unit in (1, 1e3):
        if low / unit >= 1e8 and high / unit < 5e9:  # 1973 to 2128
            return dates.from_seconds(numbers / unit)
    return None


def _named(columns: Sequence[Column], pattern: str) -> Column | None:
    return next((c for c in columns if c.is_named(pattern) and c.sample and is_numeric(c)), None)


def _from_parts(columns: Sequence[Column]) -> tuple[Array, list[Column]] | None:
    """From columns of the year, and of any month and day."""
    found = {part: column for part, names in _PARTS.items() if (column := _named(columns, names))}
    if "year" not in found:
        return None
    if "month" in found and found["month"].key == "mm" and np.nanmax(_numbers(found["month"])) > 12:
        del found["month"]  # millimetres
    parts = {part: column.in_rows(_numbers(column)) for part, column in found.items()}
    days = None if "month" in found else found.get("day") or _named(columns, _DAY_OF_YEAR)
    table = pd.DataFrame({"month": 1, "day": 1} | parts | ({"day": 1} if days else {}))
    times = pd.to_datetime(table, errors="coerce").to_numpy().astype("M8[us]")
    if days:
        times += dates.from_seconds((days.in_rows(_numbers(days)) - 1) * 86400).view("m8[us]")
    return times, [*found.values(), *filter(None, [days])]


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
    hour = _named(columns, ".*" if is_stated else _CLOCK_NAMES)
    if hour is None:
        return None
    hours = _numbers(hour)
    is_dotted = all(re.fullmatch(r"\d\d?\.[0-5]\d", text) for text in hour.sample)
    if is_dotted and not hour.is_named(_HOUR_NAMES) and np.nanmax(hours) >= 1:  # 12.30 for 12:30
        hours = hours // 1 + hours % 1 * 100 / 60
    elif np.nanmax(hours) > 24:
        hours = np.where(hours <= 2400, hours // 100 + hours % 100 / 60, np.nan)
    elif np.nanmax(hours) < 1:
        hours = hours * 24
    seconds = hour.in_rows(np.round(hours * 3600))
    minute = _named(columns, "minutes?|minuut|minuto|mi|mn|min")
    if minute is None or not np.isin(_numbers(minute), np.arange(60)).all():  # "min" for minimum
        return seconds, [hour]
    return seconds + 60 * minute.in_rows(_numbers(minute)), [hour, minute]

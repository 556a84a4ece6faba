"""Dates and times of day, as people write them."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xspde._types import Array

# How each month's name starts in English, Dutch, German, French, Spanish, Italian and Portuguese.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|maa|mrt|mrz", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[cktu]t", "nov", "d[ei][cz]"),
)
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,日])|(?<=\d{4}[:-]))(\d\d?)(?:(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?)"
    r"\s*(?:([ap])\.?m\b\.?)?|\s*([ap])\.?m\b\.?)"
    r"\s*(z\b|utc|gmt|cest|cet)?\s*(?:([+-])(\d\d?):?(\d\d)?(?![\d/.-]))?"
)
_ZONE_HOURS = {"cet": 1, "cest": 2}
_OTHER_ZONE = re.compile(r"\b(?!sat|okt|oct|ott|out|set|mrt)[a-z]{1,3}[sd]?t$")
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)[t _]?(\d\d)?(\d\d)?(\d\d)?z?")
# A date and then an hour, alone or with dots as in 12.30.
_BARE_CLOCK = re.compile(r"(\d+[./-]\d+[./-]\d+)[ t](\d\d?)(?:\.(\d\d))?(?:\.(\d\d))?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_DAY = 86400
_ACCENTS = dict.fromkeys(range(0x300, 0x370))


class DateOrderError(ValueError):
    """The dates can be read with either the day or the month first."""


def read_dates(texts: Sequence[str], dayfirst: bool | None = None) -> Array:
    """The instants in UTC, with NaT for what is no date. All share one order of day and month."""
    if all(_ISO.match(text) for text in texts):
        with contextlib.suppress(ValueError):
            stamps = pd.to_datetime(pd.Index(texts, dtype=object), format="ISO8601", utc=True)
            # pandas 2 carries an offset over to the times that follow without one.
            if len(set(map(len, texts))) == 1:
                return stamps.tz_localize(None).to_numpy().astype("M8[us]")
    parts = [_date_and_clock(text) for text in texts]
    codes, dates = pd.factorize(np.array([date for date, _ in parts], dtype=object))
    clocks = np.nan_to_num(np.array([clock for _, clock in parts], dtype=float))
    return from_seconds(_days(list(dates), dayfirst)[codes] * _DAY + clocks)


def read_clocks(texts: Sequence[str]) -> Array:
    """Times of day as seconds after midnight UTC, with NaN for anything else."""
    return np.array([np.nan if date else clock for date, clock in map(_date_and_clock, texts)])


def month_number(text: str) -> float:
    """From 1 to 12 for a month's name, and NaN for anything else."""
    months = _months(text.lower()) if re.fullmatch(r"[^\W\d_]{3,10}\.?", text) else []
    return float(months[0]) if months else np.nan


def full_year(year: int) -> int:
    """A year of two digits is the latest that can have been observed or forecast."""
    latest = datetime.date.today().year + 1
    return year if year > 99 else latest - (latest - year) % 100


def from_seconds(seconds: Array) -> Array:
    """The dates that lie ``seconds`` after the start of 1970, to the millisecond."""
    is_known = np.isfinite(seconds)
    dates = np.round(np.where(is_known, seconds, 0) * 1e3).astype("i8").astype("M8[ms]")
    return np.where(is_known, dates, np.datetime64("NaT", "us"))


def _date_and_clock(text: str) -> tuple[str, float]:
    text = unicodedata.normalize("NFKC", text).strip().lower()
    if digits := _DIGITS.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*digits.groups("00"))
    elif bare := _BARE_CLOCK.fullmatch(text):
        text = "{} {}:{}:{}".format(*bare.groups("00"))
    if not (match := _CLOCK.search(text)):
        return text, np.nan
    date = f"{text[: match.start()].removesuffix('t')} {text[match.end() :]}".strip()
    seconds = _seconds(*match.groups())
    return ("?", np.nan) if seconds is None or _OTHER_ZONE.search(date) else (date, seconds)


@functools.lru_cache(maxsize=4096)
def _seconds(hour: str, minute: str | None, second: str | None, *rest: str | None) -> float | None:
    half, bare_half, zone, sign, zone_hours, zone_minutes = rest
    hours, minutes, seconds = int(hour), int(minute or 0), float((second or "0").replace(",", "."))
    if half := half or bare_half:
        hours = hours % 12 + 12 * (half == "p")
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None
    offset = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return ((hours - _ZONE_HOURS.get(zone or "", 0)) * 60 + minutes - offset) * 60 + seconds


def _days(dates: list[str], dayfirst: bool | None) -> Array:
    """Days since 1970, in the one order that makes the most of them possible."""
    orders = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy", "ymd")}[dayfirst]
    dotted = "mdy" if dayfirst is False else "dmy"
    readings = [np.array([_day(date, order, dotted) for date in dates]) for order in orders]
    counts = [np.isfinite(days).sum() for days in readings]
    best, *rivals = [days for days, n in zip(readings, counts, strict=True) if n == max(counts)]
    for rival in rivals if dayfirst is None else ():
        if differ := [i for i in np.flatnonzero(np.isfinite(best)) if best[i] != rival[i]]:
            raise DateOrderError(f"{dates[differ[0]]!r} may have the day or the month first.")
    return best


def _months(text: str) -> list[int]:
    words = re.findall(r"[a-z]{3,}", unicodedata.normalize("NFKD", text).translate(_ACCENTS))
    return [i + 1 for word in words for i, start in enumerate(_MONTHS) if re.match(start, word)]


def _day(date: str, order: str, dotted: str) -> float:
    """``dotted`` is the order of a date that is written with dots."""
    numbers, months = re.findall(r"\d+", date), _months(date)
    lengths = [len(number) for number in numbers]
    if lengths == [8]:
        numbers, order = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]], "ymd"
    elif months and (lengths == [4] or re.fullmatch(r"...-\d\d", date)):  # Excel writes Jan-24.
        numbers, order = [*numbers, str(months[-1]), "1"], "ymd"
    elif months and len(numbers) == 2:  # A weekday such as "mardi" comes before the month.
        numbers, order = [*numbers, str(months[-1])], "ydm" if lengths[0] == 4 else "dym"
    elif re.search(r"[a-z]", date.replace("utc", "")):
        return np.nan
    elif len(numbers) == 2 and sorted(lengths) in ([1, 4], [2, 4]) and not re.search("[.,]", date):
        numbers, order = [*numbers, "1"], "ymd" if lengths[0] == 4 else "myd"
    elif len(numbers) != 3 or lengths[0] == 3 or lengths[1] > 2 or lengths[2] == 3:
        return np.nan
    elif lengths[0] == 4:
        order = "ymd"
    elif "." in date:
        order = dotted
    elif order == "ymd" and (lengths != [2, 2, 2] or "-" not in date):
        return np.nan
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    whole = int(year) if len(year) > 2 else full_year(int(year))
    try:
        return float(datetime.date(whole, int(month), int(day)).toordinal() - _EPOCH)
    except (ValueError, OverflowError):
        return np.nan

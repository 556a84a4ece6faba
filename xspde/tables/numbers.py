"""Numbers, with a decimal point or a decimal comma, and angles in degrees and minutes."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from xspde._types import Array
from xspde.status import warn
from xspde.tables.columns import Column
from xspde.tables.headers import MISSING, tidy

_OTHER = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d\d?\d?|[1-9])([{other} ']\d{{3}})+|\d+|(?=[{mark}]\d))([{mark}]\d*)?"
        r"(e[-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_ANGLE = re.compile(
    r"([nsew]?) ?([-+]?)([\d.]+)(?:[°o: ]+([\d.]+)(?:['\u2032\u2019: ]+([\d.]+))?)?"
    r"[°'\"\u2032\u2019\u201d ]*([nsew]?)"
)


def _plain(cell: object) -> str:
    text = unicodedata.normalize("NFKC", tidy(cell)).lower()
    text = re.sub("[\u2212\u2013]", "-", text).replace("\u2019", "'")
    return f"-{text[:-1]}" if text.endswith("-") else text


def _readings(text: str) -> dict[str, float]:
    """Its value with each decimal mark that makes it a number."""
    return {
        mark: float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def is_numeric(column: Column) -> bool:
    """Whether half of its cells are numbers, or half of those that differ, as beside many "M"."""
    if column.cells.dtype.kind != "O":
        return column.cells.dtype.kind in "iufb"
    numbers = [text for text in column.sample if _readings(_plain(text).strip("()"))]
    return 2 * len(numbers) >= len(column.sample) or 2 * len({*numbers}) > len({*column.sample})


def _marks(column: Column) -> set[str]:
    """The decimal marks that some of its cells leave no doubt of."""
    cells = column.cells[:: max(1, column.cells.size // 2000)]
    found = (_readings(_plain(cell)) for cell in cells if isinstance(cell, str))
    return {mark for readings in found if len(readings) == 1 for mark in readings}


def decimal_marks(columns: Sequence[Column], angles: Sequence[Column]) -> set[str]:
    """Those that a table shows. No longitude or latitude is in the thousands."""
    marks = {mark for column in columns if is_numeric(column) for mark in _marks(column)}
    texts = "".join(cell for column in angles for cell in column.cells[:99] if type(cell) is str)
    return marks | {mark for mark in _OTHER if mark in texts}


def read_numbers(column: Column, decimal: str | None, table_marks: set[str]) -> Array:
    """Each row's number. A cell such as 1,234 follows its column, or failing that its table."""
    marks = {decimal} if decimal else _marks(column) or table_marks
    cells, values = column.cells, np.full(column.cells.size, np.nan)
    rest: Sequence[int] = range(cells.size)
    # Beside 998, and with nothing else to go by, 1.013 may well be over a thousand.
    is_doubtful = not marks and any(re.fullmatch(r"[1-9]\d\d", text) for text in column.sample)
    if cells.dtype.kind != "O" or (marks <= {"."} and not is_doubtful):
        values, rest = _at_once(cells)
    elif marks == {","} and all(isinstance(cell, str) and "." not in cell for cell in cells):
        values, rest = _at_once(np.array([c.replace(",", ".") for c in cells], dtype=object))
    for index in rest:
        if isinstance(cells[index], int | float):
            values[index] = cells[index]
            continue
        text = _plain(cells[index])
        readings = _readings(text)
        if decimal:
            readings = {mark: value for mark, value in readings.items() if mark == decimal}
        if len(set(readings.values())) > 1:
            if len(marks) != 1:
                raise ValueError(
                    f"{column.describe(np.arange(cells.size) == index)} may have a decimal mark or "
                    "a mark for thousands. Say which with decimal='.' or decimal=','."
                )
            readings = {mark: readings[mark] for mark in marks}
        if text.startswith("(") and _readings(text.strip("()")):
            raise ValueError(
                f"The brackets of {column.describe(np.arange(cells.size) == index)} may mean a "
                "negative number or a doubtful one. Write it plainly, or list it in na_values=."
            )
        values[index] = next(iter(readings.values()), np.nan)
    return _reported(column, values, "numbers")


def _at_once(cells: Array) -> tuple[Array, list[int]]:
    """The cells that Python reads as they are, and where the others lie."""
    try:
        return cells.astype(float), []
    except (TypeError, ValueError):
        values, rest = np.full(cells.size, np.nan), []
    for index, cell in enumerate(cells):
        try:
            values[index] = float(cell)
        except (TypeError, ValueError):
            rest.append(index)
    return values, rest


def read_degrees(column: Column) -> Array:
    """Each row's angle, from such as -3.5, "3,5 W" or 3°30'00"W."""
    values, rest = _at_once(column.cells)
    for index in rest:
        text = _plain(tidy(column.cells[index]).replace("\u00ba", "°")).replace(",", ".")
        if (match := _ANGLE.fullmatch(text)) and not re.search(r"\.\d*\.|(?<!\d)\.(?!\d)", text):
            before, sign, *parts, after = match.groups("0")
            size = sum(float(part) / 60**power for power, part in enumerate(parts))
            values[index] = -size if sign == "-" or before + after in ("s", "w") else size
    return _reported(column, values, "angles")


def _reported(column: Column, values: Array, kind: str) -> Array:
    is_unread = ~np.isfinite(values)
    values[is_unread] = np.nan
    is_unread[is_unread] = [tidy(cell).lower() not in MISSING for cell in column.cells[is_unread]]
    if is_unread.any():
        count = column.in_rows(is_unread, False).sum()
        warn(
            f"{count} cell(s) are not {kind} and count as missing, the first being "
            f"{column.describe(is_unread)}. Correct them, or list them in na_values=."
        )
    return column.in_rows(values)

"""Finding a table's header among the titles and notes, and the names and units in it."""

import re
import unicodedata
from typing import Any

import pandas as pd

from xspde.tables.text import TOP_LINES

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "#n/a", "missing", "?", "."}
    | {"-", "--", "---", "\u2013", "\u2014", "//", "///"}
)
_UNITS = re.compile(
    r"(°|deg(rees?)?)[ _]?([CFKNE]|north|east)?|[CFK%]|[hk]?Pa|mb(ar)?|(mm|cm|km|m|ft|in)(/[a-z]+)?"
    r"|[mkµμu]?[gmW][ /]?[msh](\^|\*\*)?-?\d?|kt|kn|knots|mph|pp[mb]|UTC|GMT"
)
_UDUNITS = {"°C": "degC", "C": "degC", "°F": "degF", "F": "degF", "°": "degree", "deg": "degree"}
_UDUNITS |= {"mb": "mbar", "kt": "knot", "kn": "knot"}
_TOTALS = "(grand )?(totaa?l[es]?|sum(me)?|mean|average|gesamt):?"
# One of these alone may be a station's name.
_STATISTICS = r"(min|max)(imum)?[.:]?|(median|avg|count|sd|st(an)?d(ard)?\.? ?(dev\w*)?)[.:]?"


def tidy(cell: Any) -> str:
    """A cell as one line of text, without control codes, and with accents in one form."""
    if pd.isna(cell):
        return ""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b]", "", text)
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


def name_and_units(header: str) -> tuple[str, str]:
    """Such as "Temp" and "degC" from "Temp (°C)". The name is one that netCDF can store."""
    name, units = header, ""
    match = re.fullmatch(r"(.+?) ?(?:\[(.+)\]|\((.+)\))", header)
    if match and (match[2] or _is_unit(match[3])):
        name, units = match[1], unicodedata.normalize("NFKC", match[2] or match[3])
    return re.sub(r"^\W|/", "_", name), _UDUNITS.get(units, units)


def number_and_units(text: str) -> tuple[str, str]:
    """Such as "3.5" and "degC" from "3.5 °C". The units are empty if it is anything else."""
    match = re.fullmatch(r"([-+\u2212]?[\d.,]*\d) ?(\D.*)", text)
    if not match or not _is_unit(match[2]) or re.search("[NE]$|north|east", match[2]):
        return text, ""
    units = unicodedata.normalize("NFKC", match[2])
    return match[1], _UDUNITS.get(units, units)


def _is_unit(text: str) -> bool:
    return bool(_UNITS.fullmatch(unicodedata.normalize("NFKC", text).strip("[]()")))


def _is_value(text: str) -> bool:
    """Whether it starts as numbers and dates do."""
    return bool(re.match(r"[-+\u2212(]?[.,]?\d|[A-Za-z]{3,9}\.?,? \d\d?,? \d{4}", text))


def _is_word(text: str) -> bool:
    return text.lower() not in MISSING and not _is_value(text)


def under_header(cells: pd.DataFrame, label: str, widths: list[int] | None = None) -> pd.DataFrame:
    """The rows of data, with the header's names. ``widths`` count the cells of a text's lines."""
    top = {line: [tidy(cell) for cell in row] for line, *row in cells[:TOP_LINES].itertuples()}
    top = {line: row for line, row in top.items() if any(row)}
    if len(top) < 2:
        raise ValueError(f"{label} has no rows of data.")
    line = _header_line(top, label)
    names = [top[line][0].lstrip("# "), *top[line][1:]]
    body = cells.loc[line + 1 :]
    if widths and (beyond := body.iloc[:, widths[line - 1] :].notna().any(axis=1)).any():
        raise ValueError(
            f"Line {beyond.idxmax()} of {label} has more cells than the header on line {line}. "
            "Put quotes around cells that hold the separator, or give sep=."
        )
    below = next((n for n in top if n > line), line)
    if below > line and _holds_units(top[below]):
        units = [text.strip("[]()") * (text.lower() not in MISSING) for text in top[below]]
        names = [f"{n} [{u}]" if n and u else n for n, u in zip(names, units, strict=True)]
        body = body.loc[below + 1 :]
    return _without_notes(body, top[line]).set_axis(names, axis=1)


def _holds_units(row: list[str]) -> bool:
    """A row of data may have no number either, but it names its station or its time."""
    has_units = any(_is_unit(text) or text.startswith(("[", "(")) for text in row[1:])
    is_headed = not row[0] or row[0].lower().startswith(("#", "unit", "yy"))
    return (has_units or is_headed) and not any(map(_is_value, row))


def _header_line(top: dict[int, list[str]], label: str) -> int:
    """The line above the data that names the most columns."""
    rows = list(top.values())
    columns = list(zip(*rows[len(rows) // 2 :], strict=True))
    width = sum(any(column) for column in columns)
    of_values = [
        i
        for i, cells in enumerate(columns)
        if sum(map(_is_value, cells)) > sum(map(_is_word, cells))
    ]
    if not of_values:
        raise ValueError(f"{label} has no column of numbers. If it is a table, give sep=.")
    scores: dict[int, tuple[int, int]] = {}
    for line, row in top.items():
        words = sum(_is_word(row[i]) for i in of_values)
        is_full = sum(map(bool, row)) > max(width / 2, 1)
        if is_full and not words and any(_is_value(row[i]) for i in of_values):
            # Numbered stations may head the columns beside an unnamed one of times.
            if not row[0] and columns[0][-1] and not any(n > width / 2 for n, _ in scores.values()):
                return line
            break
        if sum(map(bool, row)) > 1:
            named = len({text for text in row if text}) - sum(map(_is_unit, row)) // 2
            scores[line] = min(named, width), words
    if not scores:
        raise ValueError(f"{label} has no header. Add a first line that names its columns.")
    return max(scores, key=lambda line: (scores[line], line * (scores[line][1] > 1), -line))


def _without_notes(body: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Less comments, the fence of a pasted block, repeats of the header, and the footer."""
    first = body.iloc[:, 0]
    texts = [cell for cell in first.unique() if isinstance(cell, str)]
    dropped = []
    if marks := [text for text in texts if text.startswith(("# ", "```")) or text == header[0]]:
        for line, *row in body[first.isin(marks)].itertuples():
            if row[0] != header[0] or list(map(tidy, row)) == header:
                dropped.append(line)
    totals, statistics = [], []
    for line, *row in body[-TOP_LINES:].dropna(how="all")[::-1].itertuples():
        label, *others = list(filter(None, map(tidy, row))) or [""]
        if re.fullmatch(_TOTALS, label.lower()):
            totals.append(line)
        elif re.fullmatch(_STATISTICS, label.lower()):
            statistics.append(line)
        elif not others and _is_word(label) and re.search(r":|( .*){3}", label):  # a note
            dropped.append(line)
        elif line not in dropped:
            break
    dropped += totals + statistics * (len(totals + statistics) > 1)
    return body.drop(index=dropped) if dropped else body

"""From a file of any format, or a DataFrame, to a DataFrame with one header."""

import contextlib
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xspde.labels.conventions import listed
from xspde.tables.headers import tidy, under_header
from xspde.tables.text import decoded, split_cells

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Format:
    """What the user states of how a table is written. None is detected."""

    encoding: str | None = None
    sep: str | None = None
    sheet: str | int | None = None


def label_of(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "the table"


def read_frame(
    source: Any, stated: Format, suits: Callable[[pd.DataFrame], bool] = lambda frame: True
) -> pd.DataFrame:
    """The cells, by their row's number in the source. A workbook gives the sheet that ``suits``."""
    if isinstance(source, list | tuple) and source:
        return _joined([read_frame(one, stated, suits) for one in source])
    if isinstance(source, pd.DataFrame):
        return _flat(source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"A table is a path or a DataFrame, not a {type(source).__name__}.")
    raw, label = Path(source).expanduser().read_bytes(), label_of(source)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{label} is damaged: {error}.") from None
    if raw.startswith(b"PK\x03\x04") and label.lower().endswith(".zip"):
        raise ValueError(f"{label} is a zip archive: unpack it and name a file from inside.")
    if not raw.strip():
        raise ValueError(f"{label} is empty.")
    if re.match(rb"(?i)\W*<(!doctype|html|table|\?xml|meta)\b", raw[:1000]):  # often named .xls
        raise ValueError(f"{label} is a web page or XML. Save it from a spreadsheet as CSV.")
    if raw.startswith(_WORKBOOKS):
        options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
        sheets = _read(pd.read_excel, raw, label, sheet_name=stated.sheet, **options)
        return _one_sheet(sheets if stated.sheet is None else {stated.sheet: sheets}, label, suits)
    if stated.sheet is not None:
        raise ValueError(f"sheet= is for workbooks, and {label} is none.")
    if raw.startswith(b"PAR1"):
        return _flat(_read(pd.read_parquet, raw, label))
    cells, widths = split_cells(decoded(raw, stated.encoding, label), stated.sep, label)
    return under_header(cells, label, widths)


def _read(reader: Callable[..., Any], raw: bytes, label: str, **options: Any) -> Any:
    try:
        return reader(io.BytesIO(raw), **options)
    except ImportError as error:
        raise ValueError(
            f"Reading {label} needs another package: pip install 'xspde[tables]'. {error}"
        ) from None
    except Exception as error:  # Each engine has its own exceptions.
        raise ValueError(f"Cannot read {label} as a workbook or Parquet file: {error}") from error


def _one_sheet(
    sheets: dict[Any, pd.DataFrame], label: str, suits: Callable[[pd.DataFrame], bool]
) -> pd.DataFrame:
    tables = {}
    for name, cells in sheets.items():
        with contextlib.suppress(*[ValueError] * (len(sheets) > 1)):  # a sheet of notes
            tables[name] = under_header(cells.set_axis(range(1, len(cells) + 1)), label)
    tables = {name: table for name, table in tables.items() if suits(table)} or tables
    if len(tables) != 1:
        raise ValueError(
            f"{label} has {len(tables) or 'no'} sheets that hold a table. Choose from "
            f"{listed(tables or sheets)} with sheet=."
        )
    return next(iter(tables.values()))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With any index that means something as columns."""
    index = frame.index
    if any(index.names) or index.dtype.kind not in "iu":
        names = [name or "" for name in index.names]
        levels = index.to_frame(index=False).set_axis(names, axis=1)
        levels = levels.loc[:, [name not in frame.columns for name in names]]
        headers = [*levels.columns, *frame.columns]
        frame = pd.concat([levels, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    else:
        headers = list(frame.columns)
    # A pivot leaves the name of its values above those of the stations.
    names = [tidy(header[-1] if isinstance(header, tuple) else header) for header in headers]
    return frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """One under the other, with their columns matched by name in any letter case."""
    if len(frames) == 1:
        return frames[0]
    spellings: dict[str, str] = {}
    for index, frame in enumerate(frames):
        names = [spellings.setdefault(name.casefold(), name) for name in frame.columns]
        frame = frame.set_axis(names, axis=1).dropna(axis=1, how="all")
        if frame.columns.has_duplicates:
            raise ValueError("To join tables, give each of their columns a name of its own.")
        frames[index] = frame
    return pd.concat(frames)

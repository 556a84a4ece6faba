"""Writing results as CSV that a spreadsheet opens as data."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

# Spreadsheets skip white space, and some read full-width signs as the plain ones.
_STARTS_FORMULA = r"(?=[\s\"']*[-=+@\uff1d\uff0b\uff0d\uff20])"
# Under another locale's separator, a cell also starts after a semicolon, a tab or a line break.
_FORMULA = re.compile(rf"(^|[;\t\r\n]){_STARTS_FORMULA}|^(?=[\t\r])")


def as_text(cell: Any) -> Any:
    """Text that could start a formula gets the apostrophe that marks it as text."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """The ``parts`` under one header, in UTF-8 with the mark by which Excel knows it."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for index, part in enumerate(parts):
            texts = [name for name, dtype in part.dtypes.items() if dtype.kind not in "iufbMm"]
            part = part.copy(deep=False)
            for name in texts:
                part[name] = part[name].map({cell: as_text(cell) for cell in part[name].unique()})
            header = index == 0 and [as_text(str(name)) for name in part.columns]
            part.to_csv(file, header=header, index=False, date_format="%Y-%m-%d %H:%M:%S")

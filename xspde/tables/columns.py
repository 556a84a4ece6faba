"""A table's columns. Each distinct cell is read once, however often it appears."""

import collections
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xspde._types import Array
from xspde.labels.conventions import listed
from xspde.tables.headers import MISSING, name_and_units, number_and_units, tidy

# The cells by which a column's kind is judged.
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Column:
    """The row numbered ``lines[i]`` holds ``cells[codes[i]]``, or nothing if its code is -1."""

    header: str
    name: str
    units: str
    cells: Array
    codes: Array
    lines: Array

    @cached_property
    def key(self) -> str:
        """The name in lower case and without accents, to compare with the usual names."""
        bare = re.sub(r"\(.*\)|[\u0300-\u036f]", "", unicodedata.normalize("NFKD", self.name))
        return re.sub(r"[\W_]+", "_", bare.casefold()).strip("_")

    @cached_property
    def texts(self) -> list[str]:
        return [tidy(cell) for cell in self.cells]

    @cached_property
    def sample(self) -> list[str]:
        """Cells from all along the column, without those that stand for a missing value."""
        codes = self.codes[self.codes >= 0]
        cells = self.cells[codes[:: max(1, codes.size // _SAMPLE)]]
        return [text for text in map(tidy, cells) if text.lower() not in MISSING]

    def is_named(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.key))

    def in_rows(self, values: Any, empty: Any = np.nan) -> Array:
        """From a value for each distinct cell to one for each row."""
        values = np.asarray(values, dtype=object if isinstance(empty, str) else None)
        return np.append(values, np.array([empty], dtype=values.dtype))[self.codes]

    def describe(self, is_meant: Array) -> str:
        """The first row that holds one of the cells meant, for a message."""
        row = np.flatnonzero(self.in_rows(is_meant, False))[0]
        return f"{tidy(self.cells[self.codes[row]])!r} in row {self.lines[row]} of {self.header!r}"

    def filled_down(self) -> "Column":
        """If each label is written once for a run of rows, as in merged cells, in all of them."""
        filled = np.flatnonzero(self.codes >= 0)
        is_merged = self.codes[0] >= 0 and filled.size <= 0.6 * self.codes.size
        if not (is_merged and np.diff(self.codes[filled]).all()):
            return self
        runs = np.diff(filled, append=self.codes.size)
        return replace(self, codes=np.repeat(self.codes[filled], runs))

    def select(self, rows: Array) -> "Column":
        codes, lines = self.codes[rows], self.lines[rows]
        is_used = np.bincount(codes + 1, minlength=self.cells.size + 1)[1:] > 0
        renumbered = np.append(np.cumsum(is_used) - 1, -1)[codes]
        return replace(self, cells=self.cells[is_used], codes=renumbered, lines=lines)


def columns_of(frame: pd.DataFrame, label: str, na_values: Collection[Any] = ()) -> list[Column]:
    """Without the rows that are empty, and the columns that have neither a name nor a cell."""
    split = [name_and_units(header) for header in frame.columns]
    names, columns = [name for name, _ in split], []
    for index, (header, (name, units)) in enumerate(zip(frame.columns, split, strict=True)):
        if name and names.count(name) > 1:
            name = re.sub(r"^\W|/", "_", header)
        codes, distinct = pd.factorize(frame.iloc[:, index])
        if isinstance(distinct.dtype, pd.DatetimeTZDtype):
            distinct = distinct.tz_convert(None)
        column = Column(header, name, units, np.asarray(distinct), codes, frame.index.to_numpy())
        column = _with_units_apart(column)
        if na_values:
            column = _without(column, {_as_mark(tidy(value)) for value in na_values})
        if header or column.cells.size:
            columns.append(column)
    named = pd.Index([column.name for column in columns if column.name])
    if named.has_duplicates:
        raise ValueError(f"{label} has two columns named {named[named.duplicated()][0]!r}.")
    is_filled = np.any([column.codes >= 0 for column in columns], axis=0)
    if not is_filled.any():
        raise ValueError(f"{label} has no rows of data.")
    return columns if is_filled.all() else [column.select(is_filled) for column in columns]


def _with_units_apart(column: Column) -> Column:
    """Where most cells end in the same units. Any in other units remain no numbers."""
    if column.cells.dtype.kind != "O" or not column.sample:
        return column
    counts = collections.Counter(number_and_units(text)[1] for text in column.sample)
    units, count = max(counts.items(), key=lambda item: (item[1], bool(item[0])))
    if not units or 2 * count < len(column.sample):
        return column
    parts = zip(column.cells, map(number_and_units, column.texts), strict=True)
    cells = [number if own == units else cell for cell, (number, own) in parts]
    return replace(column, units=units, cells=np.array(cells, dtype=object))


def _as_mark(text: str) -> str | float:
    """What -99.9, "-99.90" and "-99,9" share."""
    plain = text.replace("\u2212", "-").replace(",", ".")
    return float(plain) if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", plain) else text


def _without(column: Column, marks: set[str | float]) -> Column:
    is_mark = np.array([_as_mark(text) in marks for text in column.texts], dtype=bool)
    codes = np.where(column.in_rows(is_mark, False), -1, column.codes)
    return replace(column, codes=codes).select(np.arange(codes.size))


def column_named(columns: Sequence[Column], name: Any, argument: str) -> Column:
    """The column that a user names, in any letter case."""
    wanted = tidy(name)
    for same in (str, str.casefold):
        for column in columns:
            if same(wanted) in (same(column.header), same(column.name)):
                return column
    raise ValueError(
        f"{argument}= names {name!r}, which is not among {listed(c.header for c in columns)}."
    )

"""`open_table`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    import pandas as pd

Table: TypeAlias = "str | PathLike[str] | pd.DataFrame"


def open_table(
    table: "Table | Sequence[Table]",
    positions: "Table | None" = None,
    *,
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    name: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: Any = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> xr.Dataset:
    """Read station observations as a Dataset over ``time`` and ``station``.

    Everything after ``positions`` is detected. Where a table can be read in two ways, the error
    names the argument that settles it.

    Parameters
    ----------
    table
        A CSV, TSV, Excel or Parquet file, a DataFrame, or a list of them to be joined. It may
        have a row for each station and time, a column for each station, or one for each time.
    positions
        A second table, with a row for each station. Its other columns become coordinates.
    time
        The column of times, or a list of columns such as those of the date and the hour.
    station, lon, lat
        The columns of the stations' names, and of their positions in degrees.
    name
        What to call the values of a wide table. By default ``"value"``.
    dayfirst
        Whether 01/02/2024 is in February.
    decimal
        The decimal mark.
    na_values
        A cell, or a list of cells, that stands for a missing value, such as -99.
    sep, encoding
        The separator and the encoding of text files.
    sheet
        The name or number of the sheet of ``table``, if it is a workbook.

    Returns
    -------
    xarray.Dataset
        A variable for each measured column, with the coordinates ``lon`` and ``lat``. Times with
        an offset are in UTC. Reports that share few times or places, as a ship's, lie along
        ``report`` instead.
    """
    from xspde.tables.arranging import as_dataset
    from xspde.tables.columns import columns_of
    from xspde.tables.reports import Stated, read_reports
    from xspde.tables.sources import Format, label_of, read_frame
    from xspde.tables.stations import position_name

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal= is '.' or ',', not {decimal!r}.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst= is True or False, not {dayfirst!r}.")
    if isinstance(na_values, Mapping):
        raise TypeError("na_values= is a cell or a list of cells, which holds for every column.")
    marks = na_values if np.iterable(na_values) and not isinstance(na_values, str) else [na_values]
    marks = [mark for mark in marks if mark is not None]

    def has_positions(frame: "pd.DataFrame") -> bool:
        return any(position_name(header.lower()) for header in frame.columns)

    # One workbook may hold both tables.
    frame = read_frame(
        table, Format(encoding, sep, sheet), lambda one: positions is None or not has_positions(one)
    )
    columns, sites = columns_of(frame, label_of(table), marks), None
    del frame
    if positions is not None:
        frame = read_frame(positions, Format(encoding), has_positions)
        sites = columns_of(frame, label_of(positions), marks)
    stated = Stated(time, station, lon, lat, name, decimal, dayfirst)
    return as_dataset(read_reports(columns, sites, stated))

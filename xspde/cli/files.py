"""Opening netCDF, GRIB, Zarr and tables, one file or several."""

import importlib.util
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xspde.cli.netcdf3 import declared_size
from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.tables.opening import open_table
from xspde.tables.sources import SUFFIXES

_GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb2")
_MARKS = {b"GRIB": "GRIB", b"CDF": "netCDF", b"\x89HDF": "netCDF", b"PAR1": "table"}


def format_of(path: Path) -> str:
    """By its first bytes, or else by its name."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        head = file.read(4)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if head == b"PK\x03\x04" and suffix not in SUFFIXES:
        raise ValueError(f"{path} is a zip archive: unpack it and name a file from inside.")
    named = "table" if suffix in SUFFIXES else "GRIB" if suffix in _GRIB_SUFFIXES else "netCDF"
    return next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), named)


@contextmanager
def reading(what: Any) -> Iterator[None]:
    """Each backend has its own exceptions for a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(
            f"Cannot read {what}: {reason.rstrip('.')}. It may be damaged or cut short."
        ) from error


def open_files(
    paths: Sequence[Path], stack: ExitStack, table: Mapping[str, Any], wanted: Collection[str] = ()
) -> xr.Dataset:
    """``table`` holds arguments of `open_table`. The files stay open as long as ``stack``."""
    kinds = {format_of(path) for path in paths}
    if kinds == {"table"}:
        return open_table(paths[0] if len(paths) == 1 else list(paths), **table)
    if "table" in kinds:
        raise ValueError("Tables cannot be joined with other files. Give one kind.")
    if unused := [name for name, value in table.items() if value is not None and name != "time"]:
        raise ValueError(f"{unused[0]}= is for tables, and {paths[0]} is none.")
    parts = [stack.enter_context(_open(path, wanted)) for path in paths]
    return parts[0] if len(parts) == 1 else _joined([part.chunk(_in_time(part)) for part in parts])


def _open(path: Path, wanted: Collection[str] = ()) -> xr.Dataset:
    kind = format_of(path)
    needed = {"GRIB": ("cfgrib", "cfgrib eccodes"), "Zarr": ("zarr", "zarr")}.get(kind)
    if needed and importlib.util.find_spec(needed[0]) is None:
        raise ValueError(f"Reading {kind} needs {needed[0]}: pip install {needed[1]}.")
    with reading(f"{path} as {kind}"):
        if kind == "GRIB":
            from xspde.cli.grib import open_grib

            return open_grib(path, wanted)
        options: dict[str, Any] = {"engine": "netcdf4"}
        if kind == "Zarr":
            options = {"engine": "zarr", "consolidated": False}
        elif path.suffix == ".gz":
            options = {"engine": "scipy"}
        else:
            _check_size(path)
        # An absolute path is never taken for an address on the network.
        try:
            return xr.open_dataset(path.resolve(), **options)
        except ValueError:  # Such as "months since", which a spatial fit has no need to decode.
            return xr.open_dataset(path.resolve(), decode_times=False, **options)


def _check_size(path: Path) -> None:
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic and (size := path.stat().st_size) < (declared := declared_size(path)):
        raise EOFError(f"it has {size:,} of the {declared:,} bytes that its header declares")


def _in_time(ds: xr.Dataset) -> dict[Any, Any]:
    return {dim: "auto" if cf.is_time_dim(ds, dim, {}) else -1 for dim in ds.dims}


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Files of the same variables continue each other, and others add variables."""
    groups: dict[frozenset, list[xr.Dataset]] = {}
    for part in parts:
        groups.setdefault(frozenset(part.data_vars), []).append(part)
    for names, group in groups.items():
        for name in names:
            if len({cf.spelling(cf.text(part.variables[name], "units")) for part in group}) > 1:
                raise ValueError(f"The files give {name!r} in different units. Convert them.")
    try:
        records = [_continued(group) for group in groups.values()]
        return xr.merge(
            records, join="exact", compat="no_conflicts", combine_attrs="drop_conflicts"
        )
    except ValueError as error:
        raise ValueError(
            f"Cannot join the files, which must share a grid and differ in their times, levels or "
            f"variables: {error}"
        ) from None


def _continued(parts: list[xr.Dataset]) -> xr.Dataset:
    first = parts[0]
    if len(parts) == 1:
        return first
    options: Any = {"join": "exact", "combine_attrs": "drop_conflicts", "coords": "different"}
    options |= {"compat": "equals", "data_vars": "minimal"}
    for name in first.coords:  # Each file may hold one step, as a scalar.
        steps = {part[name].values.item() for part in parts if name in part and not part[name].ndim}
        if len(steps) == len(parts):
            fields = [key for key, variable in first.data_vars.items() if variable.ndim > 1]
            return xr.concat(parts, name, **options | {"data_vars": fields}).sortby(name)
    for dim in first.dims:
        if dim not in first.indexes and cf.is_time_dim(first, dim, {}):  # as in WRF
            return xr.concat(parts, dim, **options)
    joined = xr.combine_by_coords(parts, **options)
    assert isinstance(joined, xr.Dataset)
    return joined


def load_fit(path: Path) -> xr.Dataset:
    with _open(path) as stored, reading(f"the fit {path}"):
        fit = stored.load()
    if "xspde_format_version" not in fit.attrs:
        raise ValueError(f"{path} is not a fit. Give a file that `xspde fit` wrote.")
    with reading(f"the fit {path}"):
        read_recipe(fit)
    return fit

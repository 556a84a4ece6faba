"""Opening netCDF, GRIB, Zarr and tables, one file or several."""

import importlib.util
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xspde.cli.joining import joined
from xspde.cli.netcdf3 import declared_size
from xspde.labels.fit_format import read_recipe
from xspde.tables.opening import open_table
from xspde.tables.sources import SUFFIXES

_GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb2")
_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".he5")
_ZARR_FILES = ("zarr.json", ".zgroup", ".zmetadata")
_MARKS = {b"GRIB": "GRIB", b"CDF": "netCDF", b"\x89HDF": "netCDF", b"PAR1": "table"}


def format_of(path: Path) -> str:
    """By its first bytes, or else by its name."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        if not (path.suffix == ".zarr" or any((path / name).exists() for name in _ZARR_FILES)):
            raise ValueError(f"{path} is a folder, and no Zarr store. Name its files: {path}/*.nc")
        return "Zarr"
    with path.open("rb") as file:
        head = file.read(4)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if head == b"PK\x03\x04" and suffix not in SUFFIXES:
        raise ValueError(f"{path} is a zip archive: unpack it and name a file from inside.")
    named = {"table": SUFFIXES, "GRIB": _GRIB_SUFFIXES, "netCDF": _NETCDF_SUFFIXES}
    kinds = [kind for mark, kind in _MARKS.items() if head.startswith(mark)]
    kinds += [kind for kind, suffixes in named.items() if suffix in suffixes]
    if not kinds:
        raise ValueError(
            f"Cannot read {path}: it is not netCDF, GRIB or Zarr. Convert it, or if it is a table "
            "end its name with .csv."
        )
    return kinds[0]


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
    return parts[0] if len(parts) == 1 else joined(parts)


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


def load_fit(path: Path) -> xr.Dataset:
    with _open(path) as stored, reading(f"the fit {path}"):
        fit = stored.load()
    if "xspde_format_version" not in fit.attrs:
        raise ValueError(f"{path} is not a fit. Give a file that `xspde fit` wrote.")
    with reading(f"the fit {path}"):
        read_recipe(fit)
    return fit

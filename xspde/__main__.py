"""``python -m xspde``: fit the winds in a file, print a summary, and write the fit and a map."""

import argparse
import contextlib
import functools
import importlib.util
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xspde import tutorial
from xspde.labels import conventions as cf
from xspde.labels.fields import field_names
from xspde.labels.space import find_space
from xspde.labels.wind import NoWindError, Wind, find_wind
from xspde.plot.text import value_text
from xspde.status import Status

_LARGEST_EAGER_BYTES = 500e6
_MOST_SLICES_IN_FULL = 12


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warn_once = functools.cache(functools.partial(_say, "warning"))
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            _run(arguments)
        except (OSError, ValueError, TypeError, MemoryError) as error:
            _say(
                "error", f"{error} Here that is --coords X Y." if "coords=" in str(error) else error
            )
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _say(kind: str, message: Any) -> None:
    print(f"xspde: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m xspde",
        description="Fit a Matérn field to u, v and wind speed at every step of a file, print a "
        "summary, and write NAME_fit.nc and NAME_map.png.",
    )
    add = parser.add_argument
    add(
        "file", nargs="?", type=Path, metavar="FILE", help="netCDF or GRIB; default: simulated data"
    )
    add(
        "--out", type=Path, default=Path("xspde-output"), metavar="DIR", help="default: %(default)s"
    )
    add("--variables", nargs="+", metavar="NAME", help="fit these, and not the winds")
    add("--coords", nargs=2, metavar=("X", "Y"), help="the coordinates, if they are not recognised")
    add("--overwrite", action="store_true", help="replace the results of an earlier run")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    source = arguments.file
    if source is not None and not source.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    stem = "tutorial" if source is None else source.stem
    fit_path, map_path = arguments.out / f"{stem}_fit.nc", arguments.out / f"{stem}_map.png"
    for path in (fit_path, map_path):
        _check_destination(path, source, arguments.overwrite)
    coords = arguments.coords and dict(zip("xy", arguments.coords, strict=True))

    with _open(source) as padded_axes:
        ds, names, wind = _choose(padded_axes, arguments.variables, coords)
        space = find_space(ds, names[0], coords)
        arguments.out.mkdir(parents=True, exist_ok=True)
        if not os.access(arguments.out, os.W_OK):
            raise PermissionError(f"Cannot write in {arguments.out}: choose another --out.")
        print(f"Fitting {', '.join(map(str, names))} in {source or 'simulated tutorial data'}")
        fit = _computed(ds.spde.fit(names, coords=coords))
        first = _first_slice(fit)
        print(_report(fit, first))
        _write(fit_path, fit.to_netcdf, source, arguments.overwrite)

        mapped = names[:1] if wind is None else [wind.u, wind.v]
        selection = {dim: i for dim, i in first.items() if dim not in space.dims}
        chosen = fit.isel(selection).sel(variable=[str(name) for name in mapped])
        prediction = ds.isel(selection).spde.predict(chosen).compute()
        figure = _map(ds.isel(selection), prediction, mapped, coords)
        _write(map_path, lambda path: figure.savefig(path, dpi=150), source, arguments.overwrite)


def _check_destination(path: Path, source: Path | None, overwrite: bool) -> None:
    if path.parent.exists() and not path.parent.is_dir():
        raise NotADirectoryError(f"--out takes a directory, but {path.parent} is a file.")
    if source is not None and path.exists() and path.samefile(source):
        raise FileExistsError(f"{path} is the input itself: choose another --out.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it, or another --out.")


def _write(path: Path, save: Callable[[Path], Any], source: Path | None, overwrite: bool) -> None:
    """Write beside ``path`` and then rename, so that a failure leaves no half-written file."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".xspde-") as folder:
        draft = Path(folder) / path.name
        save(draft)
        _check_destination(path, source, overwrite)  # Another run may have finished meanwhile.
        draft.replace(path)
    print(f"Wrote {path}")


def _open(source: Path | None) -> xr.Dataset:
    if source is None:
        return tutorial.era5_like()
    head = b""
    if source.is_file():
        with source.open("rb") as file:
            head = file.read(4)
    if head == b"PK\x03\x04":
        raise ValueError(f"{source} is a zip archive: unpack it and name a file from inside.")
    options: dict[str, Any] = {}
    if head == b"GRIB" or source.suffix.lower() in (".grib", ".grib2", ".grb", ".grb2"):
        if importlib.util.find_spec("cfgrib") is None:
            raise ValueError("Reading GRIB needs cfgrib: pip install cfgrib eccodes.")
        options = {"engine": "cfgrib", "indexpath": "", "decode_timedelta": True}
    try:
        try:
            ds = xr.open_dataset(source, **options)
        except ValueError:  # Such as "months since", which a spatial fit has no need to decode.
            ds = xr.open_dataset(source, decode_times=False, **options)
    except Exception as error:  # Each backend has its own exceptions.
        reason = str(error).split(". ")[0]
        raise ValueError(f"Cannot read {source} as netCDF or GRIB: {reason}") from error
    if ds.nbytes <= _LARGEST_EAGER_BYTES:
        return ds
    chunked = ds.chunk({dim: "auto" for dim in ds.dims if cf.is_time_dim(ds, dim, {})})
    chunked.set_close(ds.close)
    return chunked


def _choose(
    ds: xr.Dataset, variables: list[str] | None, coords: Any
) -> tuple[xr.Dataset, list[Hashable], Wind | None]:
    """The data, the names to fit, and the wind components among them."""
    if variables is not None:
        if "wind_speed" in variables and "wind_speed" not in ds:
            others = [name for name in variables if name in ds]
            try:
                wind = find_wind(ds[others])
            except NoWindError:
                wind = find_wind(ds)
            ds = ds.spde.assign_wind_speed(wind.u, wind.v)
        names = field_names(ds, variables, coords)
        with contextlib.suppress(ValueError):
            return ds, names, find_wind(ds[names])
        return ds, names, None
    try:
        wind = find_wind(ds)
    except NoWindError:
        names = field_names(ds, None, coords)
        if len(names) == 1:
            return ds, names, None
        raise ValueError(
            f"Found no pair of wind components. Choose from {cf.listed(names)} with --variables, "
            f"as in --variables {names[0]}"
        ) from None
    except ValueError as error:
        reason = str(error).split(". ")[0]
        raise ValueError(f"{reason}. Name those to fit with --variables.") from None
    if "wind_speed" not in ds:
        ds = ds.spde.assign_wind_speed(wind.u, wind.v)
    return ds, [wind.u, wind.v, "wind_speed"], wind


def _computed(fit: xr.Dataset) -> xr.Dataset:
    if not (fit.chunks and sys.stderr.isatty()):
        return fit.compute()
    from tqdm.dask import TqdmCallback

    with TqdmCallback(desc="fitting"):
        return fit.compute()


def _first_slice(fit: xr.Dataset) -> dict[Hashable, int]:
    """The first slice in which the most variables have an estimate."""
    estimated = fit["range"].notnull().sum("variable")
    index = np.unravel_index(estimated.values.argmax(), estimated.shape)
    return dict(zip(estimated.dims, map(int, index), strict=True))


def _report(fit: xr.Dataset, first: dict[Hashable, int]) -> str:
    status = fit["status"]
    is_short = status.size <= _MOST_SLICES_IN_FULL or not first
    table = (fit if is_short else fit.isel(first)).spde.summary()
    lines = ["", table.to_string(float_format="{:.4g}".format), ""]
    if not is_short:
        where = ", ".join(value_text(fit[dim][i]) for dim, i in first.items())
        ranges = fit["range"].to_series().groupby("variable", sort=False).describe()
        lines.insert(1, f"At {where}:")
        lines += [
            f"Range [{fit['range'].attrs.get('units', '')}] over all slices:",
            ranges[["min", "50%", "max"]]
            .rename(columns={"50%": "median"})
            .to_string(float_format="{:.4g}".format),
            "",
        ]
    for code, count in zip(*np.unique(status.values, return_counts=True), strict=True):
        lines.append(
            f"Status {code} ({Status(code).name.lower()}): {count} of {status.size} slices"
        )
    return "\n".join(lines)


def _map(data: xr.Dataset, prediction: xr.Dataset, names: list[Hashable], coords: Any) -> Any:
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    if len(names) == 2:
        figure = prediction.spde.plot.wind(*names, coords=coords).figure
    else:
        figure = data.spde.plot.compare(prediction, names[0], coords=coords)
    plt.close(figure)
    return figure


if __name__ == "__main__":
    sys.exit(main())

"""Writing a command's files, all of them or none."""

import contextlib
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xspde.labels import conventions as cf

_ROWS_AT_A_TIME = 500_000


class Outputs:
    """Files are drafted in a hidden folder beside their places, and moved when all are done."""

    def __init__(
        self, folder: Path, names: Sequence[str], inputs: Sequence[Path], overwrite: bool
    ) -> None:
        self._folder, self._inputs, self._overwrite = folder, inputs, overwrite
        self._written: list[str] = []
        for name in names:
            self._check(folder / name)

    def _check(self, path: Path) -> None:
        if path.parent.exists() and not path.parent.is_dir():
            raise NotADirectoryError(f"--out takes a directory, but {path.parent} is a file.")
        for source in (source for source in self._inputs if source.exists()):
            if (
                path.exists() and path.samefile(source)
            ) or source.resolve() in path.resolve().parents:
                raise FileExistsError(f"{path} is the input itself: choose another --out.")
        if os.path.lexists(path) and not self._overwrite:
            raise FileExistsError(
                f"{path} exists. Pass --overwrite to replace it, or another --out."
            )

    @contextlib.contextmanager
    def drafting(self) -> Iterator[None]:
        made = [folder for folder in (self._folder, *self._folder.parents) if not folder.exists()]
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self._folder, os.W_OK):
                raise PermissionError(f"Cannot write in {self._folder}: choose another --out.")
            with tempfile.TemporaryDirectory(dir=self._folder, prefix=".xspde-") as drafts:
                self._drafts = Path(drafts)
                yield
                for name in self._written:
                    self._check(self._folder / name)  # Another run may have finished meanwhile.
                for name in self._written:
                    (self._drafts / name).replace(self._folder / name)
                    print(f"Wrote {self._folder / name}")
        finally:
            for folder in made:
                with contextlib.suppress(OSError):
                    folder.rmdir()  # only if nothing was written

    def write(self, name: str, save: Callable[[Path], Any], keep: bool = True) -> Path:
        """Have ``save`` write the draft, and give its path."""
        draft = self._drafts / name
        try:
            save(draft)
        except (OSError, RuntimeError) as error:
            # netCDF fails again when it lets go of the file.
            sys.unraisablehook = lambda _: None
            free = shutil.disk_usage(self._drafts).free / 1e6
            raise OSError(
                f"Cannot write {self._folder / name}: {getattr(error, 'strerror', None) or error}. "
                f"The disk ({free:,.0f} MB free) or a quota may be full, or an input damaged."
            ) from None
        self._written += [name] * keep
        return draft


def progress(result: xr.Dataset, verb: str) -> contextlib.AbstractContextManager:
    """A bar for lazy work. Work in memory has the library's own."""
    if not result.chunks:
        return contextlib.nullcontext()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc=verb, unit="task", mininterval=1.0, leave=False)


def as_rows(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A row for each time and place, some at a time."""
    widest = max(result.data_vars.values(), key=lambda field: field.ndim)
    unwanted = [
        name
        for name, variable in result.variables.items()
        if cf.is_grid_mapping(variable) or not set(variable.dims) <= set(widest.dims)
    ]
    result, first = result.drop_vars(unwanted), widest.dims[0]
    count = max(1, _ROWS_AT_A_TIME // math.prod(widest.shape[1:]))
    bare = [dim for dim in widest.dims if dim not in result.coords]
    result = result.assign_coords({dim: range(result.sizes[dim]) for dim in bare})
    for start in range(0, result.sizes[first], count):
        part = result.isel({first: slice(start, start + count)})
        rows = part.to_dataframe(widest.dims).reset_index()
        yield rows[[*dict.fromkeys([*widest.dims, *result.coords]), *result.data_vars]]

"""From the arguments to the data and the model that a command works on."""

import math
from argparse import Namespace
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde import tutorial
from xspde.cli import selection
from xspde.cli.arguments import MODEL_OPTIONS, TABLE_OPTIONS
from xspde.cli.files import format_of, load_fit, open_files, reading
from xspde.cli.joining import chunked_in_time
from xspde.cli.statements import read_statement
from xspde.cli.variables import SPEED, choose
from xspde.families.base import Family
from xspde.families.registry import family_of
from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.labels.long_tables import as_maps, without_ragged_arrays
from xspde.labels.positions import MovingPositionsError, NoPositionsError
from xspde.labels.reading import as_declared
from xspde.labels.space import Space, find_space
from xspde.labels.time import Time, find_time
from xspde.models.base import Likelihood, Model
from xspde.models.matern import Matern
from xspde.status import warn

# Larger data or results are worked on in chunks, of about the second size.
LARGEST_EAGER_BYTES = 500e6
_CHUNK_BYTES = 50e6
# A list of more positions is an unstructured grid.
_MOST_STATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Job:
    """``options`` are the stated arguments of `fit`. A model of time alone needs no ``space``."""

    data: xr.Dataset
    names: list[Hashable]
    coords: dict[str, Hashable]
    options: dict[str, Any]
    stored: xr.Dataset | None
    space: Space | None
    region: xr.Variable | None

    @property
    def is_stations(self) -> bool:
        space = self.space
        if space is None or space.pair.y is None or len(space.dims) > 1:
            return False
        if set(space.pair.names) & set(space.dims):  # one row or column of a grid
            return False
        has_cells = bool(cf.text(self.data.variables[space.pair.x], "bounds"))
        return not has_cells and space.sites.size <= _MOST_STATIONS

    @property
    def time(self) -> Time:
        return find_time(self.data, self.names[0], self.coords)

    def coords_in(self, ds: xr.Dataset) -> dict[str, Hashable]:
        """Those of the stated coordinates that a target or a result also has."""
        return {key: name for key, name in self.coords.items() if name in ds.variables}

    def space_in(self, ds: xr.Dataset, name: Hashable = None) -> Space:
        return _first_space(ds, name, self.coords_in(ds))

    def streamed(self, sites: int = 0) -> xr.Dataset:
        """The data, in chunks of slices if they, or results at so many ``sites``, are large."""
        ds, field = self.data, self.data[self.names[0]]
        whole = self.space.dims if self.space else ()
        loop = {dim: size for dim, size in field.sizes.items() if dim not in whole}
        each = 8 * len(self.names) * max(2 * sites, field.size // math.prod(loop.values()))
        if each * math.prod(loop.values()) <= LARGEST_EAGER_BYTES:
            return ds
        room, chunks = _CHUNK_BYTES / each, dict.fromkeys(whole, -1)
        for dim in sorted(loop, key=lambda dim: cf.is_time_dim(ds, dim, self.coords)):
            chunks[dim] = int(np.clip(room, 1, loop[dim]))
            room /= chunks[dim]
        return ds.chunk(chunks)


def read_job(arguments: Namespace, stack: ExitStack) -> Job:
    options = {k: v for k in MODEL_OPTIONS if (v := getattr(arguments, k)) is not None}
    for key, kind in (("model", Model), ("likelihood", Likelihood)):
        if key in options:
            options[key] = read_statement(options[key], kind)
    stated, stored = arguments.variables, None
    coords = dict(zip("xy", arguments.coords or (), strict=False))
    model, inputs = options.get("model") or Matern(), options.get("covariates", [])
    likelihood = options.get("likelihood")
    if arguments.fit is not None:
        if options:
            raise ValueError(f"A fit remembers its {next(iter(options))}. Leave that or --fit out.")
        stored = load_fit(arguments.fit)
        recipe, fitted = read_recipe(stored), np.atleast_1d(stored["variable"].values).tolist()
        if lacking := [name for name in stated or () if name not in fitted]:
            raise ValueError(f"{arguments.fit} is a fit of {fitted}, not of {lacking[0]!r}.")
        stored = stored.sel(variable=stated) if stated and len(fitted) > 1 else stored
        stated, coords = stated or fitted, coords or dict(recipe.coords or {})
        model, likelihood, inputs = recipe.model, recipe.likelihood, recipe.covariates
    companions = [likelihood and likelihood.companion, arguments.blocks]
    inputs = [*inputs, *model.inputs, *(name for name in companions if isinstance(name, str))]

    ds = _opened(arguments, stack, [*stated, *inputs] if stated else [])
    if arguments.time and format_of(arguments.files[0]) != "table":
        if len(arguments.time) > 1:
            raise ValueError("--time takes one coordinate, unless the data are a table.")
        coords["time"] = arguments.time[0]
    family = family_of(model)
    ds, names, space = _located(ds, stated, coords, family, arguments)
    if arguments.every:
        ds = selection.every(ds, find_time(ds, names[0], coords), arguments.every)
    for dim, size in () if stored is None else stored["status"].sizes.items():
        if size < ds.sizes.get(dim, 0):
            warn(
                f"{arguments.fit} covers only {size} of the {ds.sizes[dim]} values of {dim!r}, and "
                f"so do the results. A fit that is made with --pool {dim} holds for them all."
            )
    region = ds.variables.get(selection.REGION)
    ds = selection.within(ds.drop_vars(selection.REGION, errors="ignore"), names, region)
    job = Job(ds, names, coords, options, stored, space, region)
    if job.streamed() is ds:  # Reading now tells a damaged file from any later fault.
        used = ds[[name for name in dict.fromkeys([*names, *inputs]) if name in ds.variables]]
        with reading(", ".join(map(str, arguments.files))):
            loaded = used.compute()
        ds = ds.assign_coords(loaded.coords).assign(loaded.data_vars)
    return replace(job, data=ds)


def _opened(arguments: Namespace, stack: ExitStack, wanted: list[str]) -> xr.Dataset:
    if not arguments.files:
        return tutorial.era5_like()
    table = {key: getattr(arguments, key) for key in (*TABLE_OPTIONS, "positions")}
    if arguments.positions is not None:
        format_of(arguments.positions)
    ds = open_files(arguments.files, stack, table, wanted)
    # Derived winds then stay lazy. Several files are chunked already.
    if ds.nbytes > LARGEST_EAGER_BYTES and len(arguments.files) == 1:
        ds = chunked_in_time(ds)
    with reading(", ".join(map(str, arguments.files))):
        ds = ds.assign_coords(ds.coords.to_dataset().compute().coords)
    ds = without_ragged_arrays(as_declared(ds))
    for text in arguments.select or ():
        ds = selection.select(ds, text)
    return ds


def _located(
    ds: xr.Dataset, stated: Any, coords: cf.Coords, family: type[Family], arguments: Namespace
) -> tuple[xr.Dataset, list[Hashable], Space | None]:
    try:
        ds, names = choose(ds, stated, coords, turns=arguments.command is not None)
    except NoPositionsError as error:
        raise _with_cure(error, arguments) from None
    if stated is None and family.components > 1:
        names = [name for name in names if name != SPEED]
    if "space" not in family.spans:
        return ds, names, None
    if "time" not in family.spans:
        ds = as_maps(ds, names, coords)
    try:
        return ds, names, _first_space(ds, names[0], coords)
    except ValueError as error:
        raise _with_cure(error, arguments) from None


def _first_space(ds: xr.Dataset, name: Hashable, coords: cf.Coords) -> Space:
    try:
        return find_space(ds, name, coords)
    except MovingPositionsError as error:
        return find_space(ds.isel({error.dim: 0}), name, coords)


def _with_cure(error: ValueError, arguments: Namespace) -> ValueError:
    """The library's own cures for missing positions need Python."""
    cause = str(error).partition(" Name them with coords={'x': ...")[0]
    is_table = arguments.files and format_of(arguments.files[0]) == "table"
    cure = "give --positions TABLE." if is_table else "--coords X Y names positions."
    return ValueError(f"{cause} Here, {cure}")

"""What each command does."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xspde.cli.files import open_files
from xspde.cli.grids import grid_around
from xspde.cli.job import Job, read_job
from xspde.cli.outputs import Outputs, as_rows, progress
from xspde.cli.selection import seconds_in, within
from xspde.cli.summaries import SCORES, fit_summary, score_summary
from xspde.families.registry import family_of
from xspde.labels.fit_format import read_recipe
from xspde.labels.reading import as_declared
from xspde.matern.multiscale.fit import FEWEST_CELLS
from xspde.models.advection import AdvectionDiffusion
from xspde.models.heat import Heat
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern
from xspde.status import warn
from xspde.tables.writing import write_csv

_RESULTS = {"fit": "fit", "predict": "prediction", "smooth": "smoothed", "validate": "validation"}


def run(arguments: Namespace) -> None:
    command = arguments.command
    if command is None:
        arguments.files = [arguments.file] if arguments.file else []
    name = arguments.files[0].stem if arguments.files else "tutorial"
    stem = f"{name}_{_RESULTS[command or 'fit']}"
    only_fits = command in (None, "fit")
    fit_name = f"{stem}.nc" if only_fits else f"{stem}_fit.nc"
    picture = f"{stem}.png" if command else f"{name}_map.png"
    planned = [picture, f"{stem}.{'csv' if arguments.csv else 'nc'}"]
    planned += [fit_name] * (arguments.fit is None)
    inputs = [*arguments.files, *filter(None, (arguments.positions, arguments.fit, arguments.at))]
    outputs = Outputs(arguments.out, planned, inputs, arguments.overwrite)

    with ExitStack() as stack:
        job = read_job(arguments, stack)
        at = _target(job, arguments, stack)
        times = arguments.step and _times(job, arguments.step)
        source = ", ".join(map(str, arguments.files[:3])) + ", ..." * (len(arguments.files) > 3)
        # The drafts are closed before they are moved.
        with outputs.drafting(), ExitStack() as drafts:
            fit, result = job.stored, None
            if fit is None and (command != "smooth" or _smoothing_needs_a_fit(job, at)):
                names = ", ".join(map(str, job.names))
                print(f"Fitting {names} in {source or 'simulated tutorial data'}")
                fit = _fitted(job, command)
                print(fit_summary(fit))
                outputs.write(fit_name, fit.to_netcdf)
            if only_fits and fit is not None and arguments.csv:
                table = fit.spde.summary().reset_index()
                outputs.write(f"{stem}.csv", functools.partial(write_csv, [table]))
            if not only_fits:
                result = _result(job, fit, at, times, arguments)
                if at is None:
                    result = within(result, result.data_vars, job.region)
                result = _saved(result, stem, outputs, drafts, arguments)
            if command == "validate" and result is not None:
                print(score_summary(result))
            _draw(job, fit, result, command, functools.partial(outputs.write, picture))


def _fitted(job: Job, command: str | None) -> xr.Dataset:
    options = dict(job.options)
    if command == "smooth" and "model" not in options:
        options["model"] = Heat() if job.is_stations else AdvectionDiffusion()
    if command == "smooth":
        family_of(options["model"], "smooth")
    elif command and "method" not in options and _suits_multiscale(job):
        options["method"] = "multiscale"
        print(
            "Using --method multiscale, so that the range describes the weather and not the grid. "
            "For the plain likelihood, give --method bayes."
        )
    fit = job.streamed().spde.fit(job.names, coords=job.coords or None, **options)
    with progress(fit, "fit"):
        return fit.compute()


def _suits_multiscale(job: Job) -> bool:
    """On a grid, for a field that is alike everywhere, under Gaussian noise of one sd."""
    model, noise = job.options.get("model", Matern()), job.options.get("likelihood", Gaussian())
    is_plain = isinstance(noise, Gaussian) and not isinstance(noise.noise_sd, str)
    is_plain &= not model.inputs and getattr(model, "boundary", None) == Matern().boundary
    space = job.space
    is_grid = space is not None and len(space.dims) > 1 and space.sites.size >= FEWEST_CELLS
    return is_grid and is_plain and "multiscale" in family_of(model).supports


def _smoothing_needs_a_fit(job: Job, at: xr.Dataset | None) -> bool:
    """Otherwise `smooth` estimates the parameters in the same pass over the data."""
    return job.is_stations or at is not None or bool(job.options.keys() - {"model", "transform"})


def _target(job: Job, arguments: Namespace, stack: ExitStack) -> xr.Dataset | None:
    """Where results are wanted, or None for the data's own places."""
    recipe = None if job.stored is None else read_recipe(job.stored)
    model = recipe.model if recipe else job.options.get("model", Matern())
    inputs = [*(recipe.covariates if recipe else job.options.get("covariates", [])), *model.inputs]
    if arguments.at is not None:
        return _places_in(arguments.at, job, inputs, stack)
    if inputs and arguments.resolution:
        raise ValueError(f"A new grid has no {inputs[0]!r}. Give --at a file that holds it.")
    is_mapped = arguments.command == "predict" and job.is_stations and not inputs
    if not (arguments.resolution or is_mapped):
        return None
    if job.space is None:
        raise ValueError("--resolution needs a model that spans space.")
    return grid_around(job.space, arguments.resolution, job.is_stations)


def _places_in(path: Path, job: Job, inputs: list[str], stack: ExitStack) -> xr.Dataset:
    """A file's positions, and the ``inputs`` of the model that it holds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its other values do not matter.
        other = as_declared(open_files([path], stack, {}))
    try:
        space = job.space_in(other, job.names[0] if job.names[0] in other else None)
    except ValueError as error:
        raise ValueError(f"In --at {path}: {error}") from None
    given = {name: other[name] for name in inputs if name in other.data_vars}
    return xr.Dataset(given, space.carried(other))


def _times(job: Job, step: str) -> Any:
    time, seconds = job.time, seconds_in(step, "--step")
    values = time.coordinate.values
    offsets = np.arange(0, np.ptp(time.values) + seconds / 1e6, seconds)
    if values.dtype.kind in "Mm":
        return values.min() + (offsets * 1e3).astype("m8[ms]")
    if values.dtype.kind == "O":
        return values.min() + (offsets * 1e3).astype("m8[ms]").astype(object)
    if not time.in_seconds:
        raise ValueError(f"--step needs times with a unit, and {time.name!r} has none.")
    return values.min() + offsets * np.ptp(values) / np.ptp(time.values)


def _result(
    job: Job, fit: xr.Dataset | None, at: xr.Dataset | None, times: Any, arguments: Namespace
) -> xr.Dataset:
    space = job.space if at is None else job.space_in(at)
    verbs, coords = job.streamed(space.sites.size if space else 0).spde, job.coords or None
    if arguments.command == "validate":
        return verbs.cross_validate(fit, blocks=arguments.blocks, coords=coords)
    if arguments.command == "smooth" and at is None:
        model = job.options if fit is None else {"fit": fit}
        return verbs.smooth(job.names, times=times, coords=coords, **model)
    if arguments.command == "smooth":
        family_of(read_recipe(fit).model, "smooth")
    if at is not None and times is not None:
        at = at.assign_coords({job.time.name: times})
    return verbs.predict(fit, at=at, coords=coords)


def _saved(
    result: xr.Dataset, stem: str, outputs: Outputs, drafts: ExitStack, arguments: Namespace
) -> xr.Dataset:
    """Write the result, and give it in a form that need not be computed again."""
    if result.chunks or not arguments.csv:
        with progress(result, arguments.command):
            draft = outputs.write(f"{stem}.nc", result.to_netcdf, keep=not arguments.csv)
        if result.chunks:
            result = drafts.enter_context(xr.open_dataset(draft))
    if arguments.csv:
        fields = result
        if arguments.command == "validate":
            fields = result.drop_vars([*SCORES, "variable"])
        outputs.write(f"{stem}.csv", functools.partial(write_csv, as_rows(fields)))
    return result


def _draw(
    job: Job,
    fit: xr.Dataset | None,
    result: xr.Dataset | None,
    command: str | None,
    write: Callable[..., Any],
) -> None:
    import matplotlib.pyplot as plt

    from xspde.cli import pictures

    plt.switch_backend("Agg")
    is_mapped = result is not None and command != "validate"
    if job.is_stations and result is not None:
        is_mapped &= not set(job.data[job.names[0]].dims) <= set(result[job.names[0]].dims)
    try:
        if result is not None and (is_mapped or fit is None):
            figure = pictures.maps(job, pictures.rows_of(job, result, fit))
        else:
            assert fit is not None
            row = pictures.first_row(job, fit)
            if command is None and not job.is_stations:
                figure = pictures.beside_data(job, row)
            else:
                figure = pictures.maps(job, [row], result if command == "validate" else None)
    except ValueError as error:  # The numbers are worth having without it.
        warn(f"There is no picture: {error}")
        return
    try:
        write(lambda path: figure.savefig(path, dpi=150))
    finally:
        plt.close(figure)

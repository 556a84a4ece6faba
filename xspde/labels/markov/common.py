"""What the verbs of models that span time do alike."""

import math
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspde.inference.summaries import SUMMARY_SIZE
from xspde.labels import conventions as cf
from xspde.labels.fit_format import Described, Recipe, build_fit
from xspde.labels.tasks import StatusReport
from xspde.labels.time import NoTimeError, Time, find_time
from xspde.models.base import Likelihood, Model, Parameter
from xspde.models.likelihoods import Gaussian
from xspde.priors import LogNormalKappa, LogNormalTau, Uniform


def time_axes(ds: xr.Dataset, names: Sequence[Hashable], coords: Any) -> dict[Hashable, Time]:
    """The time of each variable. One with none, such as a height, is left out with a warning."""
    times, failure = {}, None
    for name in names:
        try:
            times[name] = find_time(ds, name, coords)
        except NoTimeError as error:
            failure = failure or error
    if failure and not times:
        raise failure
    if failure:
        timeless = cf.listed(name for name in names if name not in times)
        cf.warn(f"Left out {timeless}, for want of a time dimension.")
    for time in times.values():
        if not np.isfinite(time.values).all():
            raise ValueError(f"{time.name!r} holds an infinite time: drop that step first.")
    return times


def check_request(model: Model, likelihood: Likelihood, **positive: Parameter) -> Parameter:
    """The statement of the noise, once it and the ``positive`` parameters have usable priors."""
    if not isinstance(likelihood, Gaussian):
        raise ValueError(f"{type(model).__name__} takes only the Gaussian likelihood. Use Matern.")
    for name, prior in (positive | {"noise_sd": likelihood.noise_sd}).items():
        if isinstance(prior, LogNormalKappa | LogNormalTau):
            raise ValueError(f"{type(prior).__name__} is a prior for Matern only. Use LogNormal.")
        if isinstance(prior, Uniform) and prior.high <= 0:
            raise ValueError(f"{prior} leaves {name} no positive value. Raise its bounds.")
    assert not isinstance(likelihood.noise_sd, str)  # the accessor has refused a name
    return likelihood.noise_sd


def assemble_fit(
    ds: xr.Dataset,
    packed: Mapping[Hashable, xr.Variable],
    parameters: Sequence[Described],
    recipe: Recipe,
    report: StatusReport,
    spanned: Sequence[Hashable] = (),
) -> xr.Dataset:
    """The fit, from rows of a status, a log evidence and each parameter's summary."""
    results = {}
    for name, rows in packed.items():
        summary = rows.data[..., 2:].reshape(*rows.shape[:-1], len(parameters), SUMMARY_SIZE)
        results[name] = {
            "status": rows[..., 0],
            "log_evidence": rows[..., 1],
            "summary": xr.Variable((*rows.dims[:-1], "parameter", "summary"), summary),
        }
    if all(rows.chunks is None for rows in packed.values()):
        report(np.concatenate([rows.values[..., 0].ravel() for rows in packed.values()]), packed)
    return build_fit(ds, results, parameters, recipe, spanned=spanned)


def stored_values(fit: xr.Dataset, names: Sequence[str]) -> xr.Variable:
    """The status and then the named parameters' medians, along ``parameter``."""
    if lost := [name for name in names if name not in fit.variables]:
        raise ValueError(f"This fit has lost {lost}. Keep all its variables.")
    columns = [fit.variables[name].astype(float) for name in ("status", *names)]
    return xr.Variable.concat(columns, "parameter")


def slice_seeds(seed: int, name: Hashable, loop: Mapping[Hashable, int]) -> xr.Variable:
    """Three numbers for each slice, along ``seed``, that do not depend on the chunks."""
    seeds = np.empty((math.prod(loop.values()), 3), dtype=np.int64)
    seeds[:, :2], seeds[:, 2] = (seed, zlib.crc32(str(name).encode())), np.arange(len(seeds))
    return xr.Variable((*loop, "seed"), seeds.reshape(*loop.values(), 3))


def lazy_like(seeds: xr.Variable, variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None:
        return seeds
    return seeds.chunk({dim: variable.chunksizes[dim] for dim in seeds.dims[:-1]})


def time_coordinate(time: Time, times: Any) -> xr.Variable:
    return xr.Variable(time.dim, time.labels(times), time.coordinate.attrs)

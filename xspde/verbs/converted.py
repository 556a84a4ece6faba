"""The warning that data were converted to other units after they were fitted.

Arithmetic keeps or drops the attribute ``units``, so only the values can tell.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.report import WarnsOnce
from xspde.families.base import Family
from xspde.inference.screening import screen
from xspde.inference.transforms import TRANSFORMS
from xspde.models.likelihoods import ADDITIVE

# In sds: beyond any weather, but less than 273 K is for a global map of temperature.
_FAR = 8.0
# A factor on the sd: beyond any change of season, but less than from hPa to Pa.
_WIDER = 30.0
_SAMPLE = 4096


def warning_of_conversion(
    family: Family, data: xr.Dataset, fits: Sequence[xr.Dataset]
) -> xr.Dataset:
    """``data``. If they are lazy, they warn from their first affected chunk."""
    recipe, once, watched = family.recipe, WarnsOnce(), {}
    is_plain = isinstance(recipe.likelihood, ADDITIVE) and not (recipe.covariates or family.inputs)
    # A multiscale pool takes each slice's mean from that slice, so a shift does it no harm.
    far = np.inf if recipe.method == "multiscale" and recipe.options["pool"] else _FAR
    for name, fit in zip(family.names, fits, strict=True):
        if not is_plain or str(name) in recipe.options.get("directions", ()):
            continue
        keys = [key for key in family.stated if key == "sigma" or key.endswith("_sd")]
        parts = [fit.variables.get(key) for key in ("intercept", *keys)]
        # A lazy fit is most likely of these very data, and not worth a computation.
        if "sigma" not in keys or any(part is None or part.chunks is not None for part in parts):
            continue
        intercepts, *sds = (fit[key].values for key in ("intercept", *keys))
        sd = np.sqrt(np.nansum(np.square(sds), axis=0)).max(initial=0)
        if not (np.isfinite(intercepts).any() and sd > 0):
            continue
        means = np.nanmin(intercepts), np.nanmax(intercepts)
        check = partial(_check, once, name, means, sd, far, recipe.options.get("transform"))
        own = data.variables[name]
        if own.chunks is None:
            check(own.isel({d: -1 for d in own.dims if d not in family.places.site_sizes}).values)
        else:
            watched[name] = own.copy(False, own.data.map_blocks(check, meta=own.data._meta))
    return data.assign(watched) if watched else data


def _check(
    once: WarnsOnce,
    name: Hashable,
    means: tuple[float, float],
    sd: float,
    far: float,
    transform: str | None,
    values: Array,
) -> Array:
    sample = screen(values.flat[:: max(values.size // _SAMPLE, 1)])[0]
    if (sample := sample[np.isfinite(sample)]).size == 0:
        return values
    if transform is not None:
        sample = sample[TRANSFORMS[transform].is_possible(sample)]
        if sample.size == 0:
            return values
        sample = TRANSFORMS[transform].forward(sample)
    # Percentiles, since outliers have a warning of their own.
    low, median, high = np.percentile(sample, [16, 50, 84], method="nearest")
    spread, distance = (high - low) / 2, abs(median - np.clip(median, *means))
    if distance > far * max(sd, spread) or spread > _WIDER * (sd + np.ptp(means)):
        what = f"{transform}({name})" if transform else repr(name)
        once.warn(
            f"{what} is {median:.3g} ± {spread:.2g} here, but the fit is for "
            f"{np.clip(median, *means):.3g} ± {sd:.2g}, so the result may be far out. If you "
            "converted the units after fitting, fit again or convert the result instead."
        )
    return values

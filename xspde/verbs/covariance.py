"""Evaluating a model's covariance or spectral density on numbers, arrays or DataArrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.models.stationary import Stationary
from xspde.stationary.spectra import spectrum_of


def evaluate(model: Stationary, name: str, **arguments: Any) -> Any:
    given = {key: value for key, value in arguments.items() if value is not None}
    spectrum = spectrum_of(model, 2 if {"y", "ky"} & set(given) else 1)
    function: Callable[..., Array] = (
        spectrum.covariance_at if name == "covariance" else spectrum.density_at
    )

    def apply(*values: Any) -> Any:
        arrays = np.broadcast_arrays(*map(_as_numbers, values))
        known = np.all(np.isfinite(arrays), axis=0)
        out = np.full(known.shape, np.nan)
        if known.any():
            out[known] = function(**{key: a[known] for key, a in zip(given, arrays, strict=True)})
        return out[()]

    if not any(isinstance(value, xr.DataArray) for value in given.values()):
        return apply(*given.values())
    return xr.apply_ufunc(apply, *given.values(), dask="allowed", keep_attrs=False).rename(name)


def _as_numbers(value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind == "M":
        raise TypeError("A lag is a difference of times, not a date. Subtract the first time.")
    if array.dtype.kind in "mOU":
        seconds = pd.to_timedelta(array.ravel()).total_seconds()
        return seconds.to_numpy().reshape(array.shape)
    return array.astype(float)

"""The warning that a quantity which cannot be negative came out so."""

import re
from collections.abc import Hashable
from functools import partial

import xarray as xr

from xspde._types import Array
from xspde.execution.report import WarnsOnce
from xspde.inference.transforms import ROUNDING
from xspde.labels import conventions as cf

_NAMES = r"pr|prc|prsn|tp|cp|lsp|precip\w*|prcp|prate|rain\w*|ws|wspd|sfcwind|si10|spd|wind_speed"
_QUANTITIES = (
    r"precipitation|rainfall|snowfall|\brain\b|\bspeed\b|\bgusts?\b|concentration|mixing ratio"
    r"|(specific|relative) humidity|(area|mass|mole) fraction|cloud cover|(snow|optical) depth"
    r"|(snow|ice|optical) thickness|wave.* height|significant height|salinity|chlorophyll"
)
_SIGNED = (
    r"anomal|tendency|change|difference|bias|trend|minus|\blog"
    r"|component|\b[uvwxy]\b|ward\b|zonal|meridional|vertical (wind )?speed"
)


def cannot_be_negative(name: Hashable, variable: xr.Variable) -> bool:
    keys = ("standard_name", "long_name")
    text = " ".join([str(name), *(cf.text(variable, key) for key in keys)])
    text = text.lower().replace("_", " ")
    is_known = re.fullmatch(_NAMES, str(name).lower()) or re.search(_QUANTITIES, text)
    return bool(is_known and not re.search(_SIGNED, text))


def warning_of_negatives(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """``result``, an estimate of ``ds``. If it is lazy, it warns from its first affected chunk."""
    once, watched = WarnsOnce(), {}
    for name in result.data_vars:
        if name not in ds.data_vars or not cannot_be_negative(name, ds.variables[name]):
            continue
        own, given, check = result.variables[name], ds.variables[name], partial(_check, once, name)
        if given.chunks is None and given.min() < -ROUNDING * given.max():
            continue  # Anomalies keep the name and the attributes of their quantity.
        if own.chunks is None:
            check(own.data)
        else:
            watched[name] = own.copy(False, own.data.map_blocks(check, meta=own.data._meta))
    return result.assign(watched)


def _check(once: WarnsOnce, name: Hashable, values: Array) -> Array:
    if (is_negative := values < 0).any():
        once.warn(
            f"{name!r} cannot be negative, but the result goes down to "
            f"{values[is_negative].min():.2g}. To keep it at zero or above, pass transform='sqrt' "
            "to fit(), smooth() or filter()."
        )
    return values

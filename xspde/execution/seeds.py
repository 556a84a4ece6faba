"""A random stream for each slice, which follows from the seed whatever the chunks."""

import hashlib
import zlib
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf

KEY = "__key__"


def entropy(seed: int | None) -> int:
    """32 bits that stand for ``seed``, or fresh ones."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise ValueError(f"seed must be a whole number from 0 up, or None, not {seed!r}.")
    return int(np.random.SeedSequence(seed).generate_state(1)[0])


def slice_keys(
    entropy: int, name: Hashable, loop: Mapping[Hashable, int], field: xr.DataArray
) -> xr.Variable:
    """The numbers, along `KEY`, that seed each slice of the variable ``name``.

    They follow from the times, levels and members of ``field``, so that other slices get other
    draws in another call too. Slices that these do not tell apart are counted.
    """
    codes = np.zeros(tuple(loop.values()), dtype=np.int64)
    for key, coord in field.coords.items():
        variable = coord.variable
        is_time = cf.has_time_name(key) or cf.declares_time(variable)
        is_layer = variable.ndim == 0 and cf.has_layer_name(key) and key != "expver"
        if not (is_time or is_layer or key in loop):
            continue
        labels = cf.loaded(variable)
        if set(variable.dims) <= set(loop):
            codes += xr.Variable(variable.dims, _codes(key, labels)).set_dims(loop).values
        elif not pd.isna(labels).all():  # a record is known by its start
            codes += _codes(key, np.array(labels[~pd.isna(labels)].min()))
    flat = pd.Series(codes.ravel())
    keys = np.empty((flat.size, 3), dtype=np.int64)
    keys[:, :2] = entropy, zlib.crc32(str(name).encode())
    keys[:, 2] = flat + flat.groupby(flat).cumcount()
    return xr.Variable((*loop, KEY), keys.reshape(*loop.values(), 3))


def _codes(name: Hashable, labels: Array) -> Array:
    """48 bits for each label. Labels that merely count from 0 say no more than the order does."""
    flat = labels.ravel()
    if flat.dtype.kind in "iuf" and np.array_equal(flat, np.arange(flat.size)):
        return np.zeros(labels.shape, dtype=np.int64)
    # One spelling for each label, whatever its precision.
    flat = flat.astype({"M": "M8[ms]", "m": "m8[ms]", "i": "f8"}.get(flat.dtype.kind) or flat.dtype)
    digests = (hashlib.blake2b(f"{name}={one}".encode(), digest_size=6).digest() for one in flat)
    return np.reshape([int.from_bytes(digest) for digest in digests], labels.shape)

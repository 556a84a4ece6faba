"""A random stream for each slice, which follows from the seed whatever the chunks."""

import math
import zlib
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

KEY = "__key__"


def entropy(seed: int | None) -> int:
    """32 bits that stand for ``seed``, or fresh ones."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise ValueError(f"seed must be a whole number from 0 up, or None, not {seed!r}.")
    return int(np.random.SeedSequence(seed).generate_state(1)[0])


def slice_keys(entropy: int, name: Hashable, loop: Mapping[Hashable, int]) -> xr.Variable:
    """The numbers, along `KEY`, that seed each slice of the variable ``name``."""
    keys = np.empty((math.prod(loop.values()), 3), dtype=np.int64)
    keys[:, :2], keys[:, 2] = (entropy, zlib.crc32(str(name).encode())), np.arange(len(keys))
    return xr.Variable((*loop, KEY), keys.reshape(*loop.values(), 3))
